"""What the compiled loops gain over their NumPy versions, and unpacking in tasks over h5py's."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import blast_dask as bd
from benchmarks.donors import ACTIVE, write_h5ad, write_studies
from benchmarks.harness import Bench, Result, ratio
from blast_dask.model.normals import is_compiled


def loops(bench: Bench) -> Iterator[Result]:
    import anndata

    if not is_compiled():
        raise SystemExit("The compiled loops are missing. Install again, with a C compiler.")

    def gain(name: str, run: Callable[[], object], place: str, plain: object = None) -> Result:
        def without() -> None:
            with patch(f"blast_dask.{place}", plain):
                run()

        seconds = bench.medians(without=without, usual=run)
        return ratio(f"loops, {name}", seconds, "without", "usual", None)

    def prepare(path: Path) -> None:
        bd.prepare(path, bench.output, group_by="donor", counts=True, top_genes=ACTIVE)

    with bench.data(samples=500, genes=5000) as studies:
        yield gain("draws", partial(bench.fit, studies, draws=2000), "model.normals.compiled")
    path, packed = write_h5ad(bench.folder / "cells.h5ad", 4, 10_000), bench.folder / "gzip.h5ad"
    yield gain("counts", partial(prepare, path), "inputs.matrices.sparse_rows.compiled")
    cells = write_studies(bench.folder / "cells", 4, 50_000)
    for name, run in (("fit", partial(bd.fit, draws=0)), ("programs", bd.programs)):
        with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
            found = gain(
                f"zeros, {name}", partial(run, cells, bench.output), "model.centred.compiled"
            )
        yield found
    anndata.read_h5ad(path).write_h5ad(packed, compression="gzip")
    by_h5py = ("inputs.matrices.stored.read_vector", lambda dataset, span: dataset[span])
    yield gain("gzip", partial(prepare, packed), *by_h5py)
