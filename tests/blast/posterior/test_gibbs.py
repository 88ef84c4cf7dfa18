"""Noise that differs by study."""

import dask
import numpy as np
import pytest
from support.fits import assert_identical, by_study, small_studies

import blast_dask as bd

RANKS = {"shared_rank": 3, "specific_ranks": [2, 1, 2]}


def uneven_studies(samples=(30, 45, 40), genes=150):
    """Few samples, so that the priors matter, and far more noise in some studies than others."""
    random = np.random.default_rng(3)
    return [
        y + random.uniform(0, 2.5, genes) * random.normal(size=y.shape)
        for y in small_studies(samples, genes)
    ]


def plain_gibbs(columns, fit, sweeps, random):
    """The supplement's sampler for one gene, on the data themselves."""
    ms, fs, prior = by_study(fit, "shared_scores"), by_study(fit, "specific_scores"), fit.attrs
    prior, m = prior["prior"], np.vstack(ms)
    nu, rank = prior["dof"], m.shape[1]
    shared, loading_variance, kept = np.zeros(rank), 1.0, []
    for _ in range(sweeps + 50):
        noise, specific = [], []
        for y, m_s, f, precision in zip(columns, ms, fs, prior["specific_precisions"], strict=True):
            rest, inverse = y - m_s @ shared, f.T @ f + precision * np.eye(f.shape[1])
            spread = np.linalg.inv(inverse)
            mean = spread @ f.T @ rest
            squares = nu * prior["variance"] + rest @ rest - mean @ inverse @ mean
            noise.append(squares / random.chisquare(nu + len(y)))
            root = np.linalg.cholesky(noise[-1] * spread)
            specific.append(mean + root @ random.normal(size=len(mean)))
        rest = np.concatenate([y - f @ g for y, f, g in zip(columns, fs, specific, strict=True)])
        weighted = m.T / np.repeat(noise, [len(y) for y in columns])
        spread = np.linalg.inv(weighted @ m + np.eye(rank) / loading_variance)
        shared = spread @ weighted @ rest + np.linalg.cholesky(spread) @ random.normal(size=rank)
        squares = nu * prior["loading_variance"] + shared @ shared
        loading_variance = squares / random.chisquare(nu + rank)
        kept.append(np.concatenate([shared, *specific, np.log(noise)]))
    return np.array(kept[50:])


def all_draws(fit):
    """(draw, gene, quantity), in the order of `plain_gibbs`."""
    noise = np.log(np.stack(by_study(fit, "noise_variance", "posterior"), axis=-1))
    specific = by_study(fit, "specific_loadings", "posterior")
    return np.concatenate([fit["posterior/shared_loadings"], *specific, noise], axis=-1)[0]


@pytest.fixture(scope="module")
def simulated():
    simulation = bd.simulate("heteroscedastic", studies=3, samples=200, genes=2000)
    fit = bd.fit(simulation.studies.load(), noise="per-study", draws=0)
    return simulation, fit, bd.sample(fit, genes=fit["gene"][:256])


def test_agrees_with_a_plain_sampler():
    studies, sweeps = uneven_studies(), 2500
    fit = bd.fit(studies, noise="per-study", calibration="none", center=False, draws=0, **RANKS)
    drawn = all_draws(bd.sample(fit, genes=fit["gene"][:2], draws=5000))
    random = np.random.default_rng(0)
    for gene in range(2):
        ours, plain = (
            drawn[:, gene],
            plain_gibbs([y[:, gene] for y in studies], fit, sweeps, random),
        )
        assert np.abs((ours.mean(0) - plain.mean(0)) / plain.std(0)).max() < 0.1
        np.testing.assert_allclose(ours.std(0), plain.std(0), rtol=0.07)
        np.testing.assert_allclose(np.corrcoef(ours.T), np.corrcoef(plain.T), atol=0.1)


def test_effective_sample_size_is_over_half_the_draws():
    import arviz

    # Without calibration, whose fresh random matrices would hide a slow chain.
    fit = bd.fit(uneven_studies(), noise="per-study", calibration="none", draws=0, **RANKS)
    drawn = all_draws(bd.sample(fit, genes=fit["gene"][:10], draws=2000))
    sizes = [float(arviz.ess(chain[None])) for chain in drawn.reshape(2000, -1).T.astype(float)]
    assert min(sizes) > 1000


def test_intervals_cover_each_studys_variances(simulated):
    simulation, _, fit = simulated
    for study in fit.attrs["studies"]:
        true = simulation.truth[study]["noise_variance"].to_numpy()[:256]
        lower, upper = np.quantile(fit["posterior"][study]["noise_variance"][0], [0.025, 0.975], 0)
        assert 0.9 <= np.mean((lower <= true) & (true <= upper)) < 0.99


def test_estimates_need_no_draws_and_lie_at_their_centre(simulated):
    *_, fit = simulated
    noise = np.log(np.stack(by_study(fit, "noise_variance"), axis=-1))
    estimates = np.hstack(
        [fit["estimates/shared_loadings"], *by_study(fit, "specific_loadings"), noise]
    )
    drawn = all_draws(fit)
    distance = np.abs(estimates - drawn.mean(0)) / drawn.std(0)
    assert distance.mean() < 0.1
    assert distance.max() < 0.6


def test_beats_pooled_noise_when_noise_differs(simulated):
    simulation, fit, _ = simulated
    pooled = simulation.errors(bd.fit(simulation.studies, noise="pooled", draws=0))[
        "shared_covariance"
    ]
    own = simulation.errors(fit)["shared_covariance"]
    assert own < pooled


@pytest.mark.parametrize("settings", [{}, {"calibration": "mean", "whiten": True}])
def test_draws_do_not_depend_on_scheduler_store_or_other_genes(settings, tmp_path):
    studies = uneven_studies(genes=330)
    settings = settings | RANKS | {"noise": "per-study", "draws": 40}
    fit = bd.fit(studies, **settings)
    with dask.config.set(scheduler="synchronous"):
        assert_identical(bd.fit(studies, tmp_path / "fit.zarr", **settings), fit)
    for positions in ([329, 3, 64, 200], [111]):
        some = bd.sample(fit, genes=fit["gene"][positions], draws=40)
        np.testing.assert_allclose(all_draws(some), all_draws(fit)[:, positions], atol=1e-5)
    assert not np.allclose(all_draws(bd.sample(fit, draws=40, seed=1)), all_draws(fit), atol=0.01)


def test_a_client_gives_the_same_draws(client):
    studies, settings = uneven_studies(genes=300), RANKS | {"noise": "per-study", "draws": 20}
    with dask.config.set(scheduler="synchronous"):
        fit = bd.fit(studies, **settings)
    assert_identical(bd.sample(fit, draws=20), fit)


@pytest.mark.parametrize(("shared", "specific"), [(0, [2, 1, 2]), (3, [0, 0, 1])])
def test_absent_factors_and_constant_genes(shared, specific):
    studies = uneven_studies()
    studies[0][:, :2] = studies[1][:, 0:1] = studies[2][:, 0:1] = 7
    fit = bd.fit(studies, noise="per-study", shared_rank=shared, specific_ranks=specific, draws=20)
    assert np.isfinite(all_draws(fit)).all()
    first, second, _ = by_study(fit, "noise_variance")
    assert first[1] < second[1] / 5
