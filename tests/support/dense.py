"""BLAST written the plain way, with dense SVDs and gene-by-gene matrices, to check against."""

from types import SimpleNamespace

import numpy as np


def dense_jic(y, d, vt, limit):
    varies = (y**2).sum(0) > 1e-20
    y, vt = y[:, varies], vt[:, varies]
    (n, p), squares = y.shape, (y**2).sum(0)
    curve = []
    for k in range(1, limit + 1):
        f = ((d[:k, None] * vt[:k]) ** 2).sum(0)
        t2 = np.mean(n * f / (squares - f)) / (n * k)
        r = squares - f + f * (1 - n / (n + 1 / t2)) ** 2
        curve.append(n * np.log(r / n).sum() + n * p + k * max(n, p) * np.log(min(n, p)))
    return np.array(curve)


def leading_scores(y, rank):
    """Left singular vectors, each turned so that its longer tail is on the right."""
    u = np.linalg.svd(y, full_matrices=False)[0][:, :rank]
    return u * np.where((u**3).sum(0) < 0, -1, 1)


def dense_fit(studies, k0=None, qs=None, *, center=True, scale=False, by_size=False, tau=0.2):
    ys = [np.asarray(y, float) for y in studies]
    deviations = [np.where(np.ptp(y, axis=0) > 0, y.std(0, ddof=1), 1) for y in ys]
    ys = [
        (y - center * y.mean(0)) / (sd if scale else 1)
        for y, sd in zip(ys, deviations, strict=True)
    ]
    ns, p = np.array([len(y) for y in ys]), ys[0].shape[1]
    total = ns.sum()
    svds = [np.linalg.svd(y, full_matrices=False)[1:] for y in ys]
    jic = None
    if k0 is None:
        jic = [
            dense_jic(y, *svd, min(30, min(y.shape) // 2)) for y, svd in zip(ys, svds, strict=True)
        ]
        ks = [int(np.argmin(curve)) + 1 for curve in jic]
    else:
        ks = [k0 + q for q in qs]
    weights = ns / total if by_size else np.full(len(ys), 1 / len(ys))
    projector = sum(w * vt[:k].T @ vt[:k] for w, (_, vt), k in zip(weights, svds, ks, strict=True))
    spectrum, axes = (each[..., ::-1] for each in np.linalg.eigh(projector))
    if k0 is None:
        k0 = min(int((spectrum > 1 - tau).sum()), *ks)
        qs = [k - k0 for k in ks]
    axes = axes[:, :k0] if len(ys) > 1 else svds[0][1][:k0].T
    us = [leading_scores(y - y @ axes @ axes.T, q) for y, q in zip(ys, qs, strict=True)]
    common = np.vstack([y - u @ (u.T @ y) for y, u in zip(ys, us, strict=True)])
    m = np.sqrt(total) * leading_scores(common, k0)
    b = common.T @ m / total
    v = (common**2).sum(0) / total - (b**2).sum(1)
    precision = total + (k0 * v.sum() / (b**2).sum() if k0 else 0)
    mu = b * total / precision
    fit = SimpleNamespace(
        k0=k0,
        qs=list(qs),
        ns=ns,
        p=p,
        center=center,
        jic=jic,
        spectrum=spectrum[: sum(ks)],
        v=v,
        mu=mu,
        precision=precision,
        dof=1 + total,
        squares=1 + (common**2).sum(0) - precision * (mu**2).sum(1),
        ms=np.split(m, np.cumsum(ns)[:-1]),
        fs=[],
        mus=[],
        vs=[],
        precisions=[],
    )
    for y, u, m_s, n, q in zip(ys, us, fit.ms, ns, qs, strict=True):
        rest, f = y - m_s @ mu.T, np.sqrt(n) * u
        c = rest.T @ f / n
        v_s = (rest**2).sum(0) / n - (c**2).sum(1)
        fit.precisions.append(n + (q * v_s.sum() / (c**2).sum() if q else 0))
        fit.mus.append(c * n / fit.precisions[-1])
        fit.fs.append(f)
        fit.vs.append(v_s)
    return fit


def dense_joint_noise(fit):
    """The degrees of freedom and the sum of squares of the noise under the joint calibration."""
    total, excess, share = fit.ns.sum(), 0, 0
    for mu_s, n in zip(fit.mus, fit.ns, strict=True):
        basis = np.linalg.qr(np.hstack([fit.mu, mu_s]))[0]
        h = (basis**2).sum(1)
        e = ((basis @ (basis.T @ (fit.v[:, None] * basis))) * basis).sum(1)
        excess, share = excess + n / total * (e - h**2 * fit.v), share + n / total * (1 - h) ** 2
    dof = 1 + total - fit.k0 - sum(fit.qs) - fit.center * len(fit.ns)
    return dof, 1 + total * np.maximum(fit.v - excess, fit.v / 2) / share


def dense_inflation(own, variance, beside):
    """b for each pair j <= l."""
    g, a = (own**2).sum(1), (beside**2).sum(1)
    inner, inner_beside = own @ own.T, beside @ beside.T
    above = np.outer(g, g) + inner**2 + np.outer(g, a) + np.outer(a, g) + 2 * inner * inner_beside
    b2 = 1 + above / (np.outer(variance, g) + np.outer(g, variance))
    np.fill_diagonal(b2, 1 + (g + 2 * a) / (2 * variance))
    return np.sqrt(b2[np.triu_indices(len(g))])


def dense_draws(fit, draws, random):
    """Draws under the joint calibration: noise variances, shared loadings, specific loadings."""

    def inverse_root(rank, dof):
        factor = np.tril(random.normal(size=(draws, rank, rank)), -1)
        factor += np.sqrt(random.chisquare(dof - np.arange(rank), (draws, rank)))[:, None] * np.eye(
            rank
        )
        values, vectors = np.linalg.eigh(factor @ factor.mT / dof)
        return (vectors / np.sqrt(values)[:, None]) @ vectors.mT

    def around(mean, precision):
        return mean + np.sqrt(noise / precision)[..., None] * random.normal(
            size=(draws, *mean.shape)
        )

    dof, squares = dense_joint_noise(fit)
    noise = squares / random.chisquare(dof, (draws, fit.p))
    shared = around(fit.mu, fit.precision)
    specific = [
        (around(mean, precision) + shared @ random.normal(size=(draws, fit.k0, q)) / np.sqrt(n))
        @ inverse_root(q, n)
        for mean, precision, q, n in zip(fit.mus, fit.precisions, fit.qs, fit.ns, strict=True)
    ]
    return noise, shared @ inverse_root(fit.k0, fit.ns.sum()), specific
