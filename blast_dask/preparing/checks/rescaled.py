"""Finding samples that a later study repeats with each gene shifted and scaled, as by z-scores."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.studies import FEWEST_GENES

# The search takes time by the square of the samples.
_MOST_SAMPLES, _GENES, _BLOCK, _AXES = 10_000, 256, 512, 12
# A line for each gene fits any two pairs of samples, so it takes more to show anything.
_FEWEST_PAIRS = 4
# What the lines may leave of a copy: in standard deviations, and of the way to a near neighbour.
_MOST_LEFT, _MOST_OF_NEIGHBOUR = 0.15, 0.25

# A study and a position in it, of a copy and then of its original.
Copy = tuple[str, int, str, int]


def genes_to_compare(common: NDArray[np.intp], samples: int) -> NDArray[np.intp]:
    if samples > _MOST_SAMPLES:
        return common[:0]
    return common[:: max(1, len(common) // _GENES)]


def rescaled_copies(excerpts: Mapping[str, NDArray[np.float32]]) -> list[Copy]:
    """Find the copies among studies that are given as samples by the same few genes."""
    excerpts = {name: own for name, own in excerpts.items() if len(own) >= _FEWEST_PAIRS}
    if len(excerpts) < 2:
        return []
    names, scores = list(excerpts), [_standardised(own) for own in excerpts.values()]
    is_usable = np.mean([own.any(axis=0) for own in scores], axis=0) == 1
    if is_usable.sum() < FEWEST_GENES:
        return []
    scores = [own[:, is_usable] for own in scores]
    starts, found = np.cumsum([0, *map(len, scores)]), dict[tuple[str, int], Copy]()
    # Programs and batches make many samples alike. What they leave is each sample's own, and
    # half of the genes show enough of it for the first search.
    every = np.vstack(scores)
    axes = np.linalg.eigh(every.T @ every)[1][:, -max(1, min(_AXES, min(every.shape) // 5)) :]
    every = (every - every @ axes @ axes.T)[:, :: 1 + every.shape[1] // _GENES]
    every /= np.maximum(np.linalg.norm(every, axis=1, keepdims=True), 1e-6)
    for later, (start, stop) in enumerate(pairwise(starts[1:]), 1):
        nearest, _, leads = _nearest(every[start:stop], every[:start])
        studies = np.searchsorted(starts, nearest, side="right") - 1
        for earlier in np.flatnonzero(np.bincount(studies) >= _FEWEST_PAIRS):
            rows = np.flatnonzero(studies == earlier)
            # A copy is much nearer to its original than to any other sample, so start with those.
            rows = rows[np.argsort(-leads[rows], kind="stable")[:_FEWEST_PAIRS]]
            pairs = _pairs(scores[later], scores[earlier], rows, nearest[rows] - starts[earlier])
            for copy, original in pairs:
                key = names[later], copy
                found.setdefault(key, (*key, names[earlier], original))
    return list(found.values())


def _standardised(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """A gene that has a gap, or is mostly one value, becomes zeros."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(axis=0, dtype=float)
        scores = centred / centred.std(axis=0)
    is_varied = np.mean(values == values.min(axis=0), axis=0) <= 0.5
    return np.where(np.isfinite(scores).all(axis=0) & is_varied, scores, 0).astype(np.float32)


def _nearest(
    samples: NDArray[np.float32], others: NDArray[np.float32]
) -> tuple[NDArray[np.intp], NDArray[np.float32], NDArray[np.float32]]:
    """Give each sample's nearest other, their mean squared difference, and the next one's lag."""
    parts, lengths = [], np.vecdot(others, others)
    for start in range(0, len(samples), _BLOCK):
        block = samples[start : start + _BLOCK]
        squares = -2 * block @ others.T
        squares += lengths
        rows, nearest = np.arange(len(block)), squares.argmin(axis=1)
        least, squares[rows, nearest] = squares[rows, nearest], np.inf
        parts.append((nearest, least + np.vecdot(block, block), squares.min(axis=1) - least))
    nearest, distances, leads = map(np.concatenate, zip(*parts, strict=True))
    return nearest, distances / samples.shape[1], leads / samples.shape[1]


def _pairs(
    later: NDArray[np.float32],
    earlier: NDArray[np.float32],
    copies: NDArray[np.intp],
    originals: NDArray[np.intp],
) -> list[tuple[int, int]]:
    """Grow a few pairs into all that the same line for each gene fits; none if they fit no line."""
    limit = _MOST_LEFT**2
    for _ in range(3):
        if len(np.unique(originals)) < _FEWEST_PAIRS:
            return []
        x, y = (v - v.mean(axis=0) for v in (later[copies], earlier[originals]))
        slopes = np.sqrt((np.sum(y**2, axis=0) + 1e-6) / (np.sum(x**2, axis=0) + 1e-6))
        if np.mean((y - slopes * x) ** 2) > limit * np.mean(y**2):
            return []
        _, _, neighbours = _nearest(earlier[originals], earlier)
        mapped = (later - later[copies].mean(axis=0)) * slopes + earlier[originals].mean(axis=0)
        nearest, left, _ = _nearest(mapped, earlier)
        near = _MOST_OF_NEIGHBOUR**2 * float(np.median(neighbours))
        copies = np.flatnonzero(left < min(limit, near))
        originals = nearest[copies]
    is_enough = len(np.unique(originals)) >= _FEWEST_PAIRS
    return list(zip(copies.tolist(), originals.tolist(), strict=True)) if is_enough else []
