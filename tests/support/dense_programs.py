"""The method of `programs` on one matrix in memory, with no thought for speed."""

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize

from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import gene_halves
from blast_dask.gene_programs.pooled_factors.mathematics.shrinkage import shrink
from blast_dask.studies.labels import numbered


def matched(expected, found):
    """For columns of loadings: which of each go together, and their correlations."""
    count = expected.shape[1]
    with np.errstate(invalid="ignore"):  # A program with no gene has no correlation.
        correlations = np.nan_to_num(np.corrcoef(expected.T, found.T)[:count, count:])
    left, right = linear_sum_assignment(-np.abs(correlations))
    return left, right, correlations[left, right]


def dense_programs(studies, start, scale=True):
    """`start` holds rough loadings, which pick the local optimum and the order of the programs."""
    studies = [np.asarray(y, float) - np.mean(y, axis=0, dtype=float) for y in studies]
    studies = [y / y.std(axis=0, ddof=1) if scale else y for y in studies]
    y, sizes = np.vstack(studies), [len(each) for each in studies]
    (samples, genes), rows = y.shape, np.split(np.arange(len(y)), np.cumsum(sizes)[:-1])
    free = samples - len(studies)
    root = np.sqrt(_noise(y, free))
    _, d, right = np.linalg.svd(y / root, full_matrices=False)
    count = np.sum(d > 1.1 * (np.sqrt(free) + np.sqrt(genes)))
    v = right[:count].T * np.sqrt(genes)
    t = y / root @ v / genes
    a = _rotation(v, [t[each] for each in rows], v.T @ (start / root[:, None]) / genes)
    a *= np.sqrt(np.mean((t @ np.linalg.inv(a).T) ** 2, axis=0))
    b = np.linalg.inv(a).T
    loadings, scores = v @ a, t @ b
    residual = y / root - scores @ loadings.T
    variances, evidence = [], []
    for each in rows:
        r, x = np.mean(residual[each] ** 2), scores[each]
        gain = 1 / (1 - np.minimum(genes * r / d[:count] ** 2, 0.8))
        floor = r / genes * np.sum((b * gain[:, None]) ** 2, axis=0)
        variances.append(np.maximum(np.mean(x**2, axis=0) - floor, 0))
        evidence.append(residual[each].T @ x + np.sum(x**2, axis=0) * loadings)
    noise = np.sum(residual**2, axis=0) / (free - count)
    errors = np.outer(noise, np.diag(np.linalg.inv(scores.T @ scores)))
    # A study's residuals are what (I - H) leaves of the noise, so their law is known.
    leaves = np.eye(samples) - scores @ np.linalg.pinv(scores)
    scatter = sum(np.sum((residual[each].T @ scores[each]) ** 2, axis=0) for each in rows)
    expected = sum(np.diag(scores[r].T @ leaves[np.ix_(r, r)] @ scores[r]) for r in rows)
    excess = np.maximum(scatter / (expected * noise.sum()), 1)
    gain = 1 / (1 - np.minimum(genes * np.mean(residual**2) / d[:count] ** 2, 0.8))
    along = np.linalg.pinv(scores) @ (t / np.linalg.norm(t, axis=0)) * gain
    covariance = along @ along.T
    strengths = root**2 @ (loadings**2 - errors)
    lengths, turned = np.sum(loadings**2, axis=0), np.zeros(errors.shape)
    for k in range(count):
        others = np.delete(loadings**2 / lengths, k, axis=1)
        turned[:, k] = lengths[k] / genes * others.sum(axis=1)
    totals = np.array([np.sum(each**2) / len(each) for each in studies])
    return {
        "estimates": loadings * root[:, None],
        "regression_errors": np.outer(noise * root**2, np.diag(covariance) * excess),
        "covariance": covariance,
        "rotation_errors": turned * root[:, None] ** 2,
        "excess": excess,
        "scores": scores,
        "noise_variance": noise * root**2,
        "score_variance": np.array(variances),
        "activity": np.array(variances) * strengths / totals[:, None],
        "agreement": np.array(
            [
                cross_fitted(y[each] / root, loadings, 1 / root, sum(evidence) - own)
                for each, own in zip(rows, evidence, strict=True)
            ]
        ),
    }


