"""What each piece of tuned code gains on a whole command, at its defaults."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.donors import ACTIVE, write_h5ad
from benchmarks.harness import Bench, Result, ratio
from blast_dask.randomness.normals import is_compiled


def loops(bench: Bench) -> Iterator[Result]:
    if not is_compiled():
        raise SystemExit("The compiled loops are missing. Install again, with a C compiler.")

    def gain(name: str, module: str, *words: object) -> Result:
        run = partial(_command, [*words, "-o", bench.output])
        without = f"import blast_dask.{module} as loops; loops.compiled = None"
        seconds = bench.medians(without=partial(run, without), usual=partial(run, "pass"))
        return ratio(f"loops, {name}", seconds, "without", "usual", 1.25, at_least=True)

    with bench.data(samples=200, genes=60_000) as studies:
        yield gain("normal draws", "randomness.normals", "fit", studies)
    path, cells = write_h5ad(bench.folder / "cells.h5ad", 4, 25_000), bench.folder / "cells"
    _command(["prepare", path, "--group-by=donor", f"--top-genes={ACTIVE}", "-o", cells], "pass")
    yield gain("tables of logs", "linalg.sparse_rows", "fit", cells)
    yield gain("sparse products", "linalg.sparse", "programs", cells)


def _command(words: list[object | Path], first: str) -> None:
    program = f"{first}; import sys; from blast_dask.cli import main; sys.exit(main())"
    subprocess.run(
        [sys.executable, "-c", program, *map(str, words)], check=True, capture_output=True
    )
