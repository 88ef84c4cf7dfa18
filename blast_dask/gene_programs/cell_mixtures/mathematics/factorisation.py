"""Z ≈ T V' ≈ W H' with W, H ≥ 0, by coordinate descent. Neither product is ever formed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.linalg.nonnegative import descend, nonnegative_solutions
from blast_dask.linalg.varimax import varimax

_MOST_STEPS, _STEPS_BETWEEN_CHECKS, _SWEEPS = 300, 10, 2
_START_TOLERANCE = 1e-2
_VARIMAX_STEPS, _SHARE_OF_THE_MEAN = 40, 0.3
_PARTING_STEPS, _SETTLING_STEPS = 50, 20
_OVERLAP_FOR_MISFIT, _MISFIT_OF_NOISE, _MOST_OVERLAP_COST = 3.0, 4e-4, 0.05
# In noise levels: how far above and below a zero cells count as near it, and their mean square.
_ZERO_ROUNDS, _REACH_ABOVE, _REACH_BELOW, _MOST_SPREAD_AT_ZERO = 3, 1.5, 3.0, 1.5
# Beyond these, some programs are all but copies of each other, or two zeros have become one.
_WORST_CONDITION, _WORST_TURN = 1e4, 1e2
_ERRORS_OF_A_MARKER, _LEAST_KEPT = 1.4, 0.1


@dataclass(frozen=True)
class Factors:
    """This holds W' and H', a row for each program, and the share of ‖T V'‖² that they miss."""

    weights: Array
    shapes: Array
    misfit: float


def inclusion_chances(scores: Array, values: Array, cells: int, size: int) -> Array:
    """Give each cell its chance to be among about `size`: half evenly, and half by leverage.

    A rare type has an axis nearly to itself, so it gets that axis's share of the sample.
    """
    if cells <= size:
        return np.ones(len(scores))
    leverage = squared_norms(scores / np.sqrt(values)) / len(values)
    return np.asarray(np.minimum(size * (1 / cells + leverage) / 2, 1))


def guide(axes: Array) -> Array:
    """Return the varimax rotation of the axes, as rows whose strongest genes are positive."""
    rotated = (axes @ varimax(axes, None, _VARIMAX_STEPS)).T
    rotated *= np.sign(np.sum(rotated**3, axis=1, keepdims=True))
    # Their order steers the descent. All have one length, so varimax leaves it to rounding.
    return np.asarray(rotated[np.argsort(np.sum(rotated**4, axis=1))])


