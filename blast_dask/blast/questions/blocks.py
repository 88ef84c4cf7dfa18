"""Cutting arrays into Dask blocks, and joining them, without needless copies."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode

from blast_dask.linalg.dense import Array
from blast_dask.store.fits import gene_positions
from blast_dask.store.layout import even_length


def bounded(lengths: Sequence[int], most: int) -> tuple[int, ...]:
    """These chunk lengths, with the ones above `most` split evenly."""
    pieces = []
    for length in filter(None, lengths):
        step = even_length(length, max(1, most))
        pieces += [min(step, length - start) for start in range(0, length, step)]
    return tuple(pieces)


def joined_columns(arrays: Sequence[Any]) -> Any:
    arrays = [array for array in arrays if array.shape[1]] or arrays[:1]
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        return np.hstack(arrays)
    rows = lazy[-1].chunks[0]
    alike = [
        a.rechunk((rows, -1)) if isinstance(a, da.Array) else views(a, (rows, a.shape[1:]))
        for a in arrays
    ]
    return da.concatenate(alike, axis=1).rechunk({1: -1})


def views(values: Array, chunks: Any) -> da.Array:
    """Like `from_array`, which would copy and hash all the values."""
    name = f"block-{uuid.uuid4().hex}"
    places = zip(np.ndindex(*map(len, chunks)), da.core.slices_from_chunks(chunks), strict=True)
    graph = {(name, *at): DataNode((name, *at), values[region]) for at, region in places}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))


def gene_index(fit: xr.DataTree, genes: Any) -> Any:
    """Positions, as a slice if they can be: Dask slices without a shuffle."""
    if genes is None or (
        isinstance(genes, xr.DataArray) and np.array_equal(genes.to_numpy(), fit["gene"].to_numpy())
    ):
        return slice(None)
    positions = gene_positions(fit, genes)
    is_range = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_range else positions


def read_genes(fit: xr.DataTree, paths: Sequence[str], index: Any = slice(None)) -> dict[str, Any]:
    """These variables of the genes at these positions, genes first. They are lazy if the fit is."""
    return {path: fit[path].variable.transpose("gene", ...).data[index] for path in paths}
