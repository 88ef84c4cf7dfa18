"""One large text table, prepared on one core and on two."""

from collections.abc import Iterator
from functools import partial

import dask

import blast_dask as bd
from benchmarks.harness import Bench, Result, ratio
from benchmarks.prepare_memory import write_text


def text(bench: Bench) -> Iterator[Result]:
    """2 GB: a quarter of a million genes in rows, by 1,000 samples."""
    path = bench.folder / "table.tsv"
    write_text(path, 1)

    def prepare(threads: int) -> None:
        with dask.config.set(scheduler="threads", num_workers=threads):
            bd.prepare(path, bench.output)

    seconds = bench.medians(one_core=partial(prepare, 1), two_cores=partial(prepare, 2))
    path.unlink()
    yield ratio("text", seconds, "one_core", "two_cores", 1.6, at_least=True)
