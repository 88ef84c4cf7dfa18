"""Random numbers that belong to a gene's position, whatever block or task it falls in."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blast_dask.model.linalg import Matrix

GENES_PER_STREAM = 64


class Purpose(IntEnum):
    """Keeps the streams of one seed apart. A changed value would change every result."""

    GENES = 0
    JOINT = 1
    SOLVER = 2
    PAIRS = 3
    HELD_OUT = 4
    TRUE_LOADINGS = 5
    TRUE_SCORES = 6
    TRUE_NOISE = 7


def generator(seed: int, purpose: Purpose, *place: int) -> np.random.Generator:
    """An independent generator for each seed, purpose and place."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *place))
    return np.random.Generator(np.random.SFC64(sequence))


class GeneStreams:
    """Random numbers for some genes, with genes on the last axis.

    Each run of 64 positions has a generator that always serves all 64. So a gene gets the same
    numbers whether it is drawn alone or with all others.
    """

    def __init__(self, seed: int, positions: Matrix) -> None:
        self._genes = len(positions)
        self._runs: list[tuple[np.random.Generator, Any, Any]] = []
        runs, offsets = np.divmod(positions, GENES_PER_STREAM)
        order = np.argsort(runs, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1):
            stream = generator(seed, Purpose.GENES, int(runs[members[0]]))
            self._runs.append((stream, _as_slice(members), _as_slice(offsets[members])))

    def normal(self, *shape: int) -> Matrix:
        """Standard normals in float32."""
        return self._fill(shape, np.float32, lambda g, out: g.standard_normal(None, "f", out))

    def chi_square(self, dof: float, *shape: int) -> Matrix:
        # In float64: the float32 sampler loses accuracy at a million degrees of freedom.
        return 2 * self._fill(shape, float, lambda g, out: g.standard_gamma(dof / 2, out=out))

    def _fill(self, shape: tuple[int, ...], dtype: DTypeLike, draw: Callable[..., Any]) -> Matrix:
        values = np.empty((*shape, self._genes), dtype)
        whole_run = np.empty((*shape, GENES_PER_STREAM), dtype)
        for stream, members, offsets in self._runs:
            draw(stream, whole_run)
            values[..., members] = whole_run[..., offsets]
        return values


def _as_slice(indices: Matrix) -> Any:
    """Slices copy much faster than index arrays."""
    is_range = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_range else indices