def from_start(scores: Array, axes: Array, seed: int, rotated: Array | None) -> Factors:
    """Factorise from random shapes, which are spread about the `guide` if that is given.

    Random numbers go only to the genes, so the order of the cells does not matter.
    """
    random, size = np.random.default_rng(seed), axes.shape[::-1]
    if rotated is None:
        shapes = random.random(size)
    else:
        shapes = np.maximum(random.permutation(rotated), 0)
        shapes += _SHARE_OF_THE_MEAN * np.abs(axes[:, 0])
        shapes *= random.exponential(size=size)
    found = _with_weights(shapes, scores, axes)
    for _ in range(_MOST_STEPS // _STEPS_BETWEEN_CHECKS):
        before, found = found.misfit, _improved(found, scores, axes, _STEPS_BETWEEN_CHECKS, 0)
        if before - found.misfit <= _START_TOLERANCE * found.misfit:
            break
    return _parted(found, scores, axes, _PARTING_STEPS)


def consensus(starts: Sequence[Factors], scores: Array, axes: Array) -> Factors:
    """Match the programs of all starts to those of the most typical one, and take their medians."""
    mean = axes[:, 0]
    contrasts = [_unit(each.shapes - np.outer(each.shapes @ mean, mean)) for each in starts]

    def matches(first: Array, second: Array) -> tuple[float, Array]:
        cosines = first @ second.T
        own, other = linear_sum_assignment(-cosines)
        return cosines[own, other].sum(), other

    typical = max(contrasts, key=lambda one: sum(matches(one, other)[0] for other in contrasts))
    orders = (matches(typical, each)[1] for each in contrasts)
    shapes = np.median([each.shapes[o] for each, o in zip(starts, orders, strict=True)], axis=0)
    found = replace(_with_weights(shapes, scores, axes), misfit=min(s.misfit for s in starts))
    return _parted(found, scores, axes, _SETTLING_STEPS)


def resemblance(
    found: Factors, others: Sequence[Factors], scores: Array, axes: Array, noise_levels: Array
) -> Array:
    """Return, for each of the other solutions, each program's correlation with its likest there.

    They are compared as a user would compare them, by their loadings in this sample. A solution
    may be of its first cells only.
    """
    mean = axes[:, 0] / (noise_levels @ axes[:, 0])
    spreads = np.sqrt(1 + axes[:, 1:] ** 2 @ np.mean(scores[:, 1:] ** 2, axis=0))

    def loadings(each: Factors) -> Array:
        weights = each.weights.astype(float)
        rates = (
            pseudo_inverse(weights @ weights.T) @ (weights @ scores[: weights.shape[1]]) @ axes.T
        )
        changes = (rates * reciprocal(rates @ noise_levels)[:, None] - mean) / spreads
        return _unit(changes - changes.mean(axis=1, keepdims=True))

    own = loadings(found)
    return np.array([(own @ loadings(each).T).max(axis=1) for each in others])


def refined(found: Factors, scores: Array, axes: Array, stands_for: Array, noise: Array) -> Factors:
    """Set the programs' zeros and denoise their genes.

    `noise` is the variance that noise gives the scores on each axis.
    """
    spread = np.sqrt(noise)
    shapes = _with_true_zeros(found.shapes, scores / spread, axes / spread, stands_for)
    weights = nonnegative_solutions(scores @ (shapes @ axes).T, shapes @ shapes.T)
    return Factors(weights.T, _denoised(shapes, weights, stands_for), found.misfit)


def error_factors(shapes: Array, axes: Array, noise: Array) -> Array:
    """Return how many times that `noise` widens the standard error of each usage."""
    squares = np.linalg.pinv(shapes @ axes) ** 2
    return np.asarray(np.sqrt(np.maximum(noise @ squares / squares.sum(axis=0).clip(1e-100), 1)))


def _unit(rows: Array) -> Array:
    return np.asarray(rows * reciprocal(np.linalg.norm(rows, axis=1, keepdims=True)))


def _with_weights(shapes: Array, scores: Array, axes: Array) -> Factors:
    shapes = _unit(shapes)
    weights = nonnegative_solutions(scores @ (shapes @ axes).T, shapes @ shapes.T)
    weights, shapes = (np.ascontiguousarray(each, np.float32) for each in (weights.T, shapes))
    return Factors(weights, shapes, np.inf)


def _parted(found: Factors, scores: Array, axes: Array, steps: int) -> Factors:
    """Make programs pay for the genes that they share.

    Variants of one cell type otherwise each get a copy of the type's genes, and split its cells
    among them. Now one program keeps the type, and the others what sets them apart. The price
    follows the misfit, so data that are truly mixtures of a few profiles are left as they are.
    """
    cost = min(_OVERLAP_FOR_MISFIT * max(found.misfit - _MISFIT_OF_NOISE, 0), _MOST_OVERLAP_COST)
    return replace(_improved(found, scores, axes, steps, cost), misfit=found.misfit)


def _with_true_zeros(shapes: Array, scores: Array, axes: Array, stands_for: Array) -> Array:
    """Turn the shapes until the cells that do not use a program scatter evenly around zero.

    Least squares lifts all of a program's weights until even their noise is positive, which costs
    a rare program most of its contrast. So a plane is fitted through the cells near each zero, and
    becomes the zero if they stray from it by little more than noise.
    """
    corners = shapes @ axes
    if np.linalg.cond(corners) > _WORST_CONDITION:
        return shapes
    readers, unweighted = np.linalg.inv(corners), scores / np.sqrt(stands_for)[:, None]
    single = np.ascontiguousarray(scores, np.float32)
    for k, reader in enumerate(readers.T.copy()):
        normal = reader / np.linalg.norm(reader)
        for _ in range(_ZERO_ROUNDS):
            errors = unweighted @ normal
            near = np.exp(-0.5 * (errors / np.where(errors > 0, _REACH_ABOVE, _REACH_BELOW)) ** 2)
            # Rounded, since numbers that are nearly too small for float32 are slow.
            weighted = single * np.sqrt(near).round(8).astype(np.float32)[:, None]
            scatter = weighted.T @ weighted
            # A step of inverse iteration, towards the direction in which those cells vary least.
            normal = np.linalg.solve(
                scatter + (near @ stands_for + 1) * np.eye(len(normal)), normal
            )
            normal /= np.linalg.norm(normal)
        errors = unweighted @ normal
        near = np.exp(-0.5 * (errors / _REACH_BELOW) ** 2) * stands_for
        if near @ errors**2 < _MOST_SPREAD_AT_ZERO * near.sum():
            readers[:, k] = normal * np.linalg.norm(reader)
    if np.linalg.cond(turn := corners @ readers) > _WORST_TURN:
        return shapes
    return np.asarray(np.maximum(np.linalg.solve(turn, shapes), 0))


def _denoised(shapes: Array, weights: Array, stands_for: Array) -> Array:
    """Where a program differs from the mean profile by little more than its error, it does not.

    Few genes mark a program, and the errors of all the others would blur its usages.
    """
    mean = np.sqrt(stands_for) @ weights @ shapes
    shared = np.outer(shapes @ mean, mean / (mean @ mean))
    own, variances = shapes - shared, np.diag(pseudo_inverse(weights.T @ weights))[:, None]
    kept = np.maximum(1 - _ERRORS_OF_A_MARKER**2 * variances / np.maximum(own**2, 1e-100), 0)
    # A program with no clear gene at all would become a copy of the mean.
    kept[np.sum(kept * own**2, axis=1) < _LEAST_KEPT * np.sum(own**2, axis=1)] = 1
    return np.asarray(shared + kept * own)


def _improved(found: Factors, scores: Array, axes: Array, steps: int, cost: float) -> Factors:
    weights, shapes = found.weights.copy(), found.shapes.copy()
    scores, axes = scores.astype(np.float32, copy=False), axes.astype(np.float32, copy=False)
    others = 1 - np.eye(len(shapes))
    for _ in range(steps):
        descend(weights, shapes @ axes, shapes @ shapes.T, _SWEEPS, scores.T)
        products, gram = weights @ scores, weights @ weights.T
        # By the smaller of each pair, so that a rare program is not swamped by a common one.
        overlap = cost * others * np.minimum.outer(np.diag(gram), np.diag(gram))
        descend(shapes, products, gram + overlap, _SWEEPS, axes.T)
        lengths = np.sqrt(squared_norms(shapes))[:, None]
        shapes /= np.maximum(lengths, 1e-30)
        # A program that has lost its cells or genes starts again, as an even profile.
        shapes[lengths[:, 0] == 0] = len(axes) ** -0.5
        weights *= lengths
    w, h, t = weights.astype(float), shapes.astype(float), scores.astype(float)
    fitted = 2 * np.vdot(w @ t, h @ axes) - np.vdot(w @ w.T, h @ h.T)
    return Factors(weights, shapes, max(0.0, float(1 - fitted / np.vdot(t, t))))
