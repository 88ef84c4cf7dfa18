"""`analyze` replaces only what it wrote, and what it wrote is whole."""

import shutil
import threading

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.faults import interrupted, stages_run, strike
from support.fits import assert_identical

import blast_dask as bd
from blast_dask.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    sizes = {"studies": 3, "samples": 45, "genes": 120, "shared_rank": 2, "specific_ranks": 0}
    ids = []
    for name, node in bd.simulate("small", **sizes).studies.children.items():
        table = node["expression"].to_pandas().add_prefix(f"{name}_", axis=0)
        table.to_csv(folder / f"{name}.csv")
        ids += list(table.index)
    sheet = pd.DataFrame({"id": ids, "age": np.random.default_rng(0).normal(50, 9, len(ids))})
    return sorted(folder.glob("*.csv")), sheet


def analyze(given, folder, files=slice(None), **keywords):
    keywords = {"samples": given[1], "genes_in": "columns"} | keywords
    return bd.analyze(given[0][files], folder, **keywords)


@pytest.fixture(scope="module")
def finished(given, tmp_path_factory):
    return analyze(given, tmp_path_factory.mktemp("finished")).report.parent


@pytest.fixture
def again(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "again")


def tables_in(folder):
    return {path.name: path.read_bytes() for path in (folder / "tables").iterdir()}


def test_a_users_own_analysis_json_vouches_for_nothing(given, tmp_path):
    mine = {"analysis.json": '{"stores": 1}', "report.html": "mine", "tables/enrichment.csv": "a"}
    (tmp_path / "tables").mkdir()
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(bd.BlastError, match="already holds 'analysis.json'"):
        analyze(given, tmp_path)
    assert {name: (tmp_path / name).read_text() for name in mine} == mine
    (tmp_path / "analysis.json").unlink()
    (tmp_path / "report.html").unlink()
    analyze(given, tmp_path, fit=False)
    assert (tmp_path / "tables/enrichment.csv").read_text() == "a"


@pytest.mark.parametrize("name", ["fit.zarr", "report.html"])
def test_what_a_user_adds_after_a_refusal_is_kept(given, finished, tmp_path, name):
    with pytest.raises(bd.BlastError, match="no metadata 'agee'"):
        analyze(given, tmp_path, traits="agee")
    (shutil.copytree if name == "fit.zarr" else shutil.copy)(finished / name, tmp_path / name)
    with stages_run() as tasks, pytest.raises(bd.BlastError, match=f"already holds '{name}'"):
        analyze(given, tmp_path)
    assert not tasks


def test_a_fit_that_the_user_has_replaced_is_kept(given, again):
    mine = bd.fit(again / "studies.zarr", again / "fit.zarr", tau=0.4, draws=0, overwrite=True)
    with pytest.raises(bd.BlastError, match="already holds 'fit.zarr'"):
        analyze(given, again)
    assert analyze(given, again, fit=False).fit is None
    assert bd.open_fit(again / "fit.zarr").attrs["id"] == mine.attrs["id"]
    assert not (again / "tables/shared_loadings.csv").exists()


def test_a_fit_that_the_user_has_written_back_through_xarray_is_kept(given, again):
    path = again / "fit.zarr"
    tree = xr.open_datatree(path, engine="zarr", consolidated=False).load()
    tree["estimates"]["mine"] = 2 * tree["estimates/noise_variance"]
    tree.to_zarr(path, mode="w", consolidated=False)
    with pytest.raises(bd.BlastError, match=r"already holds 'fit\.zarr'"):
        analyze(given, again, seed=1)
    assert "mine" in bd.open_fit(path)["estimates"]


