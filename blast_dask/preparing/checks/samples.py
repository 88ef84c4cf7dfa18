"""What the sums of each sample tell: that it is far from its study, or is there twice."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blast_dask.engine.graphs.execution import Executor
from blast_dask.preparing.checks.rescaled import Copy
from blast_dask.preparing.checks.studies import FEWEST_GENES
from blast_dask.sizes import SIZES

_DIRECTIONS, _BLOCK = 8, 4096
# Times the directions, this stays under a million, which BLAS multiplies faster.
_CACHED_VALUES = 10**5
_FEWEST_SAMPLES = 5
_FAR, _FAR_IN_DEVIATIONS = 2.5, 4.5
# Of a sample's usual distance from its study's mean. Rounding moves a copy by less.
_SAME = 0.01
_FEWEST_NON_ZERO = 10
_MOST_SHOWN = 5
_MOST_TASKS = 64


@dataclass(frozen=True)
class SampleSums:
    """Sums over some genes, for some samples. Those of blocks of genes add up with ``+``.

    Attributes
    ----------
    distances
        The squared distance from the study's mean.
    projections
        On a few fixed directions. Samples that agree on them all are the same.
    non_zero
        The number of values other than zero, among the genes that have weight.
    """

    distances: NDArray[np.float64]
    projections: NDArray[np.float64]
    non_zero: NDArray[np.int64]

    @classmethod
    def of(
        cls, values: NDArray[np.float32], means: NDArray[np.float32], weights: NDArray[np.float32]
    ) -> "SampleSums":
        """From samples by genes, with the genes' means and `directions`. Gaps count as means."""
        distances, projections = np.empty(len(values)), np.empty((len(values), _DIRECTIONS))
        non_zero, step = np.empty(len(values), np.int64), max(1, _CACHED_VALUES // len(means))
        unweighted = np.flatnonzero(weights[:, 0] == 0)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            # Centred first, since float32 would lose the spread of values with a large mean.
            with np.errstate(over="ignore", invalid="ignore"):
                centred = values[rows] - means
                distances[rows] = np.vecdot(centred, centred)
                if not np.isfinite(distances[rows]).all():
                    centred = np.nan_to_num(centred).astype(float)
                    distances[rows] = np.vecdot(centred, centred)
                projections[rows] = centred @ weights
            is_non_zero = values[rows] != 0
            is_non_zero[:, unweighted] = False
            non_zero[rows] = np.bitwise_count(np.packbits(is_non_zero, axis=1)).sum(axis=1)
        return cls(distances, projections + means.astype(float) @ weights, non_zero)

    def __add__(self, other: "SampleSums") -> "SampleSums":
        return SampleSums(
            self.distances + other.distances,
            self.projections + other.projections,
            self.non_zero + other.non_zero,
        )

    @classmethod
    def stacked(cls, parts: Sequence["SampleSums"]) -> "SampleSums":
        """The sums of several bands of samples, one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.distances for part in parts]),
            np.concatenate([part.projections for part in parts]),
            np.concatenate([part.non_zero for part in parts]),
        )


def directions(start: int, stop: int) -> NDArray[np.float32]:
    """Random weights for the genes at these positions, the same wherever they are asked for."""
    blocks = range(start // _BLOCK, (stop - 1) // _BLOCK + 1)
    weights = np.concatenate([_block_of_directions(block) for block in blocks])
    return weights[start % _BLOCK :][: stop - start]


@lru_cache(maxsize=16)
def _block_of_directions(block: int) -> NDArray[np.float32]:
    weights = np.random.default_rng(block).standard_normal((_BLOCK, _DIRECTIONS), np.float32)
    return weights / np.float32(np.sqrt(_DIRECTIONS))


def is_outlier(sizes: NDArray[np.float64], ratio: float, deviations: float) -> NDArray[np.bool_]:
    """Marks the sizes that differ from their median by `ratio`, and by far more than most do."""
    logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
    away = np.abs(logs - np.median(logs))
    return away >= max(np.log(ratio), deviations * 1.48 * np.median(away))


def far_samples(
    sums: Mapping[str, SampleSums],
    labels: Mapping[str, NDArray[np.object_]],
    spared: Collection[str] = (),
) -> list[str]:
    """A sentence on the samples that are far from their studies, other than those `spared`."""
    found = []
    for name, each in sums.items():
        distances = np.sqrt(each.distances)
        usual = np.median(distances)
        if len(distances) >= _FEWEST_SAMPLES and usual > 0:
            is_far = is_outlier(distances, _FAR, _FAR_IN_DEVIATIONS) & (distances > usual)
            found += [(distances[i] / usual, name, labels[name][i]) for i in np.flatnonzero(is_far)]
    found = sorted((each for each in found if each[2] not in spared), reverse=True)
    if not found:
        return []
    shown = [
        f"{label!r} of {name!r}, {ratio:.3g} times" for ratio, name, label in found[:_MOST_SHOWN]
    ]
    subject = (
        "One sample is far from its study"
        if len(found) == 1
        else f"{len(found):,} samples are far from their studies"
    )
    return [
        f"{subject}, at several times the usual distance from the mean "
        f"({_listed(shown, len(found))}). Such a sample takes a factor for itself. If it is faulty "
        "or is no sample, leave it out with exclude= (--exclude)."
    ]


def identical_samples(sums: Mapping[str, SampleSums], genes: int, executor: Executor) -> list[Copy]:
    """Find the samples that equal an earlier one. `genes` counts those projected."""
    if genes < FEWEST_GENES:
        return []
    pairs = _close_pairs(list(sums.values()), executor)
    names, starts = list(sums), np.cumsum([0, *(len(each.distances) for each in sums.values())])
    studies = np.searchsorted(starts, pairs, side="right") - 1
    return [
        (names[later], copy, names[earlier], original)
        for (later, earlier), (copy, original) in zip(
            studies.tolist(), (pairs - starts[studies]).tolist(), strict=True
        )
    ]


def _usual_distance(projections: NDArray[np.float64]) -> float:
    some = projections[:: max(1, len(projections) // 1000)]
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.linalg.norm(some - np.median(some, axis=0), axis=1)
    return float(np.nan_to_num(np.median(distances), posinf=0))


class _Points(NamedTuple):
    """Samples that may be copies: their numbers among all, their projections, and their reach."""

    samples: NDArray[np.intp]
    places: NDArray[np.float64]
    reach: NDArray[np.float64]

    @classmethod
    def joined(cls, parts: Iterable["_Points"]) -> "_Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, rows: NDArray[Any]) -> "_Points":
        return _Points(*(each[rows] for each in self))


def _close_pairs(sums: Sequence[SampleSums], executor: Executor) -> NDArray[np.intp]:
    """Rows of a sample and the first sample that is within the reach of both.

    Many are searched in tasks, each of which takes a slice along the first direction.
    """
    starts = np.cumsum([0, *(len(each.distances) for each in sums)]).tolist()
    some = np.concatenate([each.projections[:: 1 + starts[-1] // 10_000] for each in sums])
    if not len(some := some[np.isfinite(some).all(axis=1)]):
        return np.empty((0, 2), np.intp)
    studies, count = list(zip(starts, sums, strict=False)), starts[-1] // SIZES.compared_in_a_task
    measure = partial(_points, np.median(some, axis=0))
    if (count := min(count, _MOST_TASKS)) < 2:
        return _pairs_among(_with_neighbours(measure(studies)))
    step = -(-len(studies) // count)
    groups = [studies[start : start + step] for start in range(0, len(studies), step)]
    points = executor.each("Comparing samples", measure, groups)
    edges = [-np.inf, *np.quantile(some[:, 0], np.arange(1, count) / count), np.inf]
    found = executor.each("Comparing samples", partial(_in_slice, points), list(pairwise(edges)))
    close = _Points.joined(found)
    return _pairs_among(close.at(np.unique(close.samples, return_index=True)[1]))


def _points(middle: NDArray[np.float64], studies: Sequence[tuple[int, SampleSums]]) -> _Points:
    parts = []
    for start, each in studies:
        # Nearly empty cells are alike by chance.
        is_usable = (each.non_zero >= _FEWEST_NON_ZERO) & np.isfinite(each.projections).all(axis=1)
        places = each.projections[is_usable]
        # float32 sums of the same values differ a little with their order.
        rounding = 1e-6 * np.linalg.norm(places - middle, axis=1)
        reach = np.maximum(_SAME * _usual_distance(each.projections), rounding)
        parts.append(_Points(start + np.flatnonzero(is_usable), places, reach))
    return _Points.joined(parts)


def _in_slice(groups: Sequence[_Points], edges: tuple[float, float]) -> _Points:
    def reaching(own: _Points) -> _Points:
        first = own.places[:, 0]
        return own.at((first + own.reach >= edges[0]) & (first - own.reach <= edges[1]))

    return _with_neighbours(_Points.joined(map(reaching, groups)))


def _with_neighbours(points: _Points) -> _Points:
    """The samples whose nearest other is within the reach of both, and those others."""
    from scipy.spatial import KDTree

    _, places, reach = points
    if len(places) < 2:
        return points
    tree = KDTree(places, balanced_tree=False, compact_nodes=False)
    # In the tree's own order, each search follows the path of the last, which is much faster.
    gaps, nearest = tree.query(places[tree.indices], 2, distance_upper_bound=reach.max() + 1e-30)
    is_close = gaps[:, 1] <= np.minimum(reach[tree.indices], np.append(reach, 0)[nearest[:, 1]])
    return points.at(np.union1d(tree.indices[is_close], nearest[is_close, 1]))


def _pairs_among(points: _Points) -> NDArray[np.intp]:
    from scipy.spatial import KDTree

    samples, places, reach = points
    tree, pairs, is_taken = KDTree(places), [], np.zeros(len(places), bool)
    for first in range(len(places)):
        if not is_taken[first]:
            same = [at for at in tree.query_ball_point(places[first], reach[first]) if at > first]
            pairs += [(at, first) for at in same if not is_taken[at]]
            is_taken[same] = True
    return samples[np.array(sorted(pairs), np.intp).reshape(-1, 2)]


def _listed(shown: Sequence[str], count: int) -> str:
    return "; ".join(shown) + ("; ..." if count > len(shown) else "")
