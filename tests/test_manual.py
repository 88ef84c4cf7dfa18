import glob
import inspect
import re
import shlex

import numpy as np
import pytest
from support.mixtures import mixed_cells
from support.pages import prose_of

import blast_dask as bd
from benchmarks.__main__ import CASES
from blast_dask.cli.main import main, parsed
from blast_dask.gene_programs.recurrence import recurs


def run_page(request, page):
    """The page's Python, and its lines of shell that call blast-dask, in order."""
    text, names = (request.config.rootpath / page).read_text(), {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            command, *words = shlex.split(line, comments=True)
            if command == "blast-dask":
                expanded = (sorted(glob.glob(word)) if "*" in word else [word] for word in words)
                assert main([word for each in expanded for word in each]) == 0
    return names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readme_runs_in_one_folder(request, capsys):
    assert run_page(request, "README.md")["programs"].sizes["program"] == 14
    assert "other_gene" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("page", "result"),
    [
        pytest.param("analysis", "fit", marks=pytest.mark.slow),
        pytest.param("preparing", "programs", marks=pytest.mark.slow),
        pytest.param("traits", "programs", marks=pytest.mark.slow),
        pytest.param("cells", "programs", marks=pytest.mark.slow),
        pytest.param("new-samples", "programs", marks=pytest.mark.slow),
        ("programs", "programs"),
    ],
)
def test_the_python_on_a_page_runs_in_order(request, page, result):
    assert run_page(request, f"docs/{page}.md")[result].attrs["complete"]


