"""`whiten=True`: fit, divide each gene by its residual deviation, fit again, and scale back."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import polar
from support.dense import dense_fit, dense_joint_noise
from support.fits import by_study, gram_error, loadings_of, small_studies, variables_of, worst_error

import blast_dask as bd

SHAPES = {"wide": ([50, 70, 60], 300), "tall": ([200, 150, 180], 80)}
RANKS = {"shared_rank": 3, "specific_ranks": [2, 1, 2]}


@cache
def dense_whitened(shape):
    """Studies whose genes differ in scale, what to divide them by, and the fit of the quotient."""
    samples, genes = SHAPES[shape]
    scales = np.random.default_rng(0).uniform(0.5, 2, genes)
    studies = [(y * scales).astype("f4") for y in small_studies(samples, genes)]
    unit = np.sqrt(dense_fit(studies, *RANKS.values()).v)
    return studies, unit, dense_fit([y / unit for y in studies], *RANKS.values())


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_pooled_noise_matches_a_dense_version(shape, solver):
    studies, unit, dense = dense_whitened(shape)
    fit = bd.fit(studies, whiten=True, solver=solver, draws=0, **RANKS)
    expected = [unit[:, None] * each for each in (dense.mu, *dense.mus)]
    assert worst_error(fit, expected) < 1e-3
    assert worst_error(bd.fit(studies, solver=solver, draws=0, **RANKS), expected) > 1e-2
    assert gram_error(np.vstack(by_study(fit, "shared_scores")), np.vstack(dense.ms)) < 1e-3
    dof, squares = dense_joint_noise(dense)
    np.testing.assert_allclose(fit["estimates/noise_variance"], unit**2 * squares / dof, rtol=5e-3)


def dense_reweighted(studies, dense):
    """Each sample regressed on the loadings with its study's weights, then made orthonormal."""
    ys = [y - y.mean(0) for y in studies]
    shared = np.vstack(ys).T @ np.vstack(dense.ms) / dense.ns.sum()
    ms, fs = [], []
    for y, m, f in zip(ys, dense.ms, dense.fs, strict=True):
        loadings = np.hstack([shared, y.T @ f / len(y)])
        squares = ((y - np.hstack([m, f]) @ loadings.T) ** 2).sum(0)
        root = np.sqrt(squares + 4 * dense.v)
        scores = np.linalg.lstsq(loadings / root[:, None], (y / root).T)[0].T
        own = polar(scores[:, dense.k0 :])[0]
        ms.append((np.eye(len(y)) - own @ own.T) @ scores[:, : dense.k0])
        fs.append(own * np.sqrt(len(y)))
    return polar(np.vstack(ms))[0] * np.sqrt(dense.ns.sum()), fs


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_per_study_noise_weighs_each_study_by_its_own(shape, solver):
    studies, unit, dense = dense_whitened(shape)
    fit = bd.fit(studies, whiten=True, noise="per-study", solver=solver, draws=0, **RANKS)
    shared, specific = dense_reweighted([y / unit for y in studies], dense)
    ms, fs = by_study(fit, "shared_scores"), by_study(fit, "specific_scores")
    assert gram_error(np.vstack(ms), shared) < 1e-3 < gram_error(np.vstack(dense.ms), shared) / 5
    for y, m, f, expected, products in zip(
        studies, ms, fs, specific, by_study(fit, "shared_products", "statistics"), strict=True
    ):
        assert gram_error(f, expected) < 1e-3
        np.testing.assert_allclose(m.T @ f / len(m), 0, atol=1e-5)
        np.testing.assert_allclose(products / len(m), y.T @ m / len(m), atol=1e-4)


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_per_study_results_are_those_of_the_divided_data_scaled_back(shape, solver):
    studies, unit, _ = dense_whitened(shape)
    settings = RANKS | {"whiten": True, "noise": "per-study", "draws": 10}
    fit = bd.fit(studies, solver=solver, **settings)
    with pytest.MonkeyPatch.context() as patch:
        # The quotient is whitened already, and needs only the weights of each study.
        patch.setattr("blast_dask.blast.solvers.solve.whitening_from", lambda _: np.ones_like(unit))
        divided = bd.fit([y / unit for y in studies], solver="exact", **settings)
    assert worst_error(fit, [unit[:, None] * each for each in loadings_of(divided)]) < 1e-3
    for group in ("estimates", "posterior"):
        found, expected = (by_study(each, "noise_variance", group) for each in (fit, divided))
        np.testing.assert_allclose(found, unit**2 * np.array(expected), rtol=5e-3)
    for path in ("posterior/shared_loadings", "posterior/study_3/specific_loadings"):
        np.testing.assert_allclose(fit[path], unit[:, None] * divided[path], atol=0.01)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [False, True])
