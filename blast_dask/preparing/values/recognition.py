"""Telling from an excerpt of a source whether it holds counts, unlogged amounts or logs."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.preparing.checks.studies import FEWEST_GENES, LARGEST_LOG

# The upper quartile of a sample's counts above zero is 2 to 6 in the cells that we have seen, and
# hundreds in bulk samples.
_SHALLOW, _DEEP = 20, 100
# Among the most expressed quarter of the genes, bulk samples have next to no zeros.
_DROPOUT = 0.15
# Where counts have zeros they also have small numbers, and their median is never this large.
_LEAST_INTENSITY, _USUAL_INTENSITY = 50, 1e5
# TPM and FPKM add up to a million or less.
_MOST_PER_MILLION = 2e6
_LOG_BASES = (2.0, np.e, 10.0)


class Kind(StrEnum):
    """What values are. `OTHER` is proportions, small scores, and whatever shows no pattern."""

    CELLS = "counts of cells"
    COUNTS = "bulk counts"
    TRANSFORMED_COUNTS = "transformed counts"
    AMOUNTS = "unlogged amounts"
    LOGS = "logs"
    OTHER = "other values"


@dataclass(frozen=True)
class Values:
    """What an excerpt showed.

    Attributes
    ----------
    are_cells, are_deep
        Whether as counts they are like those of single cells, and whether surely too large.
    log_base, is_scaled
        Of transformed counts: the base of log(x + 1), and whether each sample had a factor too.
    may_be_logs
        Whether they are small fractions, which must not be taken for counts.
    """

    kind: Kind
    are_cells: bool = False
    are_deep: bool = False
    has_fractions: bool = False
    log_base: float | None = None
    is_scaled: bool = False
    may_be_logs: bool = False

    @property
    def are_counts(self) -> bool:
        return self.kind in (Kind.CELLS, Kind.COUNTS, Kind.TRANSFORMED_COUNTS)


def recognise(excerpt: sparse.csr_array, *, has_barcodes: bool = False) -> Values:
    """Tell what some samples by genes hold. The excerpt stores no zero, and NaN for a gap."""
    seen = excerpt.data[np.isfinite(excerpt.data)]
    fractions = float(np.mean(seen != np.rint(seen))) if len(seen) else 0
    largest = np.abs(seen).max(initial=0)
    may_be_logs = bool(fractions > 0.5 and largest <= LARGEST_LOG)
    unknown = Values(Kind.OTHER, has_fractions=fractions > 0, may_be_logs=may_be_logs)
    if len(seen) and seen.min() > 0 and (has_barcodes or _zeros(excerpt) > 0):
        unknown = replace(unknown, are_cells=_kind_of_counts(excerpt, has_barcodes).are_cells)
    if min(excerpt.shape[1], len(seen)) < FEWEST_GENES:
        return unknown
    reach = _reach(excerpt)
    logs = replace(unknown, kind=Kind.LOGS) if reach <= 1.5 * LARGEST_LOG else unknown
    if seen.min() < 0:
        return logs
    median, high = np.quantile(seen, [0.5, 0.99])
    has_zeros = len(seen) < excerpt.shape[0] * excerpt.shape[1]
    if high > 3 * median and (
        median > _USUAL_INTENSITY or (has_zeros and seen.min() > _LEAST_INTENSITY)
    ):
        return Values(Kind.AMOUNTS)
    if not fractions:
        return (
            unknown
            if _are_scores(excerpt, seen) and not has_barcodes
            else _kind_of_counts(excerpt, has_barcodes)
        )
    if largest <= 1:
        return unknown
    if (recovered := _recovered(excerpt, largest, has_barcodes)) is not None:
        return recovered
    if _are_estimated_counts(excerpt, seen, fractions, reach):
        return replace(_kind_of_counts(excerpt, has_barcodes), has_fractions=True)
    if reach <= LARGEST_LOG or high <= 3 * median:
        return logs
    is_percentage = largest <= 100 and (high > 70 or np.allclose(_totals(excerpt), 100, 0.02))
    return unknown if is_percentage else Values(Kind.AMOUNTS)


def as_counts(block: sparse.csr_array, log_base: float | None, is_scaled: bool) -> sparse.csr_array:
    """Undo log(x + 1), and then each sample's factor: a cell's least count above zero is one."""
    counts = block.data.astype(float)
    with np.errstate(over="ignore"):
        counts = counts if log_base is None else np.expm1(counts * np.log(log_base))
    if is_scaled and len(counts):
        lengths = np.diff(block.indptr)
        starts = block.indptr[:-1][lengths > 0]
        least = np.fmin.reduceat(np.where(counts > 0, counts, np.inf), starts)
        counts /= np.repeat(least, lengths[lengths > 0])
    return sparse.csr_array((counts.astype(np.float32), block.indices, block.indptr), block.shape)


def _kind_of_counts(excerpt: sparse.csr_array, has_barcodes: bool) -> Values:
    quartile, dropout = np.nanquantile(excerpt.data, 0.75), _dropout(excerpt)
    is_shallow = (
        quartile < _DEEP if has_barcodes else quartile <= _SHALLOW and _zeros(excerpt) >= 0.1
    )
    are_cells = bool(is_shallow or dropout >= _DROPOUT)
    return Values(Kind.CELLS if are_cells else Kind.COUNTS, are_cells, bool(quartile >= _DEEP))


def _are_scores(excerpt: sparse.csr_array, seen: NDArray[np.float32]) -> bool:
    """Counts thin out upwards. Genotypes, grades and rounded logs end at a bound."""
    largest = seen.max()
    if largest <= 3 or (largest <= LARGEST_LOG and _zeros(excerpt) < 0.05):
        return True
    return bool(largest <= 100 and np.sum(seen == largest) > max(3, 0.003 * len(seen)))


def _recovered(excerpt: sparse.csr_array, largest: float, has_barcodes: bool) -> Values | None:
    """Find a transform whose undoing gives whole numbers."""
    bases: list[float | None] = [b for b in _LOG_BASES if largest * np.log2(b) <= LARGEST_LOG]
    ways = [(base, False) for base in bases]
    # Only cells surely have a count of one. Scaled bulk samples are normalised already.
    ways += [(base, True) for base in (*bases, None)] if _zeros(excerpt) >= 0.3 else []
    some = excerpt[: max(1, int(np.searchsorted(excerpt.indptr, 2**14)))]
    shares = [_whole_share(as_counts(some, *way).data, is_scaled=way[1]) for way in ways]
    for (base, is_scaled), share in zip(ways, shares, strict=True):
        if share >= max(0.9 if is_scaled else 0.5, max(shares) - 0.005):
            found = _kind_of_counts(as_counts(excerpt, base, is_scaled), has_barcodes)
            if found.are_cells or not is_scaled:
                kind = Kind.TRANSFORMED_COUNTS
                return replace(found, kind=kind, log_base=base, is_scaled=is_scaled)
    return None


def _whole_share(counts: NDArray[np.float32], *, is_scaled: bool) -> float:
    """Only small counts tell, since a file's rounding blurs the others. Chance gives a tenth."""
    counts = counts[counts > (1.01 if is_scaled else 0.5)]
    if len(counts) < FEWEST_GENES:
        return 0
    small = counts[counts <= max(30, float(np.quantile(counts, 0.2)))]
    nearest = np.rint(small)
    is_whole = (np.abs(small - nearest) < 0.05) & (nearest > is_scaled) & (small < 2**17)
    return float(is_whole.mean()) if len(np.unique(nearest)) > 2 else 0


