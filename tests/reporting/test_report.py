"""What a report holds. tests/deploy/test_browser.py tries it in a browser."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import CensoredData, ecdf
from support.fits import WIDE, small_studies
from support.pages import (
    AWKWARD,
    LEFT_OUT,
    analysis_of_cells,
    awkward_analysis,
    data_of,
    genes_of,
    prose_of,
    table_of,
)
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.gene_programs.names import program_names
from blast_dask.reporting.contents import Contents, Provenance
from blast_dask.reporting.gene_lists import Loadings, pack_genes
from blast_dask.reporting.page import write_report
from blast_dask.reporting.wording import StudyWord


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    return awkward_analysis(tmp_path_factory.mktemp("analysis"))


def test_the_page_holds_the_programs_own_numbers(analysis):
    data, found = data_of(analysis.report), analysis.programs
    status = np.array(["active", "unsure", "absent"])[data["grid"]["status"]]
    np.testing.assert_array_equal(status.T, found["status"])
    np.testing.assert_allclose(np.transpose(data["grid"]["activity"]), found["activity"], rtol=1e-4)
    (programs,) = data["sets"]
    scores = pd.concat(node["scores"].to_pandas() for node in found["studies"].children.values())
    np.testing.assert_allclose(
        programs["scores"], scores.loc[programs["sample_names"]].T, atol=0.006
    )
    loadings, rates = found["loadings"].to_pandas(), found["lfsr"].to_pandas()
    for program in loadings:
        listed = genes_of(data, program)
        assert set(listed.index) == set(rates.index[rates[program] < 0.05])
        np.testing.assert_allclose(listed["loading"], loadings[program][listed.index], atol=1e-4)
        np.testing.assert_allclose(listed["lfsr"], rates[program][listed.index], 1e-3, 1e-16)
    shares = bd.variance_explained(analysis.fit, basis="observed")
    np.testing.assert_allclose(data["fit"]["variance"]["noise"], shares["noise"], atol=1e-3)


def test_the_summary_names_what_was_planted(analysis):
    found = prose_of(analysis.report, "found")
    assert "4 programs are active in all 3 studies" in found
    assert "with survival (days)" in found
    assert "1 program is active in <i>b, and absent from another" in found
    assert "with kind" in found
    assert "rises with age" in found or "falls with age" in found


def test_the_summary_counts_just_the_tests_that_the_tables_call_sure(analysis):
    found, shown = prose_of(analysis.report, "found"), table_of(data_of(analysis.report), "traits")
    pooled = analysis.associations.query("study == 'all'")
    assert len(shown) == len(pooled)
    for trait, subject in (("kind", "kind"), ("age", "age"), ("days", r"survival \(days\)")):
        sure = pooled[(pooled["trait"] == trait) & (pooled["q_value"] < 0.05)]
        assert int(re.search(rf"(\d+) programs? go(?:es)? with {subject}", found)[1]) == len(sure)
        best = sure.loc[sure["p_value"].idxmin()]
        row = shown.set_index(["program", "trait"]).loc[best["program"], trait]
        assert row["effect"] == pytest.approx(best["effect"], rel=0.006)
        words = {
            "kind": [f"higher in {AWKWARD[0]} than", f"higher in {AWKWARD[1]} than"],
            "age": ["falls with age", "rises with age"],
            "days": ["longer survival", "shorter survival"],
        }[trait][int(best["effect"] > 0)]
        assert f"{best['program']} {best['program_name']} · {words}" in found


def test_a_weak_but_sure_trait_is_named_and_so_is_the_highest_level(tmp_path):
    found = bd.programs(bd.simulate("subsets", studies=2, samples=1500, genes=200).studies, count=2)
    random = np.random.default_rng(0)
    for node in found["studies"].children.values():
        first, second = node["scores"].to_numpy().T
        node.coords["weak"] = "obs", 0.15 * first + random.normal(size=1500)
        node.coords["line"] = "obs", np.where(second > 0.5, "a", random.choice(["b", "c"], 1500))
        node.coords["noise"] = "obs", random.normal(size=1500)
    page = bd.report(found, tmp_path / "a.html", traits=["weak", "line", "noise"])
    assert table_of(data_of(page), "traits").query("trait == 'weak'")["explained"].max() < 0.05
    for words in ("rises with weak", "highest in a", "No program is shown to go with noise."):
        assert words in prose_of(page, "found")


def test_programs_that_recur_lead_and_cautions_go_with_every_name(analysis, tmp_path):
    found = analysis.programs.copy()
    count = found.sizes["program"]
    found["recurrence"] = xr.Variable("program", np.where(np.arange(count) == 2, 0.9, 0.3))
    found["caution"] = xr.Variable(
        "program", np.where(np.arange(count) == 2, "depth,ribosomal", "")
    )
    names, page = program_names(found), bd.report(found, tmp_path / "a.html")
    leading, folded = prose_of(page, "found").split(f"{count - 1} programs that do not recur")
    assert f"2 {names[2]} caution: depth, ribosomal" in leading
    assert all((f"{k} {name}" in folded) == (k != 2) for k, name in names.items())
    assert names[0] not in leading
    found["caution"] = xr.Variable("program", np.where(np.arange(count) == 2, "one study", ""))
    assert "None of them recurs" in prose_of(bd.report(found, tmp_path / "b.html"), "found")
    found["recurrence"] = xr.Variable("program", np.full(count, np.nan))
    assert "was not measured" in prose_of(bd.report(found, tmp_path / "c.html"), "found")


def test_every_warning_and_choice_of_the_run_is_shown_once(analysis, tmp_path):
    programs, fit = analysis.programs.copy(), analysis.fit.copy()
    programs.attrs["warnings"], fit.attrs["warnings"] = ["Of both."], ["Of both.", "Of the fit."]
    fit.attrs["choices"] = ["Genes were scaled."]
    run = Provenance(
        choices=["Logs were taken."], warnings=["Of a test.", "Of the fit.", "Of both."]
    )
    write_report(Contents(fit, programs, provenance=run), page := tmp_path / "a.html")
    shown = prose_of(page, "data") + prose_of(page, "methods")
    assert [shown.count(warning) for warning in run.warnings] == [1, 1, 1]
    assert "Logs were taken.Genes were scaled." in shown
    assert "2 warnings in mind. The fit has 1 warning" in prose_of(page, "found")


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        (None, True, "3 studies"),
        ("donor_id", True, "3 donors"),
        ("Batch", False, "3 batches"),
        ("cell_type", True, "3 cell types"),
        ("sample", True, "3 samples"),
        ("sample", False, "3 sample groups"),
        ("er", False, "3 er groups"),
    ],
)
def test_studies_are_called_by_the_users_word(column, cells, words):
    attrs = {"studies_settings": {"group_by": column, "cells": cells}}
    assert StudyWord.of(attrs).counted(3) == words


def test_a_gene_set_stands_beside_a_name_only_if_it_holds_its_strongest_genes(analysis, tmp_path):
    order = [genes_of(data_of(analysis.report), k).query("loading > 0").index for k in (0, 1)]
    sets = {"TOP": order[0][:8], "TAIL": order[1][[0, 1, *range(-8, 0)]]}
    data = data_of(bd.report(analysis.programs, tmp_path / "a.html", gene_sets=sets))
    assert table_of(data, "gene_sets").query("program == 1")["q_value"].min() < 1e-4
    assert [label["hint"] for label in data["sets"][0]["labels"][:2]] == ["TOP", ""]


def test_survival_curves_are_those_of_each_studys_thirds(analysis):
    nodes = analysis.programs["studies"].children.values()
    rows = pd.concat(n["scores"][:, 2].to_dataframe().nlargest(20, "scores") for n in nodes)
    expected = ecdf(CensoredData.right_censored(rows["days"], ~rows["died"].astype(bool))).sf
    curve = data_of(analysis.report)["survival"]["curves"][2][2]
    assert (curve["name"], curve["at_risk"][0], curve["events"]) == ("High", 60, rows["died"].sum())
    later = np.array(curve["times"]) * 1.0006
    np.testing.assert_allclose(curve["heights"], expected.evaluate(later), atol=0.006)


def test_the_methods_name_the_genes_that_gave_the_scores(tmp_path):
    given = {
        name: node["expression"] for name, node in bd.simulate("small").studies.children.items()
    }
    given["study_1"] = given["study_1"][:, :150]
    found = bd.programs(bd.prepare(given, None, min_studies=2, missing="keep"), count=2)
    methods = prose_of(bd.report(found, tmp_path / "a.html"), "methods")
    assert "from the 150 genes measured in every study" in methods
    assert "for 50 further genes" in methods
    assert "2 programs (a number set in advance)" in methods


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize("most_on_the_driver", [0, 10**6])
@pytest.mark.slow
def test_cells_are_called_cells_and_their_usages_are_shown(
    most_on_the_driver, monkeypatch, tmp_path
):
    set_sizes(monkeypatch, scores_boxed_by_the_driver=most_on_the_driver)
    analysis = analysis_of_cells(tmp_path)
    for section in ("found", "programs", "explorer", "scores", "tests"):
        assert not re.search("sample|score", prose_of(analysis.report, section), re.IGNORECASE)
    assert "660 cells from 3 donors" in prose_of(analysis.report, "methods")
    assert "separately in each level of type" in prose_of(analysis.report, "methods")
    (programs,) = data_of(analysis.report)["sets"]
    nodes = analysis.programs["studies"].children.values()
    cells = pd.concat(node["scores"][:, 1].to_dataframe() for node in nodes)
    groupings = {each["name"]: each for each in programs["groupings"]}
    assert {"study", "type", "run"} <= set(groupings)
    means = [box[-1] for box in groupings["type"]["boxes"][1]]
    np.testing.assert_allclose(means, cells.groupby("type")["scores"].mean(), atol=1e-3)
    places = cells.loc[programs["sample_names"], ["UMAP_1", "UMAP_2"]].T
    np.testing.assert_allclose(programs["embedding"]["places"], places, atol=1e-3)


def test_lists_too_long_for_the_page_lose_their_weakest_genes_and_say_so():
    loadings = np.random.default_rng(0).normal(size=(70_000, 5))
    rates = np.zeros_like(loadings)
    rates[10:, 0] = 1
    labels = np.arange(70_000).astype(str)
    genes, lists = pack_genes(labels, list(map(Loadings, loadings.T, rates.T)), None)
    data = {"genes": vars(genes), "sets": [{"genes": list(map(vars, lists))}]}
    assert [each.total for each in lists] == [10, *[70_000] * 4]
    assert len(genes_of(data, 0)) == 10
    kept = genes_of(data, 4).index
    assert 50_000 < len(kept) < 70_000
    assert list(kept) == list(labels[np.argsort(-np.abs(loadings[:, 4]))[: len(kept)]])


def test_the_page_knows_the_genes_that_were_left_out(analysis, tmp_path):
    assert data_of(analysis.report)["genes"]["left_out"] == [LEFT_OUT]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 40))).add_prefix("g")
    table["g7"] *= 0.01
    asked = {"genes_in": "columns", "exclude_genes": "g3", "top_genes": 38, "fit": False}
    page = bd.analyze({"a": table.add_prefix("s", axis=0)}, tmp_path, count=1, **asked).report
    assert data_of(page)["genes"]["left_out"] == ["g3", "g7"]


def test_names_stay_text(analysis):
    page = analysis.report.read_text()
    before_the_library = page[: page.index("<script>")]
    assert before_the_library.count("</script>") == 1
    assert not any(tag in before_the_library for tag in ("<img", "<i>", "<u>"))
    assert set(AWKWARD) <= set(data_of(analysis.report)["genes"]["labels"])
    for path in (analysis.report.parent / "tables").iterdir():
        cells = pd.read_csv(path, header=None, dtype=str).stack()
        assert not cells.str.startswith("=").any(), path.name
    assert "'=1+1" in (analysis.report.parent / "tables/associations.csv").read_text()


def test_a_fit_alone_shows_its_specific_factors_and_the_ranks_used(tmp_path):
    fit = bd.fit(small_studies(**WIDE), specific_ranks=[1, 0, 4], shared_rank=None, draws=0)
    data = data_of(bd.report(fit, tmp_path / "fit.html"))
    assert [(each["title"], len(each["labels"])) for each in data["sets"]] == [
        ("Shared factors", 3),
        ("Factors of study_1 alone", 1),
        ("Factors of study_3 alone", 4),
    ]
    ranks = data["fit"]["ranks"]
    assert ranks["used"] == [4, 3, 7]
    assert [1 + np.nanargmin(np.array(curve, float)) for curve in ranks["curves"]] == [5, 4, 5]


def test_the_command_takes_programs_gene_sets_and_traits(analysis, tmp_path, capsys):
    folder, page = analysis.report.parent, tmp_path / "page.html"
    genes = analysis.programs["loadings"].to_pandas()[1].nlargest(30).index
    (tmp_path / "sets.gmt").write_text("\t".join(["mine", "", *genes]))
    asked = ["--gene-sets", str(tmp_path / "sets.gmt"), "--traits", "age", "-o", str(page)]
    assert main(["report", str(folder / "fit.zarr"), *asked]) == 1
    assert "Pass programs too" in capsys.readouterr().err
    assert main(["report", str(folder / "programs.zarr"), *asked]) == 0
    data = data_of(page)
    assert data["gene_sets"]["rows"][0][:3] == [1, "mine", "rise"]
    assert {row[1] for row in data["traits"]["rows"]} == {"age"}
    assert data["fit"] is None


def test_what_cannot_be_reported(analysis, tmp_path):
    other = bd.fit(small_studies(**WIDE), draws=0)
    with pytest.raises(bd.BlastError, match="different studies"):
        bd.report(other, tmp_path / "a.html", programs=analysis.programs)
    with pytest.raises(bd.BlastError, match="no metadata 'sex'"):
        bd.report(analysis.programs, tmp_path / "a.html", color_by="sex")
    with pytest.raises(bd.BlastError, match="exists"):
        bd.report(other, analysis.report)


def test_no_program_at_all(tmp_path):
    found = bd.programs(small_studies(**WIDE), count=0)
    assert "No program stands" in prose_of(bd.report(found, tmp_path / "a.html"), "found")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no test of its own for 'kind'")
@pytest.mark.parametrize(("studies", "samples"), [(1000, 12), (4, 250_000)])
def test_the_page_stays_small(studies, samples, tmp_path):
    sizes = {"studies": studies, "samples": samples, "genes": 2000 if samples < 100 else 150}
    simulated = bd.simulate("strong", tmp_path / "s", **sizes, shared_rank=50, specific_ranks=0)
    found = bd.programs(simulated.studies, count=50, recurrence=False)
    random = np.random.default_rng(0)
    for node in found["studies"].children.values():
        node.coords["age"] = "obs", random.normal(size=samples)
        node.coords["kind"] = "obs", random.choice(np.array(list("abc"), object), samples)
    fit = bd.fit(
        simulated.studies,
        shared_rank=5,
        specific_ranks=1,
        draws=0,
        solver="exact" if studies < 9 else "auto",
    )
    page = bd.report(fit, tmp_path / "a.html", programs=found, traits=["age", "kind"])
    assert page.stat().st_size < 15e6
    assert len(data_of(page)["sets"][0]["sample_names"]) == 5000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_the_page_stays_small_with_300_traits(tmp_path):
    simulated = bd.simulate("strong", studies=4, samples=1250, genes=400, shared_rank=50)
    found, random = bd.programs(simulated.studies, count=50), np.random.default_rng(0)
    traits = [f"clinical_trait_{number}" for number in range(300)]
    for node in found["studies"].children.values():
        values = random.normal(size=(300, 1250)) + 0.2 * node["scores"].to_numpy()[:, 0]
        node.coords.update({name: ("obs", own) for name, own in zip(traits, values, strict=True)})
    page = bd.report(found, tmp_path / "a.html", traits=traits)
    assert page.stat().st_size < 15e6
    assert table_of(data_of(page), "traits").query("q_value < 0.05")["trait"].nunique() == 300


def test_the_page_says_what_each_study_tested_and_has_the_warnings_of_tests(tmp_path):
    found = bd.programs(bd.simulate("subsets", studies=3, genes=200).studies, count=2)
    for node, levels in zip(found["studies"].children.values(), ["ab", "bc", "cc"], strict=True):
        node.coords["tissue"] = "obs", np.where(node["scores"][:, 0] > 0, *levels)
    with pytest.warns(bd.BlastWarning, match="no test of its own"):
        page = bd.report(found, tmp_path / "a.html", traits="tissue")
    said = prose_of(page, "tests")
    for words in (
        "(b vs a): program",
        "(c vs b): program",
        "could not be tested",
        "no test of its",
    ):
        assert words in said
    assert table_of(data_of(page), "traits").query("term == 'b vs a'")["samples"].max() == 100
