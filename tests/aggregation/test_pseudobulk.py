"""`pseudobulk` against sums by pandas."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.stats import ttest_ind
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main


@pytest.fixture(scope="module")
def atlas():
    """Twelve donors. The first 15 genes are higher in the ill, and d0 has only three B cells."""
    random, donor = np.random.default_rng(0), np.repeat(np.arange(12), 60)
    kind = np.tile(np.repeat(["B", "NK/T"], 30), 12)
    kind[3:30] = "NK/T"
    level = np.exp(0.7 * (np.arange(12) % 2) + random.normal(0, 0.25, 12))[donor]
    rates = random.gamma(4, 0.5, 100) * np.where(np.arange(100) < 15, level[:, None], 1)
    metadata = {
        "donor": [f"d{each}" for each in donor],
        "kind": kind,
        "state": np.where(donor % 2, "ill", "healthy"),
        "age": np.where(donor == 4, np.nan, 30.0 + donor),
        "site": pd.Categorical(donor // 6),
        "unit": "ward",
        "quality": random.random(len(donor)),
    }
    obs = pd.DataFrame(metadata, [f"c{row}" for row in range(len(donor))])
    counts = sparse.csr_matrix(random.poisson(rates).astype("f4"))
    return anndata.AnnData(counts, obs, pd.DataFrame(index=[f"g{j}" for j in range(100)]))


@pytest.fixture(scope="module")
def cells(atlas, tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "cells.zarr"
    bd.prepare(atlas, path, cells=True, group_by="donor")
    return path


def assert_sums_of(study, chosen):
    sums = chosen.to_df().groupby(chosen.obs["donor"], observed=True).sum()
    found = study["counts"].to_pandas()
    assert set(found.index) == set(sums.index)
    sums = sums.loc[found.index, found.columns]
    np.testing.assert_array_equal(found, sums)
    sizes = (sums / study.root["size_profile"].to_numpy()).median(axis=1)
    expected = np.log2(1 + 1e6 * sums.div(sizes, axis=0))
    np.testing.assert_allclose(study["expression"], expected, rtol=1e-6)


def test_sums_and_metadata(monkeypatch, atlas, cells):
    set_sizes(monkeypatch, slab_entries=1500)
    bulk = bd.pseudobulk(cells, by="kind")
    assert bulk.attrs["studies"] == ["B", "NK_T"]
    assert_sums_of(bulk["B"], atlas[(atlas.obs["kind"] == "B") & (atlas.obs["donor"] != "d0")])
    assert_sums_of(bulk["NK_T"], atlas[atlas.obs["kind"] == "NK/T"])
    study = bulk["NK_T"].to_dataset()
    assert "quality" not in study.coords
    first = [
        study[name].sel(obs="d0").item() for name in ("cells", "unit", "obs_unit", "state", "age")
    ]
    assert first == [57, "d0", "ward", "healthy", 30]
    assert np.isnan(study["age"].sel(obs="d4"))
    assert study["site"].attrs["categorical"]
    assert bd.pseudobulk(cells, by="kind", min_cells=3)["B"].sizes["obs"] == 12
    assert_sums_of(bd.pseudobulk(cells)["pseudobulk"], atlas)


@pytest.mark.filterwarnings("ignore:.*very few samples")
def test_a_donor_counts_once(cells):
    bulk = bd.pseudobulk(cells, by="kind", min_cells=3)
    programs = bd.programs(bulk, count=1)
    pooled = bd.associate(programs, "state").iloc[0]
    means = (programs["studies/B/scores"] + programs["studies/NK_T/scores"])[:, 0]
    expected = ttest_ind(*(means[means["state"] == state] for state in ("ill", "healthy")))
    assert (pooled["samples"], pooled["p_value"]) == (12, pytest.approx(expected.pvalue))
    assert pooled["p_value"] < 0.01
    fit = bd.fit(bulk, shared_rank=1, specific_ranks=0, draws=0, prior_variance=1e-3)
    assert bd.associate(fit, "age")["samples"][0] == 11


@pytest.mark.slow
def test_what_is_left_out_is_named(atlas):
    kinds = np.r_[["rare"] * 20, [""] * 5, atlas.obs["kind"][25:]]
    changed = anndata.AnnData(atlas.X, atlas.obs.assign(kind=kinds), atlas.var)
    cells = bd.prepare(changed, None, cells=True, group_by="donor")
    with pytest.warns(bd.BlastWarning) as caught:
        bulk = bd.pseudobulk(cells, by="kind")
    rare, unknown = (str(each.message) for each in caught)
    assert "'rare' is left out" in rare
    assert "5 of the cells have no 'kind'" in unknown
    assert bulk["NK_T"]["cells"].sel(obs="d0") == 35


@pytest.mark.slow
def test_bad_input(atlas, cells):
    with pytest.raises(bd.BlastError, match="by='type' is not the name.*'kind'"):
        bd.pseudobulk(cells, by="type")
    with pytest.raises(bd.BlastError, match="3 or more studies that each have 70 cells"):
        bd.pseudobulk(cells, min_cells=70)
    with pytest.raises(bd.BlastError, match="cells=True"):
        bd.pseudobulk(bd.prepare(atlas, None, counts=True, group_by="donor"))


@pytest.mark.slow
def test_the_command(cells, tmp_path, capsys):
    assert main(["pseudobulk", str(cells), "--by", "kind", "-o", str(tmp_path / "bulk.zarr")]) == 0
    assert "2 studies, 23 samples, 100 genes" in capsys.readouterr().out
    xr.testing.assert_equal(
        bd.open_studies(tmp_path / "bulk.zarr"), bd.pseudobulk(cells, by="kind")
    )


@pytest.mark.slow
def test_on_a_cluster(atlas, cells, client, tmp_path):
    assert_sums_of(bd.pseudobulk(cells, tmp_path / "bulk.zarr")["pseudobulk"], atlas)
