import inspect
import re

import pytest

import blast_dask as bd


def blocks_of(request, page, language):
    text = (request.config.rootpath / page).read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_python_in_the_readme_runs(request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block in blocks_of(request, "README.md", "python"):
        exec(block, {})
    assert "other_gene" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["fitting", "intervals"])
def test_the_python_on_a_page_runs_in_order(request, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks_of(request, f"docs/{page}.md", "python"):
        exec(block, names)
    assert names["fit"].attrs["complete"]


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
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
