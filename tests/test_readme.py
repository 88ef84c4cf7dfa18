import re


def test_the_python_in_the_readme_runs(request, tmp_path, monkeypatch, capsys):
    text = (request.config.rootpath / "README.md").read_text()
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, {})
    assert "other_gene" in capsys.readouterr().out


def test_links_in_the_manual_lead_somewhere(request):
    root = request.config.rootpath
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
