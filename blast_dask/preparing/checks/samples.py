"""What the sums of each sample tell: that it is far from its study, or is there twice."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.studies import FEWEST_GENES

_DIRECTIONS, _BLOCK = 8, 4096
# Times the directions, this stays under a million, which BLAS multiplies faster.
_CACHED_VALUES = 10**5
_FEWEST_SAMPLES = 5
_FAR, _FAR_IN_DEVIATIONS = 2.5, 4.5
# Of a sample's usual distance from its study's mean. Rounding moves a copy by less.
_SAME = 0.01
_FEWEST_NON_ZERO = 10
_MOST_SHOWN = 5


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


def repeated_samples(
    sums: Mapping[str, SampleSums], labels: Mapping[str, NDArray[np.object_]], genes: int
) -> list[str]:
    """A sentence on the samples that equal an earlier one. `genes` counts those projected."""
    if genes < FEWEST_GENES:
        return []
    every = SampleSums.stacked(list(sums.values()))
    usual = [_usual_distance(each.projections) for each in sums.values()]
    sizes = [len(each.distances) for each in sums.values()]
    # Nearly empty cells are alike by chance.
    usable = np.flatnonzero(
        (every.non_zero >= _FEWEST_NON_ZERO) & np.isfinite(every.projections).all(axis=1)
    )
    reach = _SAME * np.repeat(usual, sizes)[usable]
    pairs = usable[_close_pairs(every.projections[usable], reach)]
    if not len(pairs):
        return []
    names, starts = list(sums), np.cumsum([0, *sizes])
    studies = np.searchsorted(starts, pairs, side="right") - 1
    # Show each pair of studies before any of them twice.
    firsts = np.sort(np.unique(studies, axis=0, return_index=True)[1])
    order = [*firsts[:_MOST_SHOWN], *np.setdiff1d(np.arange(min(len(pairs), 3)), firsts)]
    shown = [
        " equals ".join(
            f"{labels[names[study]][sample - starts[study]]!r} of {names[study]!r}"
            for study, sample in zip(studies[at], pairs[at], strict=True)
        )
        for at in order[:_MOST_SHOWN]
    ]
    subject = (
        "One sample is a duplicate" if len(pairs) == 1 else f"{len(pairs):,} samples are duplicates"
    )
    return [
        f"{subject}, identical to an earlier one ({_listed(shown, len(pairs))}). The same sample "
        "twice makes a study's own factors look shared, and intervals too narrow. Leave out the "
        "copies with exclude= (--exclude), as 'label' or 'source/label', or the repeated source."
    ]


def _usual_distance(projections: NDArray[np.float64]) -> float:
    some = projections[:: max(1, len(projections) // 1000)]
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.linalg.norm(some - np.median(some, axis=0), axis=1)
    return float(np.nan_to_num(np.median(distances), posinf=0))


def _close_pairs(points: NDArray[np.float64], reach: NDArray[np.float64]) -> NDArray[np.intp]:
    """Rows of a point and the first point that is within the reach of both."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return np.empty((0, 2), np.intp)
    # float32 sums of the same values differ a little with their order.
    reach = np.maximum(reach, 1e-6 * np.linalg.norm(points - np.median(points, axis=0), axis=1))
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    # In the tree's own order, each search follows the path of the last, which is much faster.
    gaps, nearest = tree.query(points[tree.indices], 2, distance_upper_bound=reach.max() + 1e-30)
    is_close = gaps[:, 1] <= np.minimum(reach[tree.indices], np.append(reach, 0)[nearest[:, 1]])
    pairs, is_taken = [], np.zeros(len(points), bool)
    for first in np.sort(tree.indices[is_close]):
        if not is_taken[first]:
            same = [at for at in tree.query_ball_point(points[first], reach[first]) if at > first]
            pairs += [(at, first) for at in same if not is_taken[at]]
            is_taken[same] = True
    return np.array(sorted(pairs), np.intp).reshape(-1, 2)


def _listed(shown: Sequence[str], count: int) -> str:
    return "; ".join(shown) + "; ..." * (count > len(shown))
