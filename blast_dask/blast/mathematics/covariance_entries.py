"""Entries of a fitted covariance or correlation matrix, and their intervals.

Every function takes two sets of genes. It works on all their combinations, or with `paired` on
the first of each, the second of each, and so on.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.sizes import SIZES

_ANALYTIC_TEMPORARIES = 8


class GeneParameters(NamedTuple):
    """This is what is known of some genes, which are on the first axis. Unneeded fields are None.

    Attributes
    ----------
    position
        Equal positions mark an entry of the diagonal.
    shared, specific, noise
        The estimates.
    shared_noise, noise_error
        For analytic intervals: the noise variance that the shared loadings were estimated
        against, and the sampling variance of `noise`.
    specific_noise
        With gaps, a gene's loadings are as unsure as those of a complete gene with more noise.
        That is then its `shared_noise`, and this for its specific loadings.
    shared_draws, specific_draws, noise_draws
        For intervals from draws: (gene, draw, factor), and (gene, draw).
    studies
        To allow for misfit: the variables of some studies, by their path in the fit.
    """

    position: Any
    shared: Any = None
    specific: Any = None
    noise: Any = None
    shared_noise: Any = None
    noise_error: Any = None
    specific_noise: Any = None
    shared_draws: Any = None
    specific_draws: Any = None
    noise_draws: Any = None

    studies: Mapping[str, Any] = MappingProxyType({})

    @property
    def arrays(self) -> list[Any]:
        return [*self[:-1], *self.studies.values()]

    @classmethod
    def of(cls, paths: Sequence[str], *arrays: Any) -> "GeneParameters":
        """Undo `arrays`, given the paths of `studies`."""
        first = len(cls._fields) - 1
        return cls(*arrays[:first])._replace(studies=dict(zip(paths, arrays[first:], strict=True)))

    def take(self, index: Any) -> "GeneParameters":
        return self.of(list(self.studies), *(a if a is None else a[index] for a in self.arrays))


@dataclass(frozen=True)
class Question:
    """Which matrix is wanted, and how its intervals are made.

    Attributes
    ----------
    interval
        "draws", "analytic" or None.
    samples, study_samples
        N and n_s.
    inflation
        ρ and ρ_s; None under the joint calibration.
    second_order
        The shared and the specific rank, if the product of two genes' errors is to count. With
        gaps or many factors it can be most of the variance. The paper leaves it out.
    """

    part: str
    correlation: bool
    interval: str | None
    level: float
    samples: int
    study_samples: int
    inflation: tuple[float, float] | None
    second_order: tuple[int, int] = (0, 0)

    @property
    def has_noise(self) -> bool:
        return self.correlation or self.part == "total"

    def loadings(self, shared: Array, specific: Array) -> Array:
        if self.part == "total":
            return np.concatenate([shared, specific], axis=-1)
        return shared if self.part == "shared" else specific


def estimates(
    question: Question, left: GeneParameters, right: GeneParameters, paired: bool = False
) -> Array:
    """The entries at the point estimates."""
    rows, columns = (estimate_root(question, genes) for genes in (left, right))
    values, same = inner(rows, columns, paired), diagonal(left, right, paired)
    if question.correlation:
        values[same] = _one_or_nan(values[same])
    elif question.has_noise:
        values[same] += left.noise[same[0]]
    return values


def estimate_root(question: Question, genes: GeneParameters) -> Array:
    """Rows whose inner products are the estimates off the diagonal."""
    loadings = question.loadings(genes.shared, genes.specific)
    return _standardized(loadings, genes.noise) if question.correlation else loadings


def bounds(
    question: Question, left: GeneParameters, right: GeneParameters, paired: bool = False
) -> Array:
    """The lower and the upper ends of the intervals, stacked."""
    if question.interval == "draws":
        depth = (left.specific_draws if left.shared_draws is None else left.shared_draws).shape[1]
        return by_tile(partial(_drawn_bounds, question), depth, left, right, paired)
    return by_tile(partial(_analytic_bounds, question), _ANALYTIC_TEMPORARIES, left, right, paired)


@dataclass(frozen=True)
class ModelEntries:
    """This gives the model's own entries, under the names that `MisfitEntries` has."""

    question: Question

    def estimates(self, left: GeneParameters, right: GeneParameters, paired: bool = False) -> Array:
        return estimates(self.question, left, right, paired)

    def bounds(self, left: GeneParameters, right: GeneParameters, paired: bool = False) -> Array:
        return bounds(self.question, left, right, paired)


