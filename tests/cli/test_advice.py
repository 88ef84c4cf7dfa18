"""No message advises an option that the command which was run would refuse."""

import ast
import re
from pathlib import Path

from support.preparing import FAULTS

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.cli.advice import for_this_command, running
from blast_dask.cli.main import parsed

OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]+")


def messages():
    """The library's texts that name an option, with a word for whatever is filled in."""
    for path in Path(bd.__file__).parent.rglob("*.py"):
        text = path.read_text()
        if path.parent.name == "cli" or not OPTION.search(text):
            continue
        parts = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.JoinedStr):
                parts |= set(node.values)
                yield "".join(
                    getattr(p, "value", "") if isinstance(p, ast.Constant) else "1"
                    for p in node.values
                )
            elif (
                isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in parts
            ):
                yield node.value


def test_every_advised_option_exists_on_the_running_command():
    options, texts = parsed([]).options_by_command, list(filter(OPTION.search, messages()))
    assert len(texts) > 50
    for command, own in options.items():
        with running(command, options):
            advised = {
                option for text in texts for option in OPTION.findall(for_this_command(text))
            }
        assert advised <= set(own), command


def test_a_warning_names_the_command_that_has_its_option(tmp_path, capsys):
    folder = FAULTS.parent / "cases/one-study-unlogged"
    scaled = tmp_path / "c.tsv"
    table = bd.prepare(folder / "b.tsv", None)["b"]["expression"].to_pandas()
    (5 * table.T).to_csv(scaled, sep="\t")
    assert main(["prepare", str(folder / "a.tsv"), str(scaled), "-o", str(tmp_path / "s")]) == 0
    shown = "".join(capsys.readouterr())
    assert "(--rank-normal), or fit with scale=True (an option of 'blast-dask fit')" in shown
    assert "--scale" not in shown
