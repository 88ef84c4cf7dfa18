"""Cutting arrays into Dask blocks, and joining them, without needless copies."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode

from blast_dask.model.linalg import Matrix
from blast_dask.store.layout import even_length


def bounded(lengths: Sequence[int], most: int) -> tuple[int, ...]:
    """These chunk lengths, with the ones above `most` split evenly."""
    pieces = []
    for length in filter(None, lengths):
        step = even_length(length, max(1, most))
        pieces += [min(step, length - start) for start in range(0, length, step)]
    return tuple(pieces)


def side_by_side(arrays: Sequence[Any]) -> Any:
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


def views(values: Matrix, chunks: Any) -> da.Array:
    """Like `from_array`, which would copy and hash all the values."""
    name = f"block-{uuid.uuid4().hex}"
    places = zip(np.ndindex(*map(len, chunks)), da.core.slices_from_chunks(chunks), strict=True)
    graph = {(name, *at): DataNode((name, *at), values[region]) for at, region in places}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))
