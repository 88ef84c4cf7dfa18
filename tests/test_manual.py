import glob
import inspect
import re
import shlex

import pandas as pd
import pytest
from support.pages import prose_of

import blast_dask as bd
from blast_dask.cli import main


def blocks_of(request, page, language):
    text = (request.config.rootpath / page).read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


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
    [("fitting", "fit"), ("intervals", "fit"), ("programs", "programs"), ("meaning", "programs")],
)
def test_the_python_on_a_page_runs_in_order(request, page, result):
    assert run_page(request, f"docs/{page}.md")[result].attrs["complete"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_the_bulk_tutorial_says_what_comes_out(request, shared, tmp_path):
    for file in (shared / "data/ovarian").iterdir():
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / "hallmark.gmt").symlink_to(next((shared / "data/gene_sets").iterdir()))
    names = run_page(request, "docs/tutorial-bulk.md")
    assert (names["status"].shape[1], len(names["everywhere"])) == (44, 11)
    best = names["best"].set_index("program")["gene_set"]
    assert [name.split("_")[1] for name in best[[2, 7, 8, 35]]] == [
        "ALLOGRAFT",
        "EPITHELIAL",
        "E2F",
        "TNFA",
    ]
    assert list((names["status"][[3, 4, 5, 6]] == "absent").sum()) == [2] * 4
    again = names["again"]["status"][names["in_both"]].to_pandas()
    assert again.value_counts().to_dict() == {"active": 4, "unsure": 8}
    assert "11 programs are active in all 3" in prose_of(tmp_path / "ovarian/report.html", "found")


@pytest.mark.slow
def test_the_single_cell_tutorial_says_what_comes_out(request, shared, tmp_path, capsys):
    source, folder = shared / "data/cellbench", tmp_path / "sc_mixology/data/csv"
    folder.mkdir(parents=True)
    (tmp_path / "symbols.tsv").symlink_to(source / "meta/genes.tsv")
    sheet = pd.read_csv(source / "meta/samples.tsv", sep="\t", index_col="sample")
    # As R wrote the published files: genes in rows, and no heading for the row names.
    saved = {"index_label": False, "compression": {"method": "gzip", "compresslevel": 1}}
    for name, cells in sheet.groupby("study"):
        counts = pd.read_csv(source / f"{name}.tsv.gz", sep="\t", index_col=0)
        counts.T.to_csv(folder / f"{name}.count.csv.gz", **saved)
        cells.to_csv(folder / f"{name}.metadata.csv.gz", **saved)
    report = run_page(request, "docs/tutorial-single-cell.md")["analysis"].report
    assert sorted(re.findall(r"highest in (\w+)", capsys.readouterr().out)) == ["A549", "H838"]
    assert re.search(r"5cl_p3 only: \d+ high in A549 \d+ high in H838", prose_of(report, "found"))


def test_the_listed_signatures_are_the_real_ones(request):
    listed = {}
    calls = "".join(blocks_of(request, "docs/api.md", "text"))
    for call in re.findall(r"^\w+\(.*?\)$", calls, re.DOTALL | re.MULTILINE):
        exec(f"def {call}: pass", {}, listed)
    public = {name: f for name in bd.__all__ if inspect.isfunction(f := getattr(bd, name))}
    assert listed.keys() == public.keys()
    for name, function in public.items():
        expected, found = (
            [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
            for each in (function, listed[name])
        )
        assert found == expected, name


def test_links_in_the_manual_lead_somewhere(request):
    root = request.config.rootpath
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        for link, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if section else [""]
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert section in anchors, f"{page.name}: {link}#{section}"
