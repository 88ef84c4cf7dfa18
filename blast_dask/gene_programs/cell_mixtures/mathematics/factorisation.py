"""Z ≈ T V' ≈ W H' with W, H ≥ 0, by coordinate descent. Neither product is ever formed."""

from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.linalg.nonnegative import descend, nonnegative_solutions

_MOST_STEPS, _STEPS_BETWEEN_CHECKS, _SWEEPS = 300, 10, 2
_START_TOLERANCE = 2e-3
_PARTING_STEPS, _OVERLAP_FOR_MISFIT, _MOST_OVERLAP_COST = 80, 2.0, 0.1
# In noise levels: how far above and below a zero cells count as near it, and their mean square.
_ZERO_ROUNDS, _REACH_ABOVE, _REACH_BELOW, _MOST_SPREAD_AT_ZERO = 3, 1.5, 3.0, 1.5
# Beyond these, some programs are all but copies of each other, or two zeros have become one.
_WORST_CONDITION, _WORST_TURN = 1e4, 1e2
_ERRORS_OF_A_MARKER, _LEAST_KEPT = 1.4, 0.1


@dataclass(frozen=True)
class Factors:
    """W' and H', a row for each program, and the share of ‖T V'‖² that they miss."""

    weights: Array
    shapes: Array
    misfit: float


def inclusion_chances(scores: Array, values: Array, cells: int, size: int) -> Array:
    """For a sample of about `size` cells: half is drawn evenly, and half by leverage.

    A rare type has an axis nearly to itself, so it gets that axis's share of the sample.
    """
    if cells <= size:
        return np.ones(len(scores))
    leverage = squared_norms(scores / np.sqrt(values)) / len(values)
    return np.asarray(np.minimum(size * (1 / cells + leverage) / 2, 1))


def from_random_start(scores: Array, axes: Array, seed: int) -> Factors:
    count, random = axes.shape[1], np.random.default_rng(seed)
    weights, shapes = (random.random((count, len(side)), np.float32) for side in (scores, axes))
    size = np.vdot(weights @ weights.T, shapes @ shapes.T)
    shapes *= np.sqrt(np.square(scores, dtype=float).sum() / size)
    found = Factors(weights, shapes, np.inf)
    for _ in range(_MOST_STEPS // _STEPS_BETWEEN_CHECKS):
        before, found = found.misfit, _improved(found, scores, axes, _STEPS_BETWEEN_CHECKS, 0)
        if before - found.misfit <= _START_TOLERANCE * found.misfit:
            break
    return found


def refined(found: Factors, scores: Array, axes: Array, stands_for: Array, noise: Array) -> Factors:
    """The best start, with its programs parted, their zeros set and their genes denoised.

    `noise` is the variance that noise gives the scores on each axis.
    """
    found, spread = _parted(found, scores, axes), np.sqrt(noise)
    shapes = _with_true_zeros(found.shapes, scores / spread, axes / spread, stands_for)
    weights = nonnegative_solutions(scores @ (shapes @ axes).T, shapes @ shapes.T)
    return Factors(weights.T, _denoised(shapes, weights, stands_for), found.misfit)


def error_factors(shapes: Array, axes: Array, noise: Array) -> Array:
    """For each program, how many times that `noise` widens the standard error of a usage."""
    squares = np.linalg.pinv(shapes @ axes) ** 2
    return np.asarray(np.sqrt(np.maximum(noise @ squares / squares.sum(axis=0).clip(1e-100), 1)))


def _parted(found: Factors, scores: Array, axes: Array) -> Factors:
    """The factors once programs pay for the genes that they share.

    Variants of one cell type otherwise each get a copy of the type's genes, and split its cells
    among them. Now one program keeps the type, and the others what sets them apart. The price
    follows the misfit, so data that are truly mixtures of a few profiles are left as they are.
    """
    cost = min(_OVERLAP_FOR_MISFIT * found.misfit, _MOST_OVERLAP_COST)
    return _improved(found, scores, axes, _PARTING_STEPS, cost)


def _with_true_zeros(shapes: Array, scores: Array, axes: Array, stands_for: Array) -> Array:
    """The shapes once the cells that do not use a program scatter evenly around zero.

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
        # A program that has lost its cells or genes starts again, as an even profile.
        shapes = np.where(lengths > 0, shapes / np.maximum(lengths, 1e-30), len(axes) ** -0.5)
        weights *= lengths
    w, h, t = weights.astype(float), shapes.astype(float), scores.astype(float)
    fitted = 2 * np.vdot(w @ t, h @ axes) - np.vdot(w @ w.T, h @ h.T)
    return Factors(weights, shapes, max(0.0, float(1 - fitted / np.vdot(t, t))))