def shrunk(estimates, regression_errors, rotation_errors, covariance):
    """Loadings and lfsr, gene by gene. test_shrinkage.py checks the package's `shrink`."""

    def each(estimates, errors):
        return np.transpose([*map(shrink, estimates.T, (errors + rotation_errors).T)], (1, 2, 0))

    means, variances, rates = each(estimates, regression_errors)
    if np.all(np.diag(covariance) * np.diag(np.linalg.inv(covariance)) < 1 / 0.98):
        return means, rates
    errors = regression_errors + rotation_errors
    # What is believed of the regression's error, and the Gaussian evidence that would give that.
    believed = regression_errors / errors * (estimates - means)
    doubt = regression_errors / errors * (regression_errors / errors * variances + rotation_errors)
    doubt = np.clip(doubt, 1e-9 * regression_errors, 0.8 * regression_errors)
    noise = 1 / (1 / doubt - 1 / regression_errors)
    hints, better, left = noise * believed / doubt, estimates.copy(), regression_errors.copy()
    for gene, program in np.ndindex(estimates.shape):
        spread = np.sqrt(regression_errors[gene] / np.diag(covariance))
        own, rest = covariance * np.outer(spread, spread), np.arange(len(spread)) != program
        weights = np.linalg.solve((own + np.diag(noise[gene]))[rest][:, rest], own[rest, program])
        explained, most = weights @ own[rest, program], 0.4 * own[program, program]
        used = min(np.roots([explained, -2 * explained, most])) if explained > most else 1
        better[gene, program] -= used * weights @ hints[gene, rest]
        left[gene, program] -= (2 * used - used**2) * explained
    return each(better, left)[::2]


def _noise(y, free):
    genes = y.shape[1]
    _, d, right = np.linalg.svd(y, full_matrices=False)
    fitted, squares = np.cumsum((d[:, None] * right)[:40] ** 2, axis=0), np.sum(y**2, axis=0)
    jic = []
    for k, f in enumerate(fitted, 1):
        prior = np.mean(f / (squares - f)) / k
        left = squares - f + f * (1 - free / (free + 1 / prior)) ** 2
        jic.append(free * np.log(left).sum() + k * max(free, genes) * np.log(min(free, genes)))
    rank = 1 + np.argmin(jic)
    noise = (squares - fitted[rank - 1]) / (free - rank) / (1 - rank / genes)
    leverage = np.sum(right[:rank] ** 2, axis=0)
    left_out = noise * ((1 - rank / genes) / (1 - leverage)) ** 2
    is_high = 1 - leverage < 0.75 * (1 - rank / genes)
    return np.where(is_high, np.maximum(noise, np.minimum(left_out, squares / free)), noise)


def _rotation(v, scores, start):
    """With numerical derivatives, so that the package's own are put to the test."""
    genes, samples = len(v), sum(map(len, scores))
    weight = min(1, genes / samples)
    moments = [t.T @ t / len(t) + np.eye(v.shape[1]) / genes for t in scores]

    def criterion(flat):
        a = flat.reshape(start.shape)
        b = np.linalg.inv(a).T
        value = 2.5 * np.log1p((v @ a) ** 2 / 3).sum()
        value += (weight * samples - genes) * np.linalg.slogdet(a)[1]
        for t, c in zip(scores, moments, strict=True):
            value += weight / 2 * len(t) * np.log(np.diag(b.T @ c @ b)).sum()
        return value / genes

    first = (start / np.linalg.norm(start, axis=0)).ravel()
    return minimize(criterion, first, method="BFGS", jac="3-point").x.reshape(start.shape)


def cross_fitted(y, loadings, shift, reference, depths=None, genes=None):
    """The agreement of whitened, centred data with `reference`, one program at a time."""
    genes = numbered(len(loadings)) if genes is None else np.asarray(genes, object)
    half, columns = gene_halves(loadings, genes), np.column_stack([loadings, shift])
    cosines = []
    for program in range(loadings.shape[1]):
        pairs = []
        for scored in (half == 0, half == 1):
            scores = np.linalg.lstsq(columns[scored], y[:, scored].T)[0][program]
            if depths is not None:
                curve = np.polynomial.Polynomial.fit(np.log(depths), scores, 3)
                scores = scores - curve(np.log(depths))
            pair = np.column_stack([y.T @ scores, reference[:, program]])[~scored]
            others = np.delete(columns, program, axis=1)[~scored]
            pairs.append(pair - others @ np.linalg.lstsq(others, pair)[0])
        left, right = np.vstack(pairs).T
        cosines.append(left @ right / np.linalg.norm(left) / np.linalg.norm(right))
    return np.array(cosines)