@pytest.mark.slow
def test_the_page_on_fitting_fills_gaps_and_writes_corrected_values(request):
    names = run_page(request, "docs/fitting.md")
    assert names["filled"].notnull().all()
    written = names["anndata"].read_h5ad("corrected.h5ad")
    np.testing.assert_array_equal(written.X[300:600], names["corrected"]["study_2/expression"])
    assert list(written.obs) == ["age", "sex", "study"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_the_bulk_tutorial_says_what_comes_out(request, shared, tmp_path):
    for file in (shared / "data/ovarian").iterdir():
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / "hallmark.gmt").symlink_to(next((shared / "data/gene_sets").iterdir()))
    (tmp_path / "samples.csv").symlink_to(shared / "data/ovarian_more/samples.csv")
    names = run_page(request, "docs/tutorial-bulk.md")
    assert (names["status"].shape[1], len(names["everywhere"])) == (44, 12)
    best = names["sets"].drop_duplicates("program").set_index("program")["gene_set"]
    assert list(names["status"][7]) == ["active", "active", "unsure"]
    assert list(names["status"][[2, 8, 35]].eq("active").sum()) == [3, 3, 3]
    assert [name.split("_")[1] for name in best[[2, 7, 8, 35]]] == [
        "ALLOGRAFT",
        "EPITHELIAL",
        "E2F",
        "TNFA",
    ]
    assert list((names["status"][[3, 4, 5, 6]] == "absent").sum()) == [2] * 4
    again = names["again"]["status"][names["in_both"]].to_pandas()
    assert again.value_counts().to_dict() == {"active": 7, "unsure": 2}
    assert list(np.flatnonzero(recurs(names["programs"]))) == [0, 2, 7, 8]
    assert list(names["programs"]["recurrence"].values[[2, 7, 8]].round(2)) == [0.73, 0.61, 0.63]
    assert "CD53, CD3D, IL10RA" in prose_of(tmp_path / "ovarian/report.html", "found")
    assert (names["stage"]["q_value"] < 0.001).sum() > 2
    stroma = names["pooled"].loc[7]
    assert (round(stroma["hazard_ratio"], 1), round(stroma["p_value"], 3)) == (1.2, 0.003)
    assert names["pooled"]["q_value"].min() > 0.05
    assert list(names["scores"][[2, 8]].round(1).iloc[0]) == [0.4, -0.6]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_the_single_cell_tutorial_says_what_comes_out(request, shared, tmp_path):
    (tmp_path / "kang.h5ad").symlink_to(shared / "data/kang/stimulated_and_control.h5ad")
    names = run_page(request, "docs/tutorial-single-cell.md")
    programs, loadings = names["programs"], names["programs"]["loadings"].to_pandas()
    named = names["cells"].uns["blast_programs"]["program_name"]
    markers = ["CD79A", "GNLY", "PPBP", "APOBEC3A", "MX1"]
    of = loadings.loc[markers].idxmax(axis=1)
    assert of.is_unique
    assert all(gene in loadings[program].nlargest(6).index for gene, program in of.items())
    assert programs["caution"].values[0] == "ribosomal"
    raised = names["raised"].set_index("program").loc[of[["APOBEC3A", "MX1"]]]
    assert (raised["q_value"] < 0.001).all()
    assert set(raised["samples"]) == {16}
    strongest = names["strongest"].set_index("within")["program_name"]
    assert set(strongest[["CD14 Mono", "CD16 Mono", "DC"]]) == {named[of["APOBEC3A"]]}
    assert set(strongest[["B", "CD4 Naive T", "CD8 T", "NK"]]) == {named[of["MX1"]]}
    assert "ambient" in set(names["by_type"]["caution"])
    assert names["column"].endswith(named[of["MX1"]])
    assert (tmp_path / "interferon.pdf").exists()
    written = (tmp_path / "kang/tables/by_unit.csv").read_text("utf-8")
    assert len(written.splitlines()) == len(names["values"]) + 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_the_page_on_comparing_says_what_comes_out(request, shared, tmp_path):
    for name in ("EXPO.tsv.gz", "samples.csv"):
        (tmp_path / name).symlink_to(shared / "data/breast" / name)
    (tmp_path / "hallmark.gmt").symlink_to(next((shared / "data/gene_sets").iterdir()))
    names = run_page(request, "docs/comparing.md")
    assert set(names["called"].index) == {"MLF1IP", "VGLL1", "HPN", "FAT"}
    assert names["called"].at["VGLL1", "differs_in"] == "1"
    partners = names["partners"].loc[["TCF7L1", "CRYAB"], ["observed", "observed_versus"]]
    assert partners.to_numpy().ravel() == pytest.approx([0.66, 0.22, 0.52, 0.05], abs=0.01)
    coherence = names["differing"]["coherence"].unstack()
    assert (len(names["sets"]) // 2, len(coherence)) == (38, 8)
    assert (coherence["1"] > coherence["0"]).all()
    assert names["sets"].loc["HALLMARK_DNA_REPAIR", "preserved"].all()
    assert "Differences between er groups" in prose_of(tmp_path / "er/report.html", "differences")


def test_the_list_of_functions_is_whole(request):
    page = (request.config.rootpath / "docs/api.md").read_text().partition("## Errors")[0]
    public = {name for name in bd.__all__ if inspect.isfunction(getattr(bd, name))}
    assert public <= set(re.findall(r"`(\w+)`", page))
    commands = set(re.findall(r"\*\*`(\w+)`", page)) | {"summary", "demo"}
    assert commands == set(parsed([]).options_by_command)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_page_on_stores_reads_them_without_this_package(request):
    data = mixed_cells(sizes=[60, 60], depth=3000)
    bd.prepare(data, "cells.zarr", group_by="donor", cells=True)
    bd.fit(bd.simulate("small", samples=40, genes=30).studies, "fit.zarr", draws=4)
    counts = run_page(request, "docs/stores.md")["cells"].X
    np.testing.assert_array_equal((counts.T @ counts).toarray(), (data.X.T @ data.X).toarray())


def test_the_benchmarks_that_the_manual_names_exist(request):
    text = "".join(page.read_text() for page in request.config.rootpath.glob("docs/*.md"))
    named = " ".join(re.findall(r"python -m benchmarks ([\w ]+)", text)).split()
    assert named
    assert set(named) <= set(CASES)


def test_links_in_the_manual_lead_somewhere(request):
    root = request.config.rootpath
    for page in [root / "README.md", root / "CHANGELOG.md", *root.glob("docs/*.md")]:
        for link, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if section else [""]
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert section in anchors, f"{page.name}: {link}#{section}"