def by_tile(
    kernel: Callable[[GeneParameters, GeneParameters, bool], Array],
    depth: int,
    left: GeneParameters,
    right: GeneParameters,
    paired: bool,
) -> Array:
    """Join what a kernel stacks for each tile, while it holds `depth` values for each entry."""
    rows, columns = len(left.position), len(right.position)
    entries = max(1, SIZES.covariance_tile_values // depth)
    if paired:
        spans = _spans(rows, entries)
        return np.hstack([kernel(left.take(s), right.take(s), True) for s in spans], dtype=float)
    height, found = min(rows, max(math.isqrt(entries), entries // columns)), None
    for down in _spans(rows, height):
        for across in _spans(columns, entries // height):
            tile = kernel(left.take(down), right.take(across), False)
            found = np.empty((len(tile), rows, columns)) if found is None else found
            found[:, down, across] = tile
    assert found is not None
    return found


def _drawn_bounds(
    question: Question, left: GeneParameters, right: GeneParameters, paired: bool
) -> Array:
    rows, columns = (question.loadings(g.shared_draws, g.specific_draws) for g in (left, right))
    if question.correlation:
        rows = _standardized(rows, left.noise_draws)
        columns = _standardized(columns, right.noise_draws)
    if paired:
        values = np.einsum("jdk,jdk->jd", rows, columns)
    else:
        products = rows.transpose(1, 0, 2) @ np.ascontiguousarray(columns.transpose(1, 2, 0))
        values = np.ascontiguousarray(products.transpose(1, 2, 0))
    same = diagonal(left, right, paired)
    if len(same[0]):
        values[same] = (
            _one_or_nan(values[same])
            if question.correlation
            else _drawn_diagonal(question, left.take(same[0]))
        )
    return _equal_tails(values, question.level)


def _drawn_diagonal(question: Question, genes: GeneParameters) -> Array:
    squares = squared_norms(question.loadings(genes.shared_draws, genes.specific_draws))
    if question.inflation is None:
        # A draw's own noise adds to its squared length, which no other entry suffers from.
        bias = squares.mean(1) - squared_norms(question.loadings(genes.shared, genes.specific))
        squares = np.maximum(squares - bias[:, None], 0)
    return squares + genes.noise_draws if question.has_noise else squares


def _equal_tails(values: Array, level: float) -> Array:
    """What `np.quantile` gives along the last axis. A vectorised sort is several times faster."""
    values.sort()
    last = values.shape[-1] - 1
    ends = []
    for place in (last * (1 - level) / 2, last * (1 + level) / 2):
        below, above = values[..., math.floor(place)], values[..., math.ceil(place)]
        ends.append(below + (above - below) * (place % 1))
    return np.stack(ends)


def _analytic_bounds(
    question: Question, left: GeneParameters, right: GeneParameters, paired: bool
) -> Array:
    estimate, same = estimates(question, left, right, paired), diagonal(left, right, paired)
    variance = _sampling_variance(question, left, right, paired, estimate)
    reach = ndtri((1 + question.level) / 2) * np.sqrt(np.maximum(variance, 0))
    if question.correlation:
        # On Fisher's scale, where the error is nearer normal and the ends stay within ±1.
        inside = np.clip(estimate, -1 + 1e-15, 1 - 1e-15)
        centre, reach = np.arctanh(inside), reach / (1 - inside**2)
        lower, upper = np.tanh(centre - reach), np.tanh(centre + reach)
        lower[same] = upper[same] = estimate[same]
        return np.stack([lower, upper])
    lower = estimate - reach
    lower[same] = np.maximum(lower[same], 0)
    return np.stack([lower, estimate + reach])


def _sampling_variance(
    question: Question, left: GeneParameters, right: GeneParameters, paired: bool, estimate: Array
) -> Array:
    """The paper's Theorem 3 under the joint calibration, and otherwise its Theorem 4.

    Both are differences of what the variance would be for a sample covariance matrix, whose 2 by
    2 block for a pair of genes is written (left variance, right variance, covariance). The
    errors of the shared part, the specific part and the noise are uncorrelated.
    """
    same, down = diagonal(left, right, paired), slice(None) if paired else np.s_[:, None]
    left_unit, right_unit = (part_variance(question, genes) for genes in (left, right))
    left_unit = left_unit[down]

    def low_rank(rows: Array, columns: Array) -> list[Array]:
        between = inner(rows, columns, paired) / np.sqrt(left_unit * right_unit)
        return [squared_norms(rows)[down] / left_unit, squared_norms(columns) / right_unit, between]

    def noise(rows: Array, columns: Array) -> list[Array]:
        between = np.zeros_like(estimate)
        between[same] = rows[same[0]]
        return [rows[down] / left_unit, columns / right_unit, between]

    def wishart(*blocks: list[Array]) -> Any:
        x, y, c = (sum(terms) for terms in zip(*blocks, strict=True))
        if not question.correlation:
            return x * y + c**2
        return x * y + c**2 + estimate * (estimate * ((x**2 + y**2) / 2 + c**2) - 2 * c * (x + y))

    def of_part(which: int, own: list[Array], errors: list[Array], *beside: list[Array]) -> Any:
        rank, size = question.second_order[which], (question.samples, question.study_samples)[which]
        product = wishart(errors) * rank / size if rank else 0
        if question.inflation is None:
            return wishart(own, errors, *beside) - wishart(errors, *beside) + product
        mixed = wishart(own, errors) - wishart(own) - wishart(errors)
        square = question.inflation[which] ** 2
        return square * (mixed + square * product)

    shared, variance = low_rank(left.shared, right.shared), np.zeros_like(estimate)
    if question.part != "specific":
        errors = noise(left.shared_noise, right.shared_noise)
        variance += of_part(0, shared, errors) / question.samples
    if question.part != "shared":
        own = low_rank(left.specific, right.specific)
        errors = noise(
            *(g.noise if g.specific_noise is None else g.specific_noise for g in (left, right))
        )
        variance += of_part(1, own, errors, shared) / question.study_samples
    if question.correlation:
        relative = left.noise_error[down] / left_unit**2 + right.noise_error / right_unit**2
        variance += estimate**2 / 4 * relative
    elif question.has_noise:
        variance[same] += left.noise_error[same[0]]
    return variance


def part_variance(question: Question, genes: GeneParameters) -> Array:
    """The variance that each gene is measured against."""
    if not question.correlation:
        return np.ones(len(genes.position))
    return _variance(question.loadings(genes.shared, genes.specific), genes.noise)


def _variance(loadings: Array, noise: Array) -> Array:
    variance = squared_norms(loadings) + noise
    return np.where(variance == 0, 1, variance)


def _standardized(loadings: Array, noise: Array) -> Array:
    return np.asarray(loadings / np.sqrt(_variance(loadings, noise))[..., None])


def _one_or_nan(values: Array) -> Array:
    """The diagonal of a correlation matrix, which is unknown for a gene that was not measured."""
    return np.where(np.isnan(values), np.nan, 1)


def inner(rows: Array, columns: Array, paired: bool) -> Array:
    return np.asarray(np.einsum("jk,jk->j", rows, columns) if paired else rows @ columns.T)


def diagonal(left: GeneParameters, right: GeneParameters, paired: bool) -> tuple[Array, ...]:
    """The index of the entries where a gene meets itself."""
    return np.nonzero((left.position if paired else left.position[:, None]) == right.position)


def _spans(count: int, length: int) -> list[slice]:
    return [slice(start, start + length) for start in range(0, count, length)]
