"""The axes of all cells' whitened counts. A sample gives the start, but can miss a rare type.

For recurrence, each of two halves of the cells has axes too. They are found from starts of their
own, in the same sweeps. A *part* is all cells, which come first, or one of those halves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.batches import find_batch_factors
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import (
    Shape,
    Whitening,
    gram_times,
    renewed_noise,
    rescaled,
    whiten_sample,
)
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.survey import Sample, Survey, draw_sample
from blast_dask.linalg.dense import Array, orthonormal
from blast_dask.linalg.krylov import Eigenpairs, Krylov, Search, Step, converge
from blast_dask.linalg.sparse import column_moments, scaled_columns, times, transposed_times
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES

MOST_SWEEPS = 6
# The search ends once no eigenvalue that matters has risen by more than this share in a sweep.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Scaling:
    """This turns counts into X / s: the variable genes, over batch factors and noise levels."""

    columns: Array
    batch_factors: Array
    noise: Array

    def __call__(self, counts: csr_array, batches: Array) -> csr_array:
        present, own = np.unique(batches, return_inverse=True)
        scales = 1 / (self.batch_factors[present] * self.noise)
        return scaled_columns(counts, self.columns, scales, own)


@dataclass(frozen=True)
class Problem:
    """`count` programs, or all up to `most`, are sought in these cells."""

    cells: Cells
    survey: Survey
    batches: Array
    most: int
    count: int | None
    seed: int
    has_halves: bool

    @cached_property
    def halves(self) -> Array:
        """Give each cell its half, 1 or 2. It is negative if the half has enough without it."""
        lots = 2 * self.survey.lots(generator(self.seed, Purpose.HALVES))
        halves = np.where(lots < 1, np.int8(1), np.int8(2)) * (self.survey.depths > 0)
        return np.where(lots % 1 < 2 * SIZES.samples_in_a_half / self.survey.cells, halves, -halves)

    @cached_property
    def shapes(self) -> list[Shape]:
        """There is one for each part. Cells that are too few to be halved have no halves."""
        genes = len(self.survey.columns)
        sizes = [self.survey.cells, *(int(np.count_nonzero(self.halves == h)) for h in (1, 2))]
        shapes = [Shape(n, genes, min(self.most, self.survey.most_programs(n))) for n in sizes]
        return shapes if self.has_halves and min(s.most for s in shapes) > 1 else shapes[:1]


@dataclass(frozen=True)
class Start:
    """`blocks` has orthonormal columns over genes, for each half."""

    batch_factors: Array
    whitening: Whitening
    blocks: list[Array]


@dataclass(frozen=True)
class Axes:
    """This holds Z, as its scaling and its cells' squared weights, and each part's Z'Z so far."""

    scaling: Scaling
    weights: Array
    spaces: list[Krylov]


def in_parts(scaled: csr_array, halves: Array) -> Iterator[tuple[csr_array, Array | slice]]:
    """Yield each part's cells of a slab, and which rows they are."""
    yield scaled, slice(None)
    for half in count(1):
        rows = np.flatnonzero(halves == half)
        yield scaled[rows], rows


def find_axes(problem: Problem) -> Axes:
    """Sweep once for each block of a Krylov space, until the axes that are sought have settled."""
    cells, (shape, *of_halves) = problem.cells, problem.shapes
    checkpoints = cells.sweeper.checkpoints
    axes = checkpoints.remember("axes 1", partial(_first, problem))
    begun = Search(axes.spaces[0], steps=[Step(False)]), axes.spaces[1:]
    search, halves = checkpoints.load("axes") or begun

    def product(sweep: int, block: Array) -> Array:
        pairs = zip(halves, of_halves, strict=True)
        blocks = [half.next_block(own.width, np.random.default_rng(sweep)) for half, own in pairs]
        kernel = partial(_multiplied, axes.scaling, [b.T.astype("f4") for b in (block, *blocks)])
        beside = problem.batches, problem.halves, axes.weights
        whole, *products = cells.total(f"Axes ({sweep})", kernel, *beside)
        for at, (own, found) in enumerate(zip(blocks, products, strict=True)):
            if len(own):
                halves[at] = halves[at].extended(own, found.T, of_halves[at].width)
        return np.asarray(whole.T)

    def judge(earlier: Search, space: Krylov) -> Step:
        before, found = (each.estimates(shape.width) for each in (earlier.space, space))
        return Step(_has_settled(before.values, found, shape, problem.count))

    def save(found: Search) -> None:
        checkpoints.save("axes", (found, halves))

    search = converge(search, product, shape.width, MOST_SWEEPS, judge, save=save)
    return replace(axes, spaces=[search.space, *halves])