def _are_estimated_counts(
    excerpt: sparse.csr_array, seen: NDArray[np.float32], fractions: float, reach: float
) -> bool:
    """Quantifiers share out some reads, and the removal of ambient RNA takes a little away."""
    totals, is_large = _totals(excerpt), reach > LARGEST_LOG
    if fractions > 0.5 and len(totals) > 1 and np.ptp(totals) < 0.02 * totals.max():
        return False
    is_near_whole = np.mean((np.ceil(seen - 0.05) - seen < 0.35) & (seen > 0.5)) >= 0.8
    if is_near_whole and (is_large or _zeros(excerpt) >= 0.1):
        return True
    if (dropout := _dropout(excerpt)) >= _DROPOUT / 3 and np.median(seen) <= 5:
        has_many_ones = seen.max() > 10 and np.mean((seen > 0.5) & (seen <= 1)) > 0.3
        return bool(has_many_ones or (is_large and dropout >= _DROPOUT))
    is_genome_deep = np.median(totals) > _MOST_PER_MILLION and _zeros(excerpt) >= 0.05
    return bool(is_large and (fractions < 0.8 or is_genome_deep))


def _reach(excerpt: sparse.csr_array) -> float:
    """Give the size that the highest genes reach. A stray column of ages or ids has no say."""
    highest = np.zeros(excerpt.shape[1], np.float32)
    np.fmax.at(highest, excerpt.indices, np.abs(excerpt.data))
    return float(np.sort(highest)[-max(3, int(np.count_nonzero(highest)) // 100)])


def _zeros(excerpt: sparse.csr_array) -> float:
    return float(1 - excerpt.nnz / (excerpt.shape[0] * excerpt.shape[1]))


def _totals(excerpt: sparse.csr_array) -> NDArray[np.float64]:
    rows = np.repeat(np.arange(excerpt.shape[0]), np.diff(excerpt.indptr))
    return np.asarray(np.bincount(rows, np.nan_to_num(excerpt.data), excerpt.shape[0]), float)


def _dropout(excerpt: sparse.csr_array) -> float:
    """Give the share of zeros among the most expressed quarter of the detected genes."""
    sums = np.bincount(excerpt.indices, np.nan_to_num(excerpt.data))
    detected = np.bincount(excerpt.indices)[sums >= np.quantile(sums[sums > 0], 0.75)]
    return float(1 - detected.mean() / np.count_nonzero(np.diff(excerpt.indptr)))
