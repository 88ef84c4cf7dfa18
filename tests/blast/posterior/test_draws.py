import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support.dense import dense_fit, dense_inflation, dense_joint_noise
from support.fits import FIXED, TALL, WIDE, assert_identical, by_study, small_studies, variables_of
from support.sizes import set_sizes

import blast_dask as bd

DRAWS = 6000


@pytest.fixture(scope="module")
def studies():
    return small_studies([80, 120, 100], 130)


def assert_moments(draws, mean, variance):
    """Each moment within five standard errors, and their averages much closer."""
    z = (draws.mean(0) - mean) / np.sqrt(variance / DRAWS)
    ratio = draws.var(0) / variance
    assert np.abs(z).max() < 5
    assert np.abs(ratio - 1).max() < 5.5 * np.sqrt(2 / DRAWS)
    assert ratio.mean() == pytest.approx(1, abs=0.02)


def assert_noise(fit, dof, squares):
    mean = squares / (dof - 2)
    assert_moments(fit["posterior/noise_variance"].values[0], mean, 2 * mean**2 / (dof - 4))
    return mean[:, None]


@pytest.mark.parametrize("calibration", ["none", "mean", "max"])
def test_moments_under_inflation(studies, calibration):
    fit, dense = bd.fit(studies, calibration=calibration, draws=DRAWS, **FIXED), dense_fit(studies)
    noise = assert_noise(fit, dense.dof, dense.squares)
    rule = {"none": lambda b: 1, "mean": np.mean, "max": np.max}[calibration]
    rho = rule(dense_inflation(dense.mu, dense.v, dense.mu[:, :0]))
    assert_moments(
        fit["posterior/shared_loadings"].values[0], dense.mu, rho**2 * noise / dense.precision
    )
    for study, draws in enumerate(by_study(fit, "specific_loadings", "posterior")):
        rho = rule(dense_inflation(dense.mus[study], dense.vs[study], dense.mu))
        assert_moments(draws[0], dense.mus[study], rho**2 * noise / dense.precisions[study])


def test_moments_under_the_joint_calibration(studies):
    from scipy.stats import wishart

    fit, dense = bd.fit(studies, draws=DRAWS, **FIXED), dense_fit(studies)
    noise = assert_noise(fit, *dense_joint_noise(dense))

    def check(draws, mean, own_variance, dof):
        # E[W^(-1)] is a multiple of I, and the entries in a column of W^(-1/2) are uncorrelated.
        rank = mean.shape[1]
        w = (
            wishart(dof, np.eye(rank) / dof)
            .rvs(200_000, np.random.default_rng(0))
            .reshape(-1, rank, rank)
        )
        values, vectors = np.linalg.eigh(w)
        root = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
        second = mean**2 @ (root**2).mean(0) + own_variance * dof / (dof - rank - 1)
        first = mean @ root.mean(0)
        assert_moments(draws[0], first, second - first**2)

    shared_variance = noise / dense.precision
    check(fit["posterior/shared_loadings"].values, dense.mu, shared_variance, dense.ns.sum())
    strength = (dense.mu**2 + shared_variance).sum(1, keepdims=True)
    for s, draws in enumerate(by_study(fit, "specific_loadings", "posterior")):
        check(
            draws, dense.mus[s], noise / dense.precisions[s] + strength / dense.ns[s], dense.ns[s]
        )


def test_genes_share_no_random_numbers():
    # Repeats of 64 genes would get equal draws from any two blocks that shared a stream.
    repeated = [np.tile(y, 40) for y in small_studies([40, 50], 64, 2, (1, 1))]
    model = {"shared_rank": 2, "specific_ranks": 1, "noise": "pooled"}
    fit = bd.fit(repeated, **model, calibration="none", draws=1000)
    parts = [v.reshape(1000, 2560, -1) for k, v in variables_of(fit).items() if "posterior" in k]
    columns = np.concatenate(parts, axis=2)[:, ::8].reshape(1000, -1)
    assert np.abs(np.corrcoef(columns.T) - np.eye(columns.shape[1])).max() < 6 / np.sqrt(1000)