def test_per_study_results_are_in_the_units_of_the_data(shape, scale):
    studies = dense_whitened(shape)[0]
    settings = RANKS | {"whiten": True, "noise": "per-study", "scale": scale, "draws": 10}
    fit, larger = (bd.fit([y * factor for y in studies], **settings) for factor in (1, 8))
    factor = 1 if scale else 8
    for group in ("estimates", "posterior"):
        for name, power in (("noise_variance", 2), ("specific_loadings", 1)):
            for found, expected in zip(
                *(by_study(f, name, group) for f in (larger, fit)), strict=True
            ):
                np.testing.assert_allclose(found / factor**power, expected, atol=1e-3)
    standard = [(y - y.mean(0)) / (y.std(0, ddof=1) if scale else 1) for y in studies]
    least_squares = np.vstack(standard).T @ np.vstack(by_study(fit, "shared_scores"))
    assert (
        gram_error(fit["estimates/shared_loadings"], least_squares / sum(map(len, studies))) < 0.1
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("shared", "specific"), [(0, [2, 0, 2]), (3, [0, 0, 1]), (0, 0)])
def test_per_study_weights_with_absent_factors_and_constant_genes(shape, shared, specific):
    studies = [y.copy() for y in dense_whitened(shape)[0]]
    studies[0][:, :2] = studies[1][:, 0:1] = studies[2][:, 0:1] = 7
    ranks = {"shared_rank": shared, "specific_ranks": specific}
    fit = bd.fit(studies, whiten=True, noise="per-study", draws=5, **ranks)
    assert all(np.isfinite(values).all() for values in variables_of(fit).values())
    scores = np.vstack(by_study(fit, "shared_scores"))
    np.testing.assert_allclose(scores.T @ scores / len(scores), np.eye(shared), atol=1e-5)


def test_per_study_weights_sharpen_scores_and_keep_noise_covered():
    simulation = bd.simulate("heteroscedastic", samples=300, genes=300, shared_rank=5)
    simulation.studies.load()
    settings = {"whiten": True, "scale": False, "shared_rank": 5, "specific_ranks": 5}
    pooled = simulation.errors(bd.fit(simulation.studies, noise="pooled", draws=0, **settings))
    fit = bd.fit(simulation.studies, noise="per-study", draws=200, **settings)
    for name in ("shared_scores", "specific_scores"):
        assert simulation.errors(fit)[name] < 0.93 * pooled[name]
    true = np.array([node["noise_variance"] for node in simulation.truth.children.values()])
    lower, upper = np.quantile(by_study(fit, "noise_variance", "posterior"), [0.025, 0.975], (1, 2))
    assert 0.92 < np.mean((lower <= true) & (true <= upper)) < 0.97


def test_scores_come_closer_to_the_truth():
    simulation = bd.simulate("small")
    simulation.studies.load()
    plain, whitened = (
        simulation.errors(bd.fit(simulation.studies, whiten=whiten, draws=0))
        for whiten in (False, True)
    )
    assert whitened["shared_scores"] < 0.9 * plain["shared_scores"]
    assert whitened["specific_scores"] < 0.9 * plain["specific_scores"]
    assert whitened["shared_covariance"] < plain["shared_covariance"]
