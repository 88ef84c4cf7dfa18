"""Shrinkage against plain EM, against quadrature, and against simulated truth."""

import numpy as np
import pytest
from scipy.stats import norm
from support.dense_programs import shrunk
from support.sizes import set_sizes

from blast_dask.gene_programs.pooled_factors.mathematics.loading_errors import (
    RoughLoadings,
    corrected_by_others,
)
from blast_dask.gene_programs.pooled_factors.mathematics.shrinkage import Mixture, Posterior, shrink


def noisy(share, one_sided, genes=800):
    random = np.random.default_rng(1)
    errors = random.uniform(0.5, 2, genes)
    true = random.normal(0, 4, genes) * (random.random(genes) < share)
    true = np.abs(true) if one_sided else true
    return true + random.normal(0, np.sqrt(errors)), errors


def by_quadrature_and_em(estimates, errors):
    """The posterior's mean and variance, and the chance that the loading has the mean's sign."""
    grid = np.r_[0, np.arange(-2000, 2000) / 80 + 1 / 160]
    widths = np.geomspace(np.median(errors) / 4, 4 * np.max(estimates**2 - errors), 12) ** 0.5
    halves = [2 * norm.pdf(grid, 0, w) * (grid * side > 0) / 80 for w in widths for side in (1, -1)]
    priors = np.array([grid == 0, *halves])
    likelihood = norm.pdf(estimates[:, None], grid, np.sqrt(errors)[:, None])
    densities, shares = likelihood @ priors.T, np.full(25, 1 / 25)
    for _ in range(6000):
        counts = shares * (densities.T @ (1 / (densities @ shares))) + 9 * (np.arange(25) == 0)
        shares = counts / counts.sum()
    posterior = likelihood * (shares @ priors) / (densities @ shares)[:, None]
    means = posterior @ grid
    right = np.sum(posterior * (np.outer(means, grid) > 0), axis=1)
    return means, posterior @ grid**2 - means**2, right


@pytest.mark.parametrize(("share", "one_sided"), [(0.02, False), (0.3, True), (1, False)])
def test_the_mixture_finds_what_em_does(share, one_sided):
    estimates, errors = noisy(share, one_sided)
    found = shrink(estimates, errors)
    means, variances, right = by_quadrature_and_em(estimates, errors)
    np.testing.assert_allclose(found.means, means, atol=0.02)
    np.testing.assert_allclose(found.variances, variances, atol=0.03)
    assert (found.false_sign_rates > 1 - right - 0.01).all()
    assert np.mean(found.false_sign_rates[right > 0.995] < 0.05) > 0.95


def test_a_slight_shift_of_all_estimates_makes_no_gene_sure():
    estimates, ones = np.random.default_rng(0).normal(0.5, 1, 3000), np.ones(3000)
    found = shrink(estimates, ones)
    assert np.mean(found.false_sign_rates < 0.05) < 0.01


def test_a_strong_gene_keeps_a_sign_that_the_fit_never_saw():
    estimates, errors = noisy(0.3, one_sided=True)
    found = Mixture.fitted(estimates, errors).posterior(np.r_[-90.0], np.r_[1.0])
    assert found.means[0] == pytest.approx(-90, rel=0.01)
    assert found.false_sign_rates[0] < 1e-6


def shrink_each(estimates, errors):
    return Posterior(*np.transpose([*map(shrink, estimates.T, errors.T)], (1, 2, 0)))


def all_alike(correlation):
    return correlation + (1 - correlation) * np.eye(8)


def in_pairs(correlation):
    return np.kron(np.eye(4), [[1, correlation], [correlation, 1]])


SCORE_GRAMS = {
    **{f"all at {r}": all_alike(r) for r in (0.3, 0.7, 0.9)},
    **{f"pairs at {r}": in_pairs(r) for r in (0.9, 0.95)},
    "neighbours at -0.8": (-0.8) ** np.abs(np.subtract.outer(range(8), range(8))),
}


@pytest.mark.parametrize("scores", SCORE_GRAMS)
@pytest.mark.parametrize("rotation", [0, 0.3])
def test_programs_with_correlated_scores_gain_from_each_other(scores, rotation):
    random, shape = np.random.default_rng(2), (10_000, 8)
    covariance = np.linalg.inv(SCORE_GRAMS[scores])
    true = np.abs(random.normal(0, 4, shape)) * (random.random(shape) < 0.1)
    # With tied eigenvalues, NumPy's multivariate_normal gives other numbers on other processors.
    estimates = true + random.normal(size=shape) @ np.linalg.cholesky(covariance).T
    estimates += random.normal(0, rotation**0.5, shape)
    rough = RoughLoadings(estimates, np.diag(covariance) * np.ones(shape), np.full(shape, rotation))
    alone = shrink_each(estimates, rough.regression_errors + rotation)
    better, errors = corrected_by_others(covariance, rough, alone)
    means, _, rates = shrink_each(better, errors + rotation)
    assert np.mean((means - true) ** 2) < 0.95 * np.mean((alone.means - true) ** 2)
    assert np.mean((better - true) ** 2 / (errors + rotation)) == pytest.approx(1, abs=0.15)
    assert np.mean((np.sign(means) != np.sign(true))[rates < 0.05]) < 0.05


def test_the_correction_equals_the_dense_one_where_it_is_held_back():
    random, shape = np.random.default_rng(0), (400, 8)
    covariance = np.linalg.inv(in_pairs(0.9))
    estimates = random.normal(0, 9, shape) * (random.random(shape) < 0.2)
    estimates += random.normal(size=shape) @ np.linalg.cholesky(covariance).T
    regression, rotation = np.diag(covariance) * np.ones(shape), np.full(shape, 0.3)
    alone = shrink_each(estimates, regression + rotation)
    rough = RoughLoadings(estimates, regression, rotation)
    better, errors = corrected_by_others(covariance, rough, alone)
    assert 0.2 < np.isclose(errors, 0.6 * regression).mean() < 0.8
    found = shrink_each(better, errors + rotation)[::2]
    np.testing.assert_allclose(found, shrunk(*vars(rough).values(), covariance), atol=1e-4)


def test_a_sample_of_many_genes_gives_the_same_shrinkage(monkeypatch):
    random = np.random.default_rng(2)
    estimates = random.normal(0, 6, 40_000) * (random.random(40_000) < 0.003)
    estimates, errors = estimates + random.normal(size=40_000), np.ones(40_000)
    sampled = shrink(estimates, errors)
    set_sizes(monkeypatch, prior_genes_of_a_sign=40_000)
    np.testing.assert_allclose(sampled[::2], shrink(estimates, errors)[::2], atol=0.01)
