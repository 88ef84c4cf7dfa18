"""What the sums of each gene tell of a study: its scale, and whether it is logged."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blast_dask.errors import some_of

# Fewer genes than this show no pattern.
FEWEST_GENES = 20
_FEWEST_FOR_A_SCALE = 4
# No logarithm of an expression value is larger.
LARGEST_LOG, _FEWEST_LARGE = 30, 4
# The ratio of spreads that is another scale, and the ratio that is if the levels differ too.
_OTHER_SPREAD, _OTHER_SPREAD_AND_LEVEL = 2.5, 1.5
_OTHER_LEVEL = 5


@dataclass(frozen=True)
class GeneSums:
    """Sums over some genes of one study. Those of its blocks of genes add up with ``+``.

    Attributes
    ----------
    means, spreads
        Of the genes' means and standard deviations.
    large
        The number of genes whose values reach beyond any logarithm.
    logs
        The 3 by 3 cross-products of 1, log mean and log standard deviation, over the genes for
        which both exist.
    """

    samples: int
    genes: int
    means: float
    spreads: float
    large: int
    logs: NDArray[np.float64]

    @classmethod
    def of(
        cls,
        samples: int,
        center: ArrayLike,
        squares: ArrayLike,
        observed: ArrayLike | None = None,
        *,
        are_logs: bool = False,
    ) -> "GeneSums":
        """From each gene's mean, and its sum of squares about that, in the data's own units.

        `observed` counts each gene's values if some are missing. Genes with none are skipped.
        Values that `are_logs` by our own doing need no sums to tell whether they are.
        """
        mean, sums, counts = np.broadcast_arrays(
            np.asarray(center, float), squares, samples if observed is None else observed
        )
        seen = (counts > 0) & np.isfinite(mean) & np.isfinite(sums)
        if not seen.all():
            mean, sums, counts = mean[seen], sums[seen], counts[seen]
        spread = np.sqrt(np.maximum(sums, 0) / np.maximum(counts - 1, 1))
        both = (mean > 0) & (spread > 0) & (not are_logs)
        logs = np.stack([np.ones(both.sum()), np.log(mean[both]), np.log(spread[both])])
        large = int(np.sum(mean + 2 * spread > LARGEST_LOG))
        return cls(samples, len(mean), mean.sum(), spread.sum(), large, logs @ logs.T)

    def __add__(self, other: "GeneSums") -> "GeneSums":
        return GeneSums(
            self.samples,
            self.genes + other.genes,
            self.means + other.means,
            self.spreads + other.spreads,
            self.large + other.large,
            self.logs + other.logs,
        )

    @property
    def looks_unlogged(self) -> bool:
        """Before logs, a gene's spread grows with its mean; after them, hardly at all.

        Sparse logged counts are the exception, with a slope of up to a half, but they are small.
        """
        count = self.logs[0, 0]
        if count < FEWEST_GENES:
            return False
        covariance = self.logs[1:, 1:] - np.outer(self.logs[0, 1:], self.logs[0, 1:]) / count
        (of_means, joint), (_, of_spreads) = covariance / count
        if min(of_means, of_spreads) < 0.01:
            return False
        slope, correlation = joint / of_means, joint / np.sqrt(of_means * of_spreads)
        # Centred data have means near zero, however widely they spread.
        if self.means < 0.01 * self.spreads or (self.means < self.spreads and correlation < 0.9):
            return False
        is_large = self.large >= max(_FEWEST_LARGE, 0.01 * self.genes)
        return bool(
            (is_large and slope >= 0.45 and correlation >= 0.6)
            or (count == self.genes and slope >= 0.85 and correlation >= 0.9)
        )


def study_warnings(sums: Mapping[str, GeneSums], *, scaled: bool = False) -> list[str]:
    """What to say of the studies' values. With `scaled`, their scales are made equal anyway."""
    return [*unlogged(sums), *([] if scaled else other_scales(sums))]


def unlogged(sums: Mapping[str, GeneSums]) -> list[str]:
    names = [name for name, each in sums.items() if each.looks_unlogged]
    if not names:
        return []
    return [
        f"The values of {_studies(names)} look unlogged: a gene's spread grows with its mean, so "
        "a few high genes would decide the fit. Take logs, or prepare with counts=True (--counts) "
        "for counts or log=True (--log) for TPM and intensities, once no value is negative."
    ]


def other_scales(sums: Mapping[str, GeneSums]) -> list[str]:
    names = [
        name
        for name, each in sums.items()
        if each.samples >= _FEWEST_FOR_A_SCALE and each.genes >= FEWEST_GENES and each.spreads > 0
    ]
    if len(names) < 2:
        return []
    levels = np.array([sums[name].means / sums[name].genes for name in names])
    spreads = np.array([sums[name].spreads / sums[name].genes for name in names])
    # Centring removes a difference in level, so that is only a sign of other units.
    is_shifted = np.abs(levels - np.median(levels)) > _OTHER_LEVEL * np.median(spreads)
    logs = np.log(spreads)
    if np.ptp(logs) <= np.log(_OTHER_SPREAD_AND_LEVEL if is_shifted.any() else _OTHER_SPREAD):
        return []
    distance = np.abs(logs - np.median(logs))
    is_odd = is_shifted | (distance >= min(0.49 * np.ptp(logs), np.log(_OTHER_SPREAD)))

    def scale(chosen: "int | NDArray[np.bool_]") -> str:
        return f"{np.median(levels[chosen]):.3g} ± {np.median(spreads[chosen]):.3g}"

    odd = sorted(np.flatnonzero(is_odd).tolist(), key=lambda at: -distance[at])
    shown = ", ".join(f"{scale(at)} in {names[at]!r}" for at in odd[:5])
    shown += f" ({len(odd) - 5:,} more differ)" if len(odd) > 5 else ""
    rest = [names[at] for at in np.flatnonzero(~is_odd)]
    if rest:
        shown += f", against {scale(~is_odd)} in {repr(rest[0]) if len(rest) == 1 else 'the rest'}"
    # Dividing by the spread does not make up for a logarithm.
    is_unlogged = any(sums[name].looks_unlogged for name in names)
    return [
        f"The studies are on different scales: the average gene's mean and standard deviation are "
        f"{shown}. The shared loadings assume one scale. Put the studies in the same units, or "
        "prepare them with rank_normal=True (--rank-normal)"
        + ("." if is_unlogged else ", or fit with scale=True (--scale).")
    ]


def _studies(names: list[str]) -> str:
    return (
        f"study {names[0]!r}"
        if len(names) == 1
        else f"{len(names):,} studies ({some_of(names, 5)})"
    )
