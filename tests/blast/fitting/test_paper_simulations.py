"""The script that reproduces the paper's tables, in a tiny configuration."""

import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[3] / "examples" / "paper_simulations.py"


def tables_of(arguments, capsys):
    """The first number of each cell, by row and column."""
    runpy.run_path(str(SCRIPT))["main"](arguments.split())
    found = {}
    for line in capsys.readouterr().out.splitlines():
        if line.startswith("|") and "---" not in line:
            name, *cells = (cell.strip() for cell in line.split("|")[1:-1])
            if not name:
                columns = cells
                continue
            row = {c: float(x.split()[0]) for c, x in zip(columns, cells, strict=True) if x}
            found[name] = found.get(name, {}) | row
    return found


def test_the_small_design_comes_out_near_the_published_figures(capsys):
    found = tables_of("--designs small --methods mean --replicates 3 --draws 200", capsys)
    assert len(found["published"]) == 6
    for column, published in found["published"].items():
        tolerance = {"abs": 4} if "cover" in column else {"rel": 0.06}
        assert found["mean"][column] == pytest.approx(published, **tolerance), column
    assert found["mean"]["ranks right"] == 100


def test_joint_calibration_covers_strong_pairs_where_one_factor_does_not(capsys):
    found = tables_of("--designs strong --methods mean default --replicates 1 --draws 200", capsys)
    for column in ("strong pairs ΛΛ'", "strong pairs ΓΓ'"):
        assert found["mean"][column] < 85 < found["default"][column]
