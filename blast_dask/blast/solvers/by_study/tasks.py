"""What a task does with one study. Vectors over genes or samples are rows."""

from dataclasses import dataclass, replace

import numpy as np

from blast_dask.blast.mathematics.projection_averaging import limited
from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.blast.solvers.interface import is_too_coarse
from blast_dask.engine.sweeps.by_study import StudySlabs
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.linalg.dense import Array, Overflow, orthonormal, squared_norms
from blast_dask.linalg.standardize import Moments
from blast_dask.linalg.truncated_svd import TruncatedSvd
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.statistics.jic import jic_curve, jic_sums

_FIRST_GUESS = 12
_FEWEST_STEPS = 3
_SMALLEST_SINGLE_RESIDUAL = 1e-3
_OWN, _SPECIFIC = range(2)


@dataclass(frozen=True)
class Precision:
    """A study's vectors are improved until their angle from the true ones is below `tolerance`."""

    tolerance: float
    steps: int
    seed: int

    def random(self, stage: int, study: int) -> np.random.Generator:
        return generator(self.seed, Purpose.SOLVER, 0, study, stage)


@dataclass(frozen=True)
class StudySvd:
    """A study's own SVD, as far as its total rank.

    Attributes
    ----------
    limit, curve
        The largest rank searched, and JIC up to there.
    directions
        The right singular vectors, in the type that the study needs; fewer if its rank is less.
    error
        Their angle from the true ones; infinite if the rank is still in doubt.
    """

    limit: int
    curve: Array
    directions: Array
    error: float


@dataclass(frozen=True)
class Specific:
    """By study: its specific scores, of unit length, and their error. Then a `shared_product`."""

    scores: dict[str, Array]
    errors: dict[str, float]
    product: Array


@dataclass(frozen=True)
class Projected:
    """A study's shared scores, unscaled. If asked for, both kinds of scores times its data."""

    shared: Array
    products: Array | None
    moments: Moments | None


def own_svd(
    reading: Reading, rule: RankRule, precision: Precision, total: int | None, study: StudySlabs
) -> StudySvd:
    """Find a study's leading singular vectors. With a `total` rank of None, JIC finds that too."""
    if reading.dtype == "float32":
        try:
            if found := _own_svd(reading, rule, precision, total, study):
                return found
        except Overflow:
            pass
    found = _own_svd(replace(reading, dtype="float64"), rule, precision, total, study)
    assert found is not None
    return found


def _own_svd(
    reading: Reading, rule: RankRule, precision: Precision, given: int | None, study: StudySlabs
) -> StudySvd | None:
    """The result is None if float32 is too coarse."""
    index, (matrix, moments) = study.index, reading.of_study(study)
    svd, squares = (
        TruncatedSvd(matrix, precision.random(_OWN, index)),
        reading.whitened_squares(moments),
    )
    limit = rule.first_limit(index) * (given is None)
    total = min(limit, _FIRST_GUESS) if given is None else given
    total = min(total, rule.most_factors(index) + 1)
    curve, is_sure = np.zeros(0), given is not None
    for step in range(1, precision.steps + 1):
        depth = max(limit, total)
        svd.improve(max(total, _FIRST_GUESS), depth)
        if step < _FEWEST_STEPS - 1 and not svd.is_exact:
            continue
        if given is None:
            projections = svd.projections(depth)
            earlier, curve = curve, jic_curve(jic_sums(squares, projections), rule.sizes[index])
            total, wider = rule.total(index, limit, curve), rule.wider(index, limit, curve)
            is_sure = wider == limit and (svd.is_exact or rule.is_settled(earlier, curve))
            limit = wider if step < precision.steps else limit
        if is_sure and svd.error(total) <= precision.tolerance:
            break
    if given is not None:
        projections = svd.projections(depth)
    if reading.dtype == "float32" and (
        is_too_coarse(svd.values, depth)
        or np.any(squares - squared_norms(projections.T) < _SMALLEST_SINGLE_RESIDUAL * squares)
    ):
        return None
    directions = orthonormal([projections[:total].T]).T
    error = svd.error(total) if is_sure else np.inf
    return StudySvd(limit, curve, np.ascontiguousarray(directions, reading.dtype), error)


def specific(
    reading: Reading, precision: Precision, axes: Array, block: Array, rank: int, study: StudySlabs
) -> Specific:
    """Find the specific factors beside the shared axes, and begin the search for the shared."""
    matrix, _ = reading.of_study(study)
    along, scores, error = matrix.over_samples(block), np.zeros((0, study.shape[0])), 0.0
    if rank:
        svd = TruncatedSvd(matrix, precision.random(_SPECIFIC, study.index), axes)
        strongest = squared_norms(along[: len(axes)]).max(initial=0)
        for step in range(1, precision.steps + 1):
            svd.improve(rank)
            # Loadings are the scores times the whole study, whose shared part may be far larger.
            error = svd.error(rank) * max(1, np.sqrt(strongest / svd.values[0]))
            if error <= precision.tolerance and (svd.is_exact or step >= _FEWEST_STEPS):
                break
        scores = svd.left(rank).copy()
    name = str(study.index)
    return Specific({name: scores}, {name: error}, matrix.over_genes(_beside(along, scores)))


def shared_product(
    reading: Reading, block: Array, specific_scores: Array, study: StudySlabs
) -> Array:
    """The block times Y'Y, for the study Y without its specific factors."""
    matrix, _ = reading.of_study(study)
    return matrix.over_genes(_beside(matrix.over_samples(block), specific_scores))


def projected(
    reading: Reading,
    with_products: bool,
    directions: Array,
    limits: list[int],
    specific_scores: Array,
    study: StudySlabs,
) -> Projected:
    matrix, moments = reading.of_study(study)
    shared = limited(_beside(matrix.over_samples(directions), specific_scores), limits[study.index])
    if not with_products:
        return Projected(shared, None, None)
    products = matrix.over_genes(np.vstack([shared, specific_scores]))
    if reading.whitening is not None:
        products *= reading.whitening
    return Projected(shared, products.astype(reading.dtype), moments)


def _beside(scores: Array, specific_scores: Array) -> Array:
    return scores - scores @ specific_scores.T @ specific_scores
