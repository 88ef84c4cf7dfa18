"""Time and peak memory of `blast-dask prepare` on a large .h5ad file and a large text table.

    python benchmarks/prepare_memory.py SCRATCH [--scale 0.1 1] [--cases csr csc text] [-- OPTIONS]

At scale 1 the inputs are a sparse .h5ad of 500,000 cells by 20,000 genes (5% non-zero, four
interleaved batches) and a 2 GB table with genes in rows. They need about 20 GB in SCRATCH.
OPTIONS go to the command, for example `-- --workers 2`. Linux and macOS only.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

GENES, DENSITY, BATCHES = 20_000, 0.05, 4
CELLS, TEXT_BYTES, TEXT_SAMPLES = 500_000, 2e9, 1_000
_BLOCK = 1_000


def write_h5ad(path: Path, scale: float, by_gene: bool = False) -> None:
    import h5py
    import numpy as np
    import pandas as pd
    from anndata.io import write_elem
    from scipy import sparse

    rng, cells = np.random.default_rng(0), round(CELLS * scale / _BLOCK) * _BLOCK
    batch = pd.Categorical(rng.integers(BATCHES, size=cells).astype(str))
    obs = pd.DataFrame({"batch": batch}, [f"cell{i}" for i in range(cells)])
    # One pattern of non-zeros, with new counts for each block, keeps this quick.
    if by_gene:
        # Each cell has one gene of every twenty, so that none is empty.
        period = round(1 / DENSITY)
        pattern = sparse.csr_array(np.arange(period)[:, None] == rng.integers(period, size=cells))
    else:
        pattern = sparse.csr_array(rng.random((_BLOCK, GENES), np.float32) < DENSITY)
    blocks, stored = (GENES if by_gene else cells) // pattern.shape[0], pattern.nnz
    encoding = "csc_matrix" if by_gene else "csr_matrix"
    with h5py.File(path, "w") as file:
        write_elem(file, "obs", obs)
        write_elem(file, "var", pd.DataFrame(index=[f"gene{j}" for j in range(GENES)]))
        matrix = file.create_group("X")
        matrix.attrs.update({"encoding-type": encoding, "shape": (cells, GENES)})
        matrix["indptr"] = np.append(0, np.cumsum(np.tile(np.diff(pattern.indptr), blocks)))
        data = matrix.create_dataset("data", (blocks * stored,), np.float32)
        indices = matrix.create_dataset("indices", (blocks * stored,), np.int32)
        for start in range(0, blocks * stored, stored):
            data[start : start + stored] = rng.geometric(0.5, stored).astype(np.float32)
            indices[start : start + stored] = pattern.indices


def write_text(path: Path, scale: float) -> None:
    import numpy as np

    values = np.random.default_rng(0).normal(8, 2, (_BLOCK, TEXT_SAMPLES))
    rows = ["\t".join(f"{value:.5f}" for value in row) for row in values]
    with path.open("w") as file:
        size, gene = file.write("\t".join(["gene", *(f"s{i}" for i in range(TEXT_SAMPLES))])), 0
        while size < TEXT_BYTES * scale:
            size += file.write(f"\ncg{gene:08d}\t{rows[gene % _BLOCK]}")
            gene += 1


EVERY_GENE = ["--counts", "--top-fraction", "1", "--group-by", "batch"]
CASES = {
    "csr": (write_h5ad, "cells.h5ad", EVERY_GENE),
    "csc": (partial(write_h5ad, by_gene=True), "cells.h5ad", EVERY_GENE),
    "text": (write_text, "table.tsv", []),
}


def measure(arguments: list[str]) -> tuple[float, float, int]:
    """Run the command; return seconds, CPU seconds, and the peak bytes of its largest process."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "blast_dask", "prepare", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"prepare failed with status {process.returncode}")
    # The kernel's own high-water mark, over the process and the workers that it waited for.
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--scale", type=float, nargs="+", default=[0.1, 1.0])
    parser.add_argument("--cases", choices=CASES, nargs="+", default=list(CASES))
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    args, passed_on = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    print("case  scale  input GB  seconds  CPU seconds  peak MB")
    for case in args.cases:
        write, name, options = CASES[case]
        for scale in args.scale:
            folder = args.scratch / f"prepare-{case}-{scale:g}"
            folder.mkdir(parents=True)
            try:
                # Elsewhere, since a child's peak starts from the size of its parent.
                with ProcessPoolExecutor(1) as pool:
                    pool.submit(write, folder / name, scale).result()
                paths = [str(folder / name), "-o", str(folder / "studies.zarr")]
                seconds, busy, peak = measure([*paths, *options, *passed_on])
                size = (folder / name).stat().st_size / 1e9
                row = f"{case:4}  {scale:5g}  {size:8.2f}  {seconds:7.1f}  {busy:11.1f}"
                print(f"{row}  {peak / 1e6:7.0f}", flush=True)
            finally:
                shutil.rmtree(folder)


if __name__ == "__main__":
    main()
