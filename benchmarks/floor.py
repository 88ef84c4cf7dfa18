"""The floor: the least that any such fit must do, in a plain threaded loop without Dask."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from threadpoolctl import threadpool_limits

READS, COLUMNS = 5, 40
_NORMALS_PER_FILE = 2**20


def run_floor(
    studies: Path, normals: int, output: Path, threads: int = 2, raw: bool = False
) -> None:
    """Read every chunk five times and multiply it by 40 columns and back; draw and write normals.

    Chunks are read through Zarr, or if `raw` straight from their files, which is harder to match.
    """
    group = zarr.open_group(studies, mode="r")
    arrays: list[Any] = [group[f"{name}/expression"] for name in group.attrs["studies"]]
    chunks = [(array, index) for array in arrays for index in np.ndindex(array.cdata_shape)]
    longest = max(array.chunks[1] for array in arrays)
    basis = np.random.default_rng(0).standard_normal((longest, COLUMNS), np.float32)

    def multiply(array: Any, index: tuple[int, int]) -> None:
        if raw:
            file = studies / array.path / array.metadata.encode_chunk_key(index)
            block = np.fromfile(file, np.float32, np.prod(array.chunks)).reshape(array.chunks)
            # The last chunk of an array is padded.
            block = block[
                : array.shape[0] - index[0] * array.chunks[0],
                : array.shape[1] - index[1] * array.chunks[1],
            ]
        else:
            block = array.blocks[index]
        block.T @ (block @ basis[: block.shape[1]])

    def draw(start: int) -> None:
        count = min(_NORMALS_PER_FILE, normals - start)
        np.random.default_rng(start).standard_normal(count, np.float32).tofile(output / str(start))

    output.mkdir(exist_ok=True)
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for _ in range(READS):
            list(pool.map(multiply, *zip(*chunks, strict=True)))
        list(pool.map(draw, range(0, normals, _NORMALS_PER_FILE)))


def normals_in(draws: int, genes: int, studies: int) -> int:
    """The values in the draws of a fit with ranks 10 and 5."""
    return draws * genes * (10 + 5 * studies + 1)
