"""The library sizes that a store of counts keeps, out of the way of the sample metadata."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.studies.gathering import gather_studies


def counts(seed):
    values = np.random.default_rng(seed).poisson(1, (30, 40))
    return pd.DataFrame(values, [f"s{seed}_{n}" for n in range(30)], [f"g{n}" for n in range(40)])


TABLES = {"b": counts(0), "a": counts(1)}


def assert_sizes(studies):
    for member in gather_studies(studies).members:
        expected = TABLES[member.name].loc[member.obs].sum(axis=1)
        np.testing.assert_array_equal(member.library_sizes, expected)


@pytest.mark.parametrize("place", ["folder", "url", "memory"])
def test_they_are_the_totals_over_all_genes(place, tmp_path, monkeypatch):
    set_sizes(monkeypatch, band_values=300)
    store = {"folder": tmp_path / "s", "url": f"memory://{tmp_path.name}", "memory": None}[place]
    given = TABLES | {"a": pd.concat([0 * counts(2)[:1], TABLES["a"]])}
    studies = bd.prepare(given, store, counts=True, top_genes=25)
    some = studies.map_over_datasets(lambda d: d.isel(obs=[7, 2, 3], missing_dims="ignore"))
    for each in (studies, some, *bd.split(studies), bd.prepare(TABLES, None, like=studies)):
        assert_sizes(each)


def test_they_take_no_name(tmp_path):
    sheet = pd.DataFrame({"library_sizes": 1}, [*TABLES["a"].index, *TABLES["b"].index])
    studies = bd.prepare(TABLES, tmp_path / "s", counts=True, samples=sheet)
    assert_sizes(studies)
    studies.to_zarr(tmp_path / "copy", consolidated=False)
    plain = xr.open_datatree(tmp_path / "s", engine="zarr", consolidated=False)
    for tree in (studies, plain, bd.open_studies(tmp_path / "copy")):
        assert set(tree["a"].variables) == {"gene", "obs", "expression", "library_sizes"}
        assert set(tree["a/library_sizes"].values) == {1}


def test_other_values_have_none():
    assert gather_studies(bd.prepare(TABLES, None, log=True)).members[0].library_sizes is None
