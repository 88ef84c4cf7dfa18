"""The joint likelihood information criterion (JIC), from sums that add up over blocks of genes.

A gene's term is log(residual) + log(1 + c·x), where x is its ratio of fitted to residual
squares and c depends on the mean of x over all genes. A fine histogram of x stands in for the
second pass that c would need; the error is about one part in ten million.
"""

from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array

# Bins are the exponent and first three mantissa bits of x as a float32: eight to an octave.
_DROPPED_BITS = 20
_FIRST_BIN = int(np.float32(2.0**-12).view(np.int32)) >> _DROPPED_BITS
_OCTAVES = 44
_BINS = 8 * _OCTAVES + 1
_SMALLEST_RESIDUAL = 2.0**-32


@dataclass(frozen=True)
class JicSums:
    """One entry, or one row of bins, for each rank."""

    log_residuals: Array
    counts: Array
    ratios: Array


def jic_sums(sum_squares: Array, projections: Array) -> JicSums:
    """Sums over genes, given their projections (rank by gene) on the leading left vectors."""
    varies = sum_squares > 0
    if not varies.all():
        sum_squares, projections = sum_squares[varies], projections[:, varies]
    ranks = len(projections)
    fitted = np.square(projections, dtype=float)
    for rank in range(1, ranks):
        fitted[rank] += fitted[rank - 1]
    residual = np.maximum(sum_squares - fitted, _SMALLEST_RESIDUAL * sum_squares)
    ratio = np.divide(fitted, residual, out=fitted)
    bins = ratio.astype(np.float32).view(np.int32) >> _DROPPED_BITS
    np.clip(bins, _FIRST_BIN, _FIRST_BIN + _BINS - 1, out=bins)
    flat = (bins + (_BINS * np.arange(ranks)[:, None] - _FIRST_BIN)).ravel()
    return JicSums(
        log_residuals=np.log(residual, out=residual).sum(axis=1),
        counts=np.bincount(flat, minlength=ranks * _BINS).reshape(ranks, _BINS),
        ratios=np.bincount(flat, ratio.ravel(), ranks * _BINS).reshape(ranks, _BINS),
    )


def jic_curve(sums: JicSums, samples: int) -> Array:
    """JIC at ranks 1, 2, ... Genes that are constant in the study do not count."""
    counts, ratios = sums.counts, sums.ratios
    genes = int(counts[:1].sum())
    if genes == 0:
        return np.zeros(0)
    ranks = np.arange(1, len(counts) + 1)
    prior_scale = ratios.sum(axis=1) / (genes * ranks)
    shrinkage = 1 / (1 + samples * prior_scale[:, None]) ** 2
    logs = sums.log_residuals + np.sum(
        counts * np.log1p(shrinkage * ratios / np.maximum(counts, 1)), axis=1
    )
    penalty = ranks * max(samples, genes) * np.log(min(samples, genes))
    return samples * (logs + genes * (1 - np.log(samples))) + penalty


def first_minimum(curve: Array) -> int:
    """Return the position after which JIC first rises, or else the last.

    This is the rank to take if the lowest point is at half the samples or genes, since so many
    factors fit the noise too, and JIC falls again.
    """
    return int(np.argmax(np.append(np.diff(curve) > 0, True)))
