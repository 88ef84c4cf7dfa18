"""Top genes against the posterior's variance, and varimax against a planted rotation."""

import numpy as np
import pytest
from scipy.stats import norm, ortho_group
from support.fits import small_studies
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.linalg import varimax


@pytest.mark.parametrize("draws", [0, 1000])
def test_intervals_of_top_genes_have_the_width_of_the_joint_posterior(draws):
    fit = bd.fit(small_studies([300, 300, 400], 60), draws=draws)
    top = bd.top_genes(fit, 1, count=8, level=0.8)
    loadings = fit["estimates/shared_loadings"].to_pandas()
    assert list(top["gene"]) == list(loadings[1].abs().nlargest(8).index)
    chosen, noise = loadings.loc[top["gene"]], fit["estimates/noise_variance"].sel(gene=top["gene"])
    # The root of a Wishart matrix has variance 1/2N on its diagonal, and 1/4N off it.
    variance = (noise.to_numpy() + (chosen**2).to_numpy() @ [1 / 4, 1 / 2, 1 / 4]) / 1000
    reach = norm.ppf(0.9) * np.sqrt(variance)
    np.testing.assert_allclose(top["upper"] - top["estimate"], reach, rtol=0.2)
    np.testing.assert_allclose(top["estimate"] - top["lower"], reach, rtol=0.2)


@pytest.mark.parametrize("leading", [1000, 50_000], ids=["some genes", "all genes"])
def test_varimax_undoes_a_rotation_of_sparse_loadings(leading, monkeypatch):
    set_sizes(monkeypatch, varimax_genes=leading)
    random = np.random.default_rng(0)
    sparse = random.normal(size=(20_000, 4)) * (random.random((20_000, 4)) < 0.2) * [4, 3, 2.5, 2]
    turn = ortho_group.rvs(4, random_state=random)
    np.testing.assert_allclose(np.abs(turn @ varimax.varimax(sparse @ turn)), np.eye(4), atol=0.05)
