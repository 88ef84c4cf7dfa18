"""Stores that were opened with plain xarray, as the manual shows, and written with to_zarr."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support.fits import assert_identical

import blast_dask as bd
from blast_dask.cli.main import main

RANDOM = np.random.default_rng(0)
GENES = [f"g{number}" for number in range(60)]
TABLES = {
    name: pd.DataFrame(RANDOM.normal(8, 1, (30, 60)), [f"{name}{i}" for i in range(30)], GENES)
    for name in "cba"
}
RANKS = {"shared_rank": 1, "specific_ranks": 1}


def plain(path):
    return xr.open_datatree(path, engine="zarr", consolidated=False, chunks={})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "studies.zarr"
    bd.prepare(TABLES, path)
    return path


@pytest.fixture
def save(tmp_path):
    def to_zarr(tree, **options):
        tree.to_zarr(tmp_path / "copy.zarr", consolidated=False, **options)
        return tmp_path / "copy.zarr"

    return to_zarr


def test_a_fit_is_whole_without_the_chunks_that_zarr_leaves_out(original, save, tmp_path):
    fit = bd.fit(original, tmp_path / "fit.zarr", draws=2, **RANKS)
    copy = save(plain(tmp_path / "fit.zarr"))
    assert not (copy / "posterior/chain/c").exists()
    assert_identical(bd.open_fit(copy), fit)
    assert_identical(bd.sample(copy, draws=3), bd.sample(fit, draws=3))


def test_studies_that_were_added_and_dropped(original, save):
    tree = plain(original).drop_nodes("b")
    tree["new"] = tree["a"].to_dataset(inherit=False) * 2
    studies = bd.open_studies(save(tree))
    assert studies.attrs["studies"] == list(studies.children) == ["c", "a", "new"]
    np.testing.assert_allclose(studies["new/expression"], 2 * TABLES["a"], rtol=1e-6)
    assert bd.fit(studies, draws=0, **RANKS).attrs["studies"] == ["c", "a", "new"]


def test_added_columns_are_sample_metadata(original, save):
    tree, ages = plain(original), np.arange(30.0)
    for node in tree.children.values():
        node["age"] = xr.DataArray(ages, dims="obs")
        node.coords["weight"] = "obs", ages**2
    fit = bd.fit(save(tree), draws=0, covariates=["age", "weight"], **RANKS)
    np.testing.assert_array_equal(fit["estimates/a/age"], ages)
    assert fit["estimates/a"].sizes["covariate"] == 2


def test_packed_values_are_unpacked(original, save):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 8.0, "_FillValue": -32768}
    copy = save(plain(original), encoding={"/a": {"expression": packing}})
    np.testing.assert_allclose(bd.open_studies(copy)["a/expression"], TABLES["a"], atol=0.001)


def test_a_changed_copy_does_not_pass_for_its_original(original, save):
    """`analyze` keeps the results of studies that have the same id."""
    tree = plain(original)
    copy = save(tree)
    first = bd.open_studies(copy).attrs["id"]
    assert first == bd.open_studies(copy).attrs["id"] != tree.attrs["id"]
    tree["a/expression"] = tree["a/expression"] + 1
    assert bd.open_studies(save(tree, mode="w")).attrs["id"] != first


@pytest.mark.slow
def test_a_study_without_gaps_joins_studies_with_them(original, save, tmp_path):
    bd.prepare(TABLES | {"a": TABLES["a"].iloc[:, :50]}, tmp_path / "gaps.zarr", min_studies=1)
    tree = plain(tmp_path / "gaps.zarr")
    tree["new"] = plain(original)["b"].to_dataset(inherit=False)
    copy = save(tree)
    assert main(["summary", str(copy)]) == 0
    fit = bd.fit(copy, draws=0, **RANKS)
    assert [int(fit[f"estimates/{name}/measured"].sum()) for name in ("a", "new")] == [50, 60]
    with pytest.raises(bd.StoreError, match="values of 50 genes.*open_studies"):
        bd.open_studies(save(tree.compute().isel(gene=slice(5, None)), mode="w"))


def test_a_copy_of_sparse_cells_is_refused_with_a_remedy(save, tmp_path):
    counts = {name: table.round().astype(int) for name, table in TABLES.items()}
    bd.prepare(counts, tmp_path / "cells.zarr", cells=True)
    with pytest.raises(bd.StoreError, match="cells.*open_studies"):
        bd.open_studies(save(plain(tmp_path / "cells.zarr")))


@pytest.mark.parametrize("nodes", [[""], ["gene"], ["", "gene"]])
def test_our_own_store_is_still_checked_after_a_note_is_added(original, tmp_path, nodes):
    store = shutil.copytree(original, tmp_path / "noted.zarr")
    for node in nodes:
        zarr.open(store / node, mode="r+").attrs["note"] = "mine"
    shutil.rmtree(store / "a/expression/c")
    with pytest.raises(bd.StoreError, match="chunk is lost"):
        bd.open_studies(store)["a/expression"].load()