@pytest.mark.parametrize(
    "shape", [WIDE, pytest.param(TALL, marks=pytest.mark.slow)], ids=["wide", "tall"]
)
@pytest.mark.parametrize("solver", ["exact", pytest.param("randomized", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("client", "three_blas_threads")
def test_identical_on_any_scheduler(tmp_path, monkeypatch, shape, solver):
    set_sizes(monkeypatch, panel_bytes=20_000, narrowest_panel=8)
    arrays = small_studies(**shape)
    studies = [arrays[0], da.from_array(arrays[1], 40) + 0, arrays[2]]
    keywords = {"draws": 20, "solver": solver, "calibration": "mean"}
    expected = bd.fit(studies, **keywords)
    assert_identical(bd.fit(studies, tmp_path / "cluster", **keywords), expected)
    for threads in (1, 5):
        with dask.config.set(scheduler="threads", num_workers=threads):
            assert_identical(bd.fit(studies, tmp_path / str(threads), **keywords), expected)
    with dask.config.set(scheduler="synchronous"):
        assert_identical(bd.fit(studies, **keywords), expected)


def test_another_chunking_agrees_and_another_seed_does_not(monkeypatch):
    arrays = small_studies(**WIDE)
    keywords = {"draws": 20, "solver": "randomized"}
    first, reseeded = (variables_of(bd.fit(arrays, seed=seed, **keywords)) for seed in (0, 1))
    set_sizes(monkeypatch, slab_budgets=[20_000])
    rechunked = variables_of(bd.fit([da.from_array(y, (30, 25)) for y in arrays], **keywords))
    for path in (path for path in first if "posterior" in path):
        size = np.linalg.norm(first[path])
        assert np.linalg.norm(rechunked[path] - first[path]) < 1e-3 * size
        assert np.linalg.norm(reseeded[path] - first[path]) > 0.05 * size


@pytest.mark.parametrize(
    "keywords", [{}, {"calibration": "mean"}, {"noise": "per-study", "whiten": True}]
)
def test_sample_gives_what_fit_would_have(tmp_path, keywords):
    arrays, path = small_studies(**WIDE), tmp_path / "fit.zarr"
    expected = bd.fit(arrays, draws=7, seed=3, **keywords)
    bare = bd.fit(arrays, path, draws=0, seed=3, **keywords)
    assert "posterior" not in bare.children
    assert_identical(bd.sample(bare, draws=7), expected)
    assert_identical(bd.sample(path, tmp_path / "copy.zarr", draws=7), expected)
    assert "posterior" not in bd.open_fit(path).children
    assert_identical(bd.sample(path, path, draws=7), expected)
    assert bd.open_fit(path).attrs["settings"] == expected.attrs["settings"]
    genes = ["650", "3", "64", "4"]
    for store in (None, tmp_path / "some.zarr"):
        some, wanted = bd.sample(path, store, draws=7, genes=genes), expected.sel(gene=genes)
        assert list(some["gene"].values) == genes
        found = variables_of(some)
        for name, values in variables_of(wanted).items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("noise", ["pooled", "per-study"])
def test_large_draws_without_a_store_are_lazy_and_the_same(tmp_path, monkeypatch, noise):
    arrays, keywords = small_studies(**WIDE), FIXED | {"noise": noise, "draws": 7}
    keywords |= {"shared_rank": 3, "specific_ranks": [2, 0, 2]}
    stored = bd.fit(arrays, tmp_path / "fit.zarr", **keywords)
    monkeypatch.setattr("blast_dask.blast.posterior.draws.MOST_HELD_BYTES", 1000)
    for fit in (bd.fit(arrays, **keywords), bd.sample(stored, draws=7)):
        assert fit["posterior/shared_loadings"].data.npartitions > 1
        assert_identical(fit, stored)
    ratios = (
        fit["posterior/noise_variance"].compute().median("draw") / fit["estimates/noise_variance"]
    )
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


def test_sample_protects_what_is_there(tmp_path):
    path = tmp_path / "fit.zarr"
    fit = bd.fit(small_studies(**WIDE), path, draws=3)
    before = fit.compute()
    with pytest.raises(bd.BlastError, match="already has draws"):
        bd.sample(path, path, draws=4)
    with pytest.raises(bd.BlastError, match="overlap"):
        bd.sample(path, path, genes=["1"], overwrite=True)
    with pytest.raises(bd.BlastError, match="no gene 'Zap70'"):
        bd.sample(fit, genes=["1", "Zap70"])
    with pytest.raises(bd.BlastError, match="part of a fit"):
        bd.sample(fit["estimates"].to_dataset())
    assert_identical(bd.open_fit(path), before)
    assert bd.sample(path, path, draws=4, seed=9, overwrite=True)["posterior"].sizes["draw"] == 4
    xr.testing.assert_equal(fit["estimates"].compute(), before["estimates"])
    with pytest.raises(bd.StoreError, match="replaced"):
        fit["posterior/shared_loadings"].compute()
