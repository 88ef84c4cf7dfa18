"""Random numbers that belong to a gene's position, whatever block or task it falls in."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import gammaincinv

from blast_dask.linalg.dense import Array, as_slice
from blast_dask.randomness.normals import add_around, fill_normals, is_compiled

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
    BOOTSTRAP = 8
    HALVES = 9


def generator(seed: int, purpose: Purpose, *place: int) -> np.random.Generator:
    """An independent generator for each seed, purpose and place."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *place))
    return np.random.Generator(np.random.SFC64(sequence))


class GeneStreams:
    """Random numbers for some genes, with genes on the last axis.

    Each run of 64 positions has a generator that always serves all 64. So a gene gets the same
    numbers whether it is drawn alone or with all others.
    """

    def __init__(self, seed: int, positions: Array, *place: int) -> None:
        self._seed, self._positions, self._genes = seed, positions, len(positions)
        self._runs: list[tuple[np.random.Generator, Any, Any]] = []
        runs, offsets = np.divmod(positions, GENES_PER_STREAM)
        self._has_whole_runs = bool(
            self._genes == GENES_PER_STREAM * len(set(runs.tolist()))
            and (np.diff(positions) > 0).all()
        )
        order = np.argsort(runs, kind="stable")
        for members in filter(len, np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)):
            stream = generator(seed, Purpose.GENES, int(runs[members[0]]), *place)
            self._runs.append((stream, as_slice(members), as_slice(offsets[members])))

    def branch(self, number: int, genes: Array) -> "GeneStreams":
        """Further streams for some of these genes, which need not be drawn from for the others."""
        return GeneStreams(self._seed, self._positions[genes], number)

    def normal_by_gene(self, *shape: int) -> Array:
        """Standard normals in float32, with genes on the first axis."""
        values = np.empty((self._genes, *shape), np.float32)
        whole_run = np.empty((GENES_PER_STREAM, *shape), np.float32)
        for stream, members, offsets in self._runs:
            values[members] = fill_normals(stream, whole_run)[offsets]
        return values

    def chi_square_by_gene(self, dof: Array, *shape: int) -> Array:
        """Draw chi-squares with each gene's own degrees of freedom.

        NumPy's sampler would use up more or fewer numbers, depending on the other genes. This is
        one trial of Marsaglia and Tsang's, and the few that it rejects come from the quantiles.
        """
        normal = self.normal(*shape).astype(float)
        uniform = self._fill(shape, float, lambda g, out: g.random(out=out))
        offset = np.maximum(dof / 2, 1) - 1 / 3
        root = np.maximum(1 + normal / np.sqrt(9 * offset), 1e-100)
        cube = root * root * root
        chance = np.exp(normal * normal / 2 + offset * (1 - cube + 3 * np.log(root))) * (dof >= 2)
        values, rejected = offset * cube, np.nonzero(uniform >= chance)
        again = (uniform[rejected] - chance[rejected]) / (1 - chance[rejected])
        values[rejected] = gammaincinv(dof[rejected[-1]] / 2, again)
        return 2 * values

    def normal(self, *shape: int) -> Array:
        """Standard normals in float32."""
        return self._fill(shape, np.float32, fill_normals)

    def normal_around(self, means: Array, deviations: Array, onto: Array | None = None) -> Array:
        """(draw, factor, gene), from `means` (gene, factor) and `deviations` (draw, gene).

        They are added in place to `onto`, if it is given.
        """
        shape, means = (len(deviations), means.shape[1]), np.ascontiguousarray(means.T, np.float32)
        suits_loop = self._has_whole_runs and deviations.dtype == np.float32 and means.size > 0
        if not (suits_loop and is_compiled()):
            values = self.normal(*shape)
            values *= deviations[:, None, :]
            values += means
            return values if onto is None else np.add(onto, values, out=onto)
        values = np.zeros((*shape, self._genes), np.float32) if onto is None else onto
        add_around([stream for stream, _, _ in self._runs], means, deviations, values)
        return values

    def chi_square(self, dof: float, *shape: int) -> Array:
        # In float64: the float32 sampler loses accuracy at a million degrees of freedom.
        return 2 * self._fill(shape, float, lambda g, out: g.standard_gamma(dof / 2, out=out))

    def _fill(self, shape: tuple[int, ...], dtype: DTypeLike, draw: Callable[..., Any]) -> Array:
        values = np.empty((*shape, self._genes), dtype)
        whole_run = np.empty((*shape, GENES_PER_STREAM), dtype)
        for stream, members, offsets in self._runs:
            draw(stream, whole_run)
            values[..., members] = whole_run[..., offsets]
        return values
