"""`whiten=True`: fit, divide each gene by its residual deviation, fit again, and scale back."""

from functools import cache

import numpy as np
import pytest
from support.dense import dense_fit, dense_joint_noise
from support.fits import by_study, gram_error, loadings_of, small_studies, worst_error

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


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_per_study_noise_matches_a_fit_of_divided_data(shape, solver):
    studies, unit, dense = dense_whitened(shape)
    settings = RANKS | {"noise": "per-study", "draws": 10}
    fit = bd.fit(studies, whiten=True, solver=solver, **settings)
    divided = bd.fit([y / unit for y in studies], solver="exact", **settings)
    assert gram_error(np.vstack(by_study(fit, "shared_scores")), np.vstack(dense.ms)) < 1e-3
    assert worst_error(fit, [unit[:, None] * each for each in loadings_of(divided)]) < 1e-3
    for group in ("estimates", "posterior"):
        found, expected = (by_study(each, "noise_variance", group) for each in (fit, divided))
        np.testing.assert_allclose(found, unit**2 * np.array(expected), rtol=5e-3)
    for path in ("posterior/shared_loadings", "posterior/study_3/specific_loadings"):
        np.testing.assert_allclose(fit[path], unit[:, None] * divided[path], atol=0.01)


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