def test_a_new_column_reaches_the_fit_which_has_its_draws_again(given, again):
    before = bd.sample(again / "fit.zarr", again / "fit.zarr", draws=3).compute()
    sheet = given[1].assign(age=given[1]["age"] + 1, weight=np.arange(len(given[1])) / 7)
    fit = analyze(given, again, samples=sheet, traits="weight").fit
    assert fit["posterior"].sizes["draw"] == 3
    for node in before.subtree:
        for name, variable in node.data_vars.items():
            # A sketch of the residuals is turned by a rotation that nobody can repeat.
            if "sketch" not in name:
                xr.testing.assert_allclose(fit[node.path][name].variable, variable.variable)
    scores = fit["estimates/study_1/shared_scores"]
    np.testing.assert_allclose([scores["age"], scores["weight"]], sheet[["age", "weight"]][:45].T)
    assert (
        analyze(given, again, samples=sheet, covariates="age").fit["posterior"].sizes["draw"] == 3
    )


def test_a_second_run_on_the_folder_is_refused(given, again):
    refusals = []

    def rival():
        with pytest.raises(bd.StoreError, match="Another run is writing") as refusal:
            analyze(given, again, count=1)
        refusals.append(refusal)

    def meanwhile():
        thread = threading.Thread(target=rival)
        thread.start()
        thread.join()

    with strike("Tables", meanwhile):
        analyze(given, again)
    assert refusals


def test_spoilt_tables_are_mended_and_leftovers_removed(given, finished, again):
    (again / "tables/program_loadings.csv").write_text("")
    (again / "tables/study_1.scores.csv").unlink()
    for name in ("tables/program_lfsr.csv", "report.html"):
        (again / f"{name}.{'a' * 32}.partial").write_text("half")
    analyze(given, again)
    assert tables_in(again) == tables_in(finished)
    assert not list(again.rglob("*.partial"))


@pytest.mark.parametrize("overwrite", [True, False])
def test_no_table_of_a_dropped_study_stays(given, tmp_path, overwrite):
    interrupted("Tables", lambda: analyze(given, tmp_path, fit=False), task=7)
    assert list((tmp_path / "tables").iterdir())
    (tmp_path / "tables/study_3.program_scores.csv").touch()
    analyze(given, tmp_path, slice(2), fit=False, overwrite=overwrite, samples=given[1][:90])
    assert not list((tmp_path / "tables").glob("study_3*"))


def test_studies_that_have_lost_a_chunk_are_made_again(given, finished, again):
    (again / "studies.zarr/study_2/expression/c/0/0").unlink()
    found = analyze(given, again, fit=False)
    xr.testing.assert_equal(found.studies, bd.open_studies(finished / "studies.zarr"))
    assert_identical(found.programs, bd.open_programs(finished / "programs.zarr"))


def test_a_run_that_died_as_it_finished_a_store_takes_that_store(given, finished, tmp_path):
    interrupted("Tidying up", lambda: analyze(given, tmp_path, fit=False), visit=2)
    with stages_run() as tasks:
        found = analyze(given, tmp_path, fit=False).programs
    assert "Rotation" not in tasks
    assert_identical(found, bd.open_programs(finished / "programs.zarr"))


def test_in_a_bucket(given, finished, tmp_path, capsys):
    url, files = f"memory://{tmp_path.name}/out", fsspec.filesystem("memory")
    given[1].to_csv(tmp_path / "sheet.csv", index=False)
    words = [
        "analyze",
        *map(str, given[0]),
        "--genes-in=columns",
        f"--samples={tmp_path}/sheet.csv",
    ]
    try:
        assert main([*words, "-o", url]) == 0
        assert f"{url}/report.html" in capsys.readouterr().out
        assert files.cat_file(f"{url}/report.html").lower().startswith(b"<!doctype html")
        expected = (finished / "tables/program_loadings.csv").read_bytes()
        assert files.cat_file(f"{url}/tables/program_loadings.csv") == expected
    finally:
        files.rm(url, recursive=True)


def test_a_retried_job_keeps_what_is_finished(tmp_path):
    bd.simulate("subsets", store := tmp_path / "s.zarr", studies=2, samples=40, genes=200)
    words = ["analyze", str(store), "-o", str(tmp_path / "out"), "--overwrite"]
    assert main(words) == 0
    with stages_run() as retried:
        assert main([*words, "--skip-finished"]) == 0
    with stages_run() as afresh:
        assert main(words) == 0
    assert {"Rotation", "Estimates"} <= afresh.keys() - retried.keys()
