"""The sizes of bulk libraries, by the median of ratios to a reference profile, as in DESeq2.

A library's total is the wrong divisor where a few genes take many reads. The profile is stored, so
that the size of a new sample depends on no other new sample.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.studies import FEWEST_GENES

PER_MILLION = 1_000_000
# With more zeros than this among the reference genes, the counts are too few for a median.
_MOST_ZEROS = 0.2


@dataclass(frozen=True)
class ProfileSums:
    """For each gene, these count the samples that have it, and sum the logs of its shares."""

    samples: int
    detected: NDArray[np.int64]
    logs: NDArray[np.float64]

    @classmethod
    def of(cls, counts: NDArray[np.floating], totals: NDArray[np.float64]) -> "ProfileSums":
        is_detected = (counts > 0) & (counts < np.inf)
        logs = np.log(np.where(is_detected, counts, 1)).sum(axis=0, dtype=float)
        depths = np.log(np.where((totals > 0) & (totals < np.inf), totals, 1))
        logs -= np.einsum("i,ij->j", depths, is_detected)
        return cls(int(np.sum(totals > 0)), np.count_nonzero(is_detected, axis=0), logs)

    def __add__(self, other: "ProfileSums") -> "ProfileSums":
        samples = self.samples + other.samples
        return ProfileSums(samples, self.detected + other.detected, self.logs + other.logs)

    def profile(self) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Give the reference genes, and the geometric mean of their shares. There may be none."""
        shares = self.detected / max(1, self.samples)
        usual = shares[shares > 0.5]
        # DESeq2 takes the genes that every sample has, which one failed sample can reduce to none.
        needed = np.quantile(usual, 0.75, method="lower") if len(usual) else np.inf
        genes = np.flatnonzero(shares >= needed)
        genes = genes if len(genes) >= FEWEST_GENES else genes[:0]
        return genes, np.exp(self.logs[genes] / self.detected[genes])


def sizes_by_ratios(
    counts: NDArray[np.floating], profile: NDArray[np.float64], totals: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Give each sample's size, in counts. One that has too few reference genes keeps its total."""
    sizes, inverse = totals.copy(), (1 / profile).astype(np.float32)
    for sample in np.flatnonzero(totals > 0):
        ratios = np.sort(counts[sample] * inverse)  # Gaps come last.
        measured = int(np.searchsorted(ratios, np.nan))
        if measured >= FEWEST_GENES and ratios[int(_MOST_ZEROS * measured)] > 0:
            sizes[sample] = (ratios[(measured - 1) // 2] + ratios[measured // 2]) / 2
    return sizes