def _has_settled(before: Array, found: Eigenpairs, shape: Shape, count: int | None) -> bool:
    values = found.values[: len(before)]
    rises, kept = values - before[: len(values)], count or len(shape.above_noise(found).values)
    may_emerge = count is None and kept < shape.most
    may_emerge = may_emerge and bool((values + rises)[kept:].max(initial=0) > shape.edge)
    return not may_emerge and bool((rises <= _TOLERANCE * values)[:kept].all())


def _start(problem: Problem) -> Start:
    """Whiten a sample of the cells, and each half's share of it, in a task each."""
    cells, survey, batches = problem.cells, problem.survey, problem.batches
    sample = draw_sample(cells, survey, batches, generator(problem.seed, Purpose.SOLVER, 0))
    factors = find_batch_factors(cells, sample, np.bincount(batches, survey.depths))
    halves = np.abs(problem.halves[sample.rows])
    jobs = [(part, shape.most) for part, shape in enumerate(problem.shapes)]
    given = sample, halves, factors, survey.shares
    # Dask starts the last task first, and the whole takes longest.
    whole, *others = cells.sweeper.executor.map("Noise levels", _whitened, jobs[::-1], given)[::-1]
    blocks = [orthonormal([own.axes * (own.noise / whole.noise)[:, None]]) for own in others]
    return Start(factors, whole, blocks)


def _whitened(given: tuple[Sample, Array, Array, Array], part: int, most: int) -> Whitening:
    sample, halves, factors, shares = given
    counts, rows = sample.counts(factors), np.flatnonzero(halves == part)
    if part == 0:
        return whiten_sample(counts, sample.depths, shares, most)
    return whiten_sample(counts[rows], sample.depths[rows], shares, most)


def _first(problem: Problem) -> Axes:
    """The first sweep also weighs every cell, and measures each gene's noise again."""
    cells, survey, shape = problem.cells, problem.survey, problem.shapes[0]
    start = cells.sweeper.checkpoints.remember("start", partial(_start, problem))
    whitening = start.whitening
    scaling = Scaling(survey.columns, start.batch_factors, whitening.noise)
    kernel = partial(_weighed, scaling, whitening, start.blocks)
    beside = problem.batches, problem.halves, survey.depths
    (products, squares), weights = cells.total_and_rows("Axes (1)", kernel, *beside)
    pairs = zip([whitening.axes, *start.blocks], products, strict=True)
    spaces = [Krylov.empty(shape.genes).extended(block.T, found.T) for block, found in pairs]
    signal = shape.above_noise(spaces[0].estimates(whitening.count))
    noise = renewed_noise(whitening.noise, whitening.least_noise, squares, signal, shape)
    spaces = [rescaled(space, whitening.noise / noise) for space in spaces]
    return Axes(replace(scaling, noise=noise), np.concatenate(weights), spaces)


def _weighed(
    scaling: Scaling,
    whitening: Whitening,
    blocks: Sequence[Array],
    counts: csr_array,
    batches: Array,
    halves: Array,
    depths: Array,
) -> tuple[tuple[list[Array], Array], Array]:
    parts = in_parts(scaling(counts, batches), halves)
    scaled, _ = next(parts)
    scores = times(scaled, whitening.axes)
    weights = whitening.cell_weights(scaled, scores, depths).astype(np.float32)
    products = [transposed_times(scaled, scores * weights[:, None]).astype(float)]
    products += _products(blocks, parts, weights)
    return (products, column_moments(scaled, weights).squares), weights


def _multiplied(
    scaling: Scaling,
    blocks: Sequence[Array],
    counts: csr_array,
    batches: Array,
    halves: Array,
    weights: Array,
) -> list[Array]:
    return _products(blocks, in_parts(scaling(counts, batches), halves), weights)


def _products(
    blocks: Sequence[Array], parts: Iterator[tuple[csr_array, Array | slice]], weights: Array
) -> list[Array]:
    pairs = zip(blocks, parts, strict=False)
    return [gram_times(scaled, weights[rows], block) for block, (scaled, rows) in pairs]
