"""Stores of cells and of their programs hold all studies end to end, and open lazily."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support.faults import fill_the_disk, interrupted
from support.mixtures import mixed_cells, prepared
from support.pages import data_of, prose_of
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.gene_programs.cell_mixtures.profile_tables import starcat_reference
from blast_dask.store.arrays import StoredArray
from blast_dask.store.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")


@pytest.fixture(scope="module")
def data():
    """The donors' cells are mixed, and the metadata are of every kind."""
    data = mixed_cells(sizes=[90, 40, 130, 70], genes=130)
    data = data[np.random.default_rng(0).permutation(data.n_obs)].copy()
    data.obs["type"] = pd.Categorical(np.array(["T", "B", "é", None])[data.obs["kind"]])
    data.obs["quality"], data.obs["good"] = np.arange(data.n_obs) / 7, data.obs["run"] > 0
    return data


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    """Studies straddle the chunks of every array."""
    folder = tmp_path_factory.mktemp("cells")
    data.write_h5ad(folder / "cells.h5ad")
    with pytest.MonkeyPatch.context() as patch:
        set_sizes(patch, chunk_labels=32, chunk_entries=3000, band_values=6000)
        bd.programs(prepared(folder / "cells.h5ad", folder / "s"), folder / "p")
    return folder


def files_in(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
@pytest.mark.parametrize("is_lazy", [False, True])
def test_anndata_reads_a_store_of_cells(data, folder, is_lazy):
    if is_lazy:
        found = anndata.experimental.read_lazy(folder / "s").to_memory()
    else:
        found = anndata.read_zarr(folder / "s")
    expected = data[data.obs.sort_values("donor", kind="stable").index]
    assert list(found.obs_names) == list(expected.obs_names)
    assert list(found.var_names) == list(expected.var_names)
    np.testing.assert_array_equal(found.X.toarray(), expected.X.toarray())
    np.testing.assert_array_equal(found.obs["blast_study"], expected.obs["donor"])
    for name, column in expected.obs.items():
        assert found.obs[name].astype(str).tolist() == column.astype(str).tolist()


@pytest.mark.parametrize("path", ["s/d2/counts", "p/studies/d2/scores"])
def test_a_study_has_its_own_labels_and_metadata(data, folder, path):
    opener = bd.open_studies if path[0] == "s" else bd.open_programs
    found, expected = opener(folder / path[0])[path[2:]], data.obs[data.obs["donor"] == "d2"]
    for each in (found, pickle.loads(pickle.dumps(found)), found.compute()):
        assert list(each.to_pandas().index) == list(expected.index)
        assert list(each["type"].values) == list(expected["type"].astype(object).fillna(""))
        np.testing.assert_array_equal(each["quality"], expected["quality"])
        assert each["good"].dtype == bool
    some = list(expected.index[[5, 2]])
    xr.testing.assert_equal(found.sel(obs=some), found.isel(obs=[5, 2]))
    xr.testing.assert_equal(found.reindex(obs=some), found.isel(obs=[5, 2]))
    assert (found - xr.DataArray([1, 2], {"obs": some})).sizes["obs"] == 2
    assert found.groupby("type").mean().sizes["type"] == 4


def test_stored_usages_are_those_in_memory(data, folder):
    stored, held = bd.open_programs(folder / "p"), bd.programs(folder / "s")
    for name, node in held["studies"].children.items():
        xr.testing.assert_allclose(stored["studies"][name].dataset, node.dataset, atol=1e-3)


def test_opening_reads_no_cell_and_one_donor_no_other(folder, monkeypatch):
    def noting(self, index, buffer):
        read.append((self.location.prefix, index))
        return plain(self, index, buffer)

    read, plain = [], StoredArray._read_file
    monkeypatch.setattr(StoredArray, "_read_file", noting)
    programs = bd.open_programs(folder / "p")
    assert not [path for path, _ in read if path.startswith(("obs", "scores", "amounts"))]
    read.clear()
    programs["studies/d1/scores"].to_numpy()
    length = zarr.open_array(folder / "p/scores").chunks[0]
    assert set(read) == {("scores", (at, 0)) for at in range(90 // length, 129 // length + 1)}


@pytest.mark.slow
def test_the_files_do_not_follow_the_donors(tmp_path):
    for donors in (2, 60):
        data = mixed_cells(sizes=[600 // donors] * donors, genes=130)
        bd.analyze(data, tmp_path / str(donors), group_by="donor", count=4)
    for store in ("studies.zarr", "programs.zarr"):
        assert files_in(tmp_path / "60" / store) == files_in(tmp_path / "2" / store)
    assert files_in(tmp_path / "60/tables") <= files_in(tmp_path / "2/tables")


def test_sources_may_have_other_columns_and_kinds(data, tmp_path):
    first, second = data[:100].copy(), data[100:, :120].copy()
    first.obs, second.obs = first.obs[["kind", "run"]], second.obs[["type", "run"]]
    second.obs["run"] = np.where(second.obs["run"] > 0, "late", "0")
    found = bd.prepare({"a": first, "b": second}, tmp_path, cells=True, min_studies=1)
    assert set(found["a"].coords) == {"obs", "gene", "measured", "kind", "run"}
    assert set(found["b"].coords) == {"obs", "gene", "measured", "type", "run"}
    np.testing.assert_array_equal(found["a/kind"], first.obs["kind"])
    assert [set(found[f"{name}/run"].values) for name in "ab"] == [{"0", "1"}, {"0", "late"}]
    assert np.isnan(found["b/counts"].sel(gene="g125")).all()
    assert anndata.read_zarr(tmp_path).varm["measured"].sum(axis=0).tolist() == [130, 120]


def test_large_scores_are_one_parquet_table(data, folder, tmp_path, monkeypatch):
    set_sizes(monkeypatch, largest_score_table=100)
    programs = bd.open_programs(folder / "p")
    names = [path.name for path in bd.export(programs, tmp_path) if "scores" in path.name]
    assert names == ["program_scores.parquet"]
    table = pd.read_parquet(tmp_path / names[0]).set_index("obs").loc[data.obs_names]
    for name, own in (data.obs.assign(study=data.obs["donor"])).items():
        assert table[name].astype(str).tolist() == own.astype(str).tolist()
    scores = programs["studies/d3/scores"].to_pandas()
    np.testing.assert_array_equal(table.loc[scores.index].filter(like="program_"), scores)


def test_many_new_scores_are_one_parquet_table(data, folder, tmp_path, monkeypatch):
    set_sizes(monkeypatch, largest_score_table=100)
    scored = bd.score(folder / "p", folder / "s")
    assert [path.name for path in bd.export(scored, tmp_path)] == ["scores.parquet"]
    table = pd.read_parquet(tmp_path / "scores.parquet").set_index("obs")
    np.testing.assert_array_equal(table.filter(like="program_"), scored["scores"])
    np.testing.assert_array_equal(table["explained"], scored["explained"])
    for name, own in data.obs.assign(study=data.obs["donor"]).items():
        assert table.loc[data.obs_names, name].astype(str).tolist() == own.astype(str).tolist()


@pytest.mark.parametrize("from_table", [False, True])
def test_stored_new_scores_are_those_in_memory(data, folder, tmp_path, from_table):
    first, second = data[:100].copy(), data[100:].copy()
    first.obs, second.obs = first.obs[["kind", "run"]], second.obs[["type", "run"]]
    first.obs["explained"] = 1.5
    known = bd.open_programs(folder / "p")
    known = starcat_reference(known) if from_table else known
    studies = bd.prepare({"a": first, "b": second}, None, cells=True)
    held, stored = bd.score(known, studies), bd.score(known, studies, tmp_path)
    for each in (stored, bd.open_scores(tmp_path)):
        xr.testing.assert_allclose(each, held, atol=1e-5)
    with pytest.raises(bd.StoreError, match="already exists"):
        bd.score(known, studies, tmp_path)


def test_stored_new_scores_stay_on_disk(data, folder, tmp_path, monkeypatch):
    def noting(self, key=(), buffer=None):
        values = plain(self, key, buffer)
        if self.location.prefix in ("obs/obs", "scores", "amounts"):
            lengths.append(len(values))
        return values

    held = bd.score(folder / "p", whole := bd.prepare({"new": data}, None, cells=True))
    expected = bd.by_unit(held, unit="donor")
    set_sizes(monkeypatch, largest_score_table=50, chunk_labels=32)
    bd.score(folder / "p", whole, tmp_path / "new")
    lengths, plain = [], StoredArray.read
    monkeypatch.setattr(StoredArray, "read", noting)
    stored = bd.open_scores(tmp_path / "new")
    assert not lengths
    pd.testing.assert_frame_equal(bd.by_unit(stored, unit="donor"), expected, atol=1e-5)
    table = pd.read_parquet(*bd.export(tmp_path / "new", tmp_path))
    assert 0 < max(lengths) < data.n_obs / 2
    np.testing.assert_allclose(table.filter(like="program_"), held["scores"], atol=1e-5)
    assert table["obs"].tolist() == data.obs_names.tolist()
    assert table["donor"].tolist() == data.obs["donor"].tolist()
    bd.annotate(some := data[200:210].copy(), stored)
    np.testing.assert_allclose(some.obsm["X_blast_programs"], held["scores"][200:210], atol=1e-5)


@pytest.mark.parametrize("store", [None, "new"])
def test_new_scores_that_xarray_saved_give_the_same_units(folder, tmp_path, store):
    scored = bd.score(folder / "p", folder / "s", store and tmp_path / store)
    scored.to_zarr(tmp_path / "copy", consolidated=False)
    copy = xr.open_zarr(tmp_path / "copy", consolidated=False)
    found, expected = (bd.by_unit(each, within="type") for each in (copy, scored))
    pd.testing.assert_frame_equal(found, expected, check_like=True)


def test_any_stored_column_can_name_the_studies(data, folder, tmp_path):
    some = data.copy()
    some.obs["site"] = some.obs["donor"].where(np.arange(some.n_obs) % 7 > 0)
    some.obs["plate"] = np.arange(some.n_obs) % 3
    stored = bd.score(folder / "p", bd.prepare({"new": some}, None, cells=True), tmp_path)
    for column in ("site", "plate"):
        named = stored.assign_coords(study=stored[column])
        found, expected = (bd.by_unit(each, unit="donor") for each in (named, named.compute()))
        pd.testing.assert_frame_equal(found, expected)
        assert found["study"].nunique() == some.obs[column].nunique(dropna=False)
    with pytest.raises(bd.BlastError, match="no samples"):
        bd.by_unit(stored.isel(obs=slice(0)))


def test_whole_numbers_with_gaps_go_into_the_parquet_table(folder, tmp_path, monkeypatch):
    set_sizes(monkeypatch, largest_score_table=100)
    scored = bd.score(folder / "p", folder / "s")
    visits = pd.array([None, *range(1, scored.sizes["obs"])], "Int64")
    table = pd.read_parquet(*bd.export(scored.assign_coords(visit=("obs", visits)), tmp_path))
    np.testing.assert_array_equal(table["visit"], visits.to_numpy(float, na_value=np.nan))


def test_a_long_study_is_read_in_bands(data, folder, tmp_path, monkeypatch):
    def noting(self, key=(), buffer=None):
        lengths.append(self.shape[0])
        return plain(self, key, buffer)

    stored = bd.score(folder / "p", bd.prepare({"new": data}, None, cells=True), tmp_path / "new")
    expected = bd.by_unit(stored, unit="donor")
    set_sizes(monkeypatch, largest_score_table=50)
    lengths, plain = [], Rows.read
    monkeypatch.setattr(Rows, "read", noting)
    pd.testing.assert_frame_equal(bd.by_unit(stored, unit="donor"), expected)
    assert lengths == [50] * 6 + [30]
    bd.export(stored, tmp_path)
    assert max(lengths[7:]) == 50


def test_workers_write_the_new_scores(folder, tmp_path, client):
    stored = bd.score(folder / "p", folder / "s", tmp_path)
    xr.testing.assert_allclose(stored, bd.score(folder / "p", folder / "s"), atol=1e-5)


def test_scoring_into_a_store_goes_on_after_an_interruption(folder, tmp_path):
    interrupted("Storing", lambda: bd.score(folder / "p", folder / "s", tmp_path))
    with pytest.raises(bd.StoreError, match="unfinished"):
        bd.open_scores(tmp_path)
    found = bd.score(folder / "p", folder / "s", tmp_path)
    xr.testing.assert_allclose(found, bd.score(folder / "p", folder / "s"), atol=1e-5)


def test_the_commands_keep_describe_and_export_new_scores(folder, tmp_path, capsys):
    store, first, second = (str(tmp_path / name) for name in ("new.zarr", "a", "b"))
    assert main(["score", str(folder / "p"), str(folder / "s"), "-o", first, "--store", store]) == 0
    assert main(["export", store, "-o", second]) == main(["summary", store]) == 0
    assert "Usages of 4 programs in 330 new cells" in capsys.readouterr().out
    assert (tmp_path / "a/scores.csv").read_bytes() == (tmp_path / "b/scores.csv").read_bytes()


def test_no_programs_give_an_empty_store_of_scores(data, tmp_path):
    noise = data.copy()
    noise.X = np.random.default_rng(0).poisson(2, data.shape).astype("f4")
    with pytest.warns(bd.BlastWarning, match="No program"):
        programs = bd.programs(studies := prepared(noise))
    xr.testing.assert_equal(bd.score(programs, studies, tmp_path), bd.score(programs, studies))


def test_the_page_says_that_it_draws_on_a_sample(folder, tmp_path, monkeypatch):
    set_sizes(monkeypatch, reported_cells=165)
    page = bd.report(folder / "p", tmp_path / "page.html")
    assert "a random 165 of the 330 cells" in prose_of(page, "scores")
    shown, programs = data_of(page)["sets"][0], bd.open_programs(folder / "p")
    scores = pd.concat([node["scores"].to_pandas() for node in programs["studies"].leaves])
    np.testing.assert_allclose(shown["scores"], scores.loc[shown["sample_names"]].T, atol=6e-4)


@pytest.mark.slow
def test_metadata_that_were_edited_in_place_outdate_the_programs(data, tmp_path):
    prepared(data, store := tmp_path / "s")
    bd.analyze(store, tmp_path / "out", count=4)
    zarr.open_array(store / "obs/quality")[0] = -1
    assert bd.analyze(store, tmp_path / "out", count=4).programs["studies/d0/quality"][0] == -1


def test_a_chunk_of_usages_that_a_crash_cost_is_written_again(folder, tmp_path):
    interrupted("Genes of programs", lambda: bd.programs(folder / "s", tmp_path / "p"))
    next(tmp_path.glob("p/_work/*/store/scores/c/0/0")).write_bytes(b"")
    found, expected = bd.programs(folder / "s", tmp_path / "p"), bd.open_programs(folder / "p")
    for path in ("studies/d0/scores", "loadings"):
        np.testing.assert_allclose(found[path], expected[path], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["analyze", "score"])
def test_a_disk_that_fills_at_any_point_costs_no_result(folder, tmp_path, monkeypatch, command):
    def run(output):
        words = [folder / "cells.h5ad", "--cells", "--group-by=donor", "--count=4"]
        if command == "score":
            words = [folder / "p", folder / "s", "--store", output / "new", "--overwrite"]
        return main([command, *map(str, words), f"--output={output}"])

    def tables(output):
        return {path.name: path.read_bytes() for path in output.rglob("*.csv")}

    # Heartbeats would make the number of writes depend on the clock.
    set_sizes(monkeypatch, heartbeat_seconds=3600)
    with monkeypatch.context() as patch:
        writes = fill_the_disk(np.inf, patch.setattr)
        assert run(tmp_path / "whole") == 0
    for after in np.linspace(0, len(writes) - 1, 25, dtype=int):
        output = tmp_path / str(after)
        with monkeypatch.context() as patch:
            fill_the_disk(after, patch.setattr)
            assert run(output) == 75
        assert run(output) == 0
        assert tables(output) == tables(tmp_path / "whole") != {}
        assert not list(output.rglob("*.partial"))
