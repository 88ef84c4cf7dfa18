"""`analyze`: what it writes, what it skips, and what it refuses before the long work."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support.faults import interrupted, listen
from support.fits import assert_identical
from support.mixtures import mixed_cells
from support.pages import data_of, prose_of, table_of

import blast_dask as bd
from blast_dask.cli import main

# Each part of the analysis has a stage that no other part has.
PARTS = {"Rotation": "programs", "Estimates": "fit"}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """Three tables, the third of which lacks some genes, a sample sheet and gene sets."""
    folder = tmp_path_factory.mktemp("files")
    studies, truth = bd.simulate("subsets", studies=3, samples=50, genes=300, specific_ranks=0)
    sheets = []
    for name, node in studies.children.items():
        table = node["expression"].to_pandas().add_prefix(f"{name}_", axis=0)
        table.iloc[:, : 280 if name == "study_3" else None].to_csv(folder / f"{name}.csv")
        scores = truth[name]["shared_scores"].to_numpy()
        traits = {"age": scores[:, 0], "depth": scores[:, 1], "site": name[-1] + "x"}
        sheets.append(pd.DataFrame({"id": table.index} | traits))
    pd.concat(sheets).to_csv(folder / "sheet.tsv", sep="\t", index=False)
    genes = truth["loadings"].to_pandas()[0].nlargest(20).index
    (folder / "sets.gmt").write_text("\t".join(["first", "", *genes]))
    return folder


def analyze(given, folder, **keywords):
    files, sheet = sorted(given.glob("*.csv")), given / "sheet.tsv"
    return bd.analyze(files, folder, samples=sheet, genes_in="columns", **keywords)


@pytest.fixture(scope="module")
def finished(given, tmp_path_factory):
    return analyze(given, tmp_path_factory.mktemp("finished"))


@pytest.fixture
def again(finished, tmp_path):
    return shutil.copytree(finished.report.parent, tmp_path / "again")


@pytest.fixture
def calls(finished):
    """The parts of the analysis that the test itself runs, in their order."""
    made = []

    def note(stage, is_task):
        if not is_task and stage in PARTS and made[-1:] != [PARTS[stage]]:
            made.append(PARTS[stage])

    stop = listen(note)
    yield made
    stop()


def test_it_is_the_recipe_that_it_says(given, finished):
    folder = finished.report.parent
    names = {"report.html", "tables", "studies.zarr", "fit.zarr", "programs.zarr", "analysis.json"}
    assert {path.name for path in folder.iterdir()} == names
    studies = bd.prepare(
        sorted(given.glob("*.csv")), None, genes_in="columns", min_studies=2, missing="keep"
    )
    assert studies.sizes["gene"] == finished.fit.sizes["gene"] == 300
    assert_identical(finished.programs, bd.programs(finished.studies, recurrence=True))
    assert_identical(finished.fit, bd.fit(finished.studies, draws=0))
    assert all(choice in prose_of(finished.report, "data") for choice in finished.choices)


def test_studies_that_were_edited_in_place_outdate_the_results(tmp_path):
    bd.simulate("subsets", store := tmp_path / "s.zarr", studies=2, samples=40, genes=200)
    before = bd.analyze(store, tmp_path / "out", fit=False, count=2).programs.compute()
    values = zarr.open_array(store / "study_1/expression")
    values[:] = values[:] + 1
    after = bd.analyze(store, tmp_path / "out", fit=False, count=2).programs
    path = "studies/study_1/center"
    np.testing.assert_allclose(after[path], before[path] + 1, atol=1e-5)


@pytest.mark.slow
def test_a_comparison_is_that_of_compare(given, again):
    done = analyze(given, again, compare=True)
    xr.testing.assert_identical(done.comparison, bd.compare(done.studies, gene_sets=done.programs))
    written = pd.read_csv(again / "tables/compared_genes.csv", index_col="gene")["q_value"]
    np.testing.assert_allclose(written, done.comparison["q_value"].sel(gene=written.index))


@pytest.mark.slow
def test_new_questions_need_no_new_model(given, again, calls):
    stamp = bd.open_studies(again / "studies.zarr").attrs["id"]
    bd.sample(again / "fit.zarr", again / "fit.zarr", draws=2)
    analysis = analyze(given, again, gene_sets=given / "sets.gmt", traits="age")
    assert not calls
    assert analysis.studies.attrs["id"] == stamp
    assert "posterior" in analysis.fit.children
    pd.testing.assert_frame_equal(analysis.associations, bd.associate(analysis.programs, "age"))
    written = pd.read_csv(again / "tables/enrichment.csv")
    assert list(written["overlap"]) == list(analysis.enrichment["overlap"])
    assert data_of(analysis.report)["gene_sets"]["rows"][0][1] == "first"
    analyze(given, again)
    assert not (again / "tables/enrichment.csv").exists()


def test_only_what_a_change_outdates_is_made_again(given, again, calls):
    assert analyze(given, again, count=3).programs.sizes["program"] == 3
    assert calls == ["programs"]
    calls.clear()
    assert len(pd.read_csv(again / "tables/program_lfsr.csv").columns) == 4
    files = sorted(given.glob("*.csv"))[:2]
    bd.analyze(files, again, samples=given / "sheet.tsv", genes_in="columns", covariates="depth")
    assert calls == list(PARTS.values())
    assert not list((again / "tables").glob("study_3*"))


@pytest.mark.slow
def test_a_failure_loses_no_finished_stage(given, finished, tmp_path, calls):
    interrupted("Statistics", lambda: analyze(given, tmp_path))
    assert_identical(analyze(given, tmp_path).fit, finished.fit)
    assert calls == list(PARTS.values())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"gene_sets": "absent.gmt"}, "no file at 'absent.gmt'"),
        ({"gene_sets": {"a": [f"G{n}" for n in range(9)]}}, "differ only in case"),
        ({"traits": "agee"}, "no metadata 'agee'"),
        ({"traits": "site"}, "does not vary within any study"),
        ({"traits": "age", "unit": "donor"}, "no metadata 'donor'"),
        ({"unit": "site"}, "Name those too"),
        ({"covariates": "sex"}, "no sample metadata 'sex'"),
        ({"traits": "age", "covariates": "age"}, "both a trait and a covariate"),
        ({"max_count": 0}, "not valid"),
    ],
)
def test_errors_come_before_the_long_work(given, again, calls, keywords, message):
    page = (again / "report.html").read_bytes()
    with pytest.raises(bd.BlastError, match=message):
        analyze(given, again, seed=1, **keywords)
    assert not calls
    assert (again / "report.html").read_bytes() == page


def test_a_users_files_are_kept(given, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(bd.BlastError, match="already holds 'report.html'"):
        analyze(given, tmp_path)
    with pytest.raises(bd.BlastError, match="is a file"):
        analyze(given, tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize("samples", [[40], [30, 3]])
def test_a_store_of_one_study_or_with_a_tiny_one(samples, tmp_path, capsys):
    bd.simulate("subsets", tmp_path / "s.zarr", samples=samples, genes=300)
    words = ["analyze", str(tmp_path / "s.zarr"), "-o", str(tmp_path / "out")]
    assert main([*words, "--storage-options", '{"secret": "hunter2"}']) == 0
    assert capsys.readouterr().out.endswith("report.html in a web browser.\n")
    methods = prose_of(tmp_path / "out/report.html", "methods")
    assert "blast-dask analyze" in methods
    assert "hunter2" not in methods
    assert main([*words, "--counts"]) == 1
    assert "already prepared" in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_finds_what_it_planted(tmp_path, capsys):
    assert main(["demo", "--analysis", "-o", str(tmp_path)]) == 0
    assert "report.html" in capsys.readouterr().out.splitlines()[-1]
    data = data_of(tmp_path / "results/report.html")
    rows = table_of(data, "overview")
    best = table_of(data, "gene_sets").groupby("program")["gene_set"].first()
    assert len(rows) == 14
    for where, gene_set in zip(rows["where"], best, strict=True):
        found = "all" if "all" in where else "+".join(c for c in where if c.isdigit())
        assert f"(planted in {found})" in gene_set


def test_cells_get_programs_and_tests_by_donor_and_no_fit(tmp_path):
    data = mixed_cells(sizes=[110] * 6)
    data.obs["ill"] = data.obs["donor"].isin(["d0", "d2", "d4"])
    data.write_h5ad(tmp_path / "cells.h5ad")
    words = ["analyze", str(tmp_path / "cells.h5ad"), "--cells", "--group-by=donor", "--traits=ill"]
    assert main([*words, "-o", str(tmp_path / "out")]) == 0
    assert not (tmp_path / "out/fit.zarr").exists()
    found = bd.open_programs(tmp_path / "out/programs.zarr")
    assert_identical(found, bd.programs(tmp_path / "out/studies.zarr", recurrence=True))
    table = pd.read_csv(tmp_path / "out/tables/associations.csv")
    assert set(table["samples"]) == {6}
    np.testing.assert_allclose(table["p_value"], bd.associate(found, "ill")["p_value"])


def test_survival_is_tested_as_associate_tests_it(given, tmp_path):
    sheet, random = pd.read_csv(given / "sheet.tsv", sep="\t"), np.random.default_rng(0)
    sheet = sheet.assign(days=random.exponential(np.exp(-sheet["age"])), died=sheet.index % 4 > 0)
    asked = {"survival": ("days", "died"), "adjust": "depth"}
    files = sorted(given.glob("*.csv"))
    done = bd.analyze(files, tmp_path, samples=sheet, genes_in="columns", fit=False, **asked)
    pd.testing.assert_frame_equal(done.associations, bd.associate(done.programs, **asked))
    assert done.associations.query("study == 'all'")["q_value"].min() < 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_two_cell_lines_are_found_in_just_the_plates_that_have_them(shared, tmp_path):
    folder = shared / "data/cellbench"
    files, sheet = sorted(folder.glob("*.tsv.gz")), folder / "meta/samples.tsv"
    found = bd.analyze(files, tmp_path, counts=True, samples=sheet, fit=False).programs
    status = found["status"].to_pandas()
    has = status.index.str.contains("5cl")
    only_there = (status[has] == "active").all() & (status[~has] == "absent").all()
    scores = found["studies/sc_celseq2_5cl_p1/scores"].sel(program=status.columns[only_there])
    highest = scores.compute().groupby("cell_line_demuxlet").mean().idxmax("cell_line_demuxlet")
    assert sorted(highest.values) == ["A549", "H838"]
