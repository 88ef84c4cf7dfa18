"""cNMF on counts in memory, as its tutorial runs it."""

import contextlib
import io
import shutil
import time
import warnings
from pathlib import Path

import numpy as np
from anndata import AnnData
from threadpoolctl import threadpool_limits

from benchmarks.cell_measures import Found

STARTS = 20


def by_cnmf(data: AnnData, count: int, folder: Path) -> Found:
    """On one thread, since idle BLAS threads would count against it."""
    from cnmf import cNMF

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    data[:, np.ravel(data.X.sum(axis=0)) > 0].copy().write_h5ad(folder / "counts.h5ad")
    run, started = cNMF(output_dir=str(folder), name="run"), time.process_time()
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        run.prepare(str(folder / "counts.h5ad"), components=[count], n_iter=STARTS, seed=14)
        run.factorize()
        run.combine()
        run.consensus(count, density_threshold=0.5, show_clustering=False)
        usages, scores, _, _ = run.load_results(count, density_threshold=0.5)
    seconds = time.process_time() - started
    loadings = scores.reindex(data.var_names).fillna(0)
    return Found(usages.to_numpy(), loadings.to_numpy(), seconds)
