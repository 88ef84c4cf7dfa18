"""Zeros that are no measurements: empty droplets, failed intensities and genes that were absent."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.studies import FEWEST_GENES

_FEWEST_DROPLETS, _DROPLET_SHARE = 20, 0.2
_MOST_DROPLET_COUNTS, _TIMES_SHALLOWER = 200, 20
_GENES_OF_A_PANEL, _LEAST_CELL = 6000, 500
# On a log scale. Logs of counts per million start below the second, in cells of over 250 counts.
_LEAST_GAP, _BEYOND_COUNTS = 4, 12
_STEADY = 7
_EXPECTED_SAMPLES, _WELL_DETECTED = 8, 0.25
_FEWEST_ABSENT, _ABSENT_SHARE = 5, 0.01


class GeneZeros(NamedTuple):
    """For each gene of a study: its values, those other than zero, their mean and their squares.

    `nonzero` may be an estimate, but `mean` and `squares` (about the mean) are exact.
    """

    observed: NDArray[np.int32]
    nonzero: NDArray[np.int32]
    mean: NDArray[np.float64]
    squares: NDArray[np.float64]

    @property
    def is_all_zero(self) -> NDArray[np.bool_]:
        return (self.observed > 0) & (self.mean == 0) & (self.squares == 0)


def least_counts_of_a_cell(sizes: NDArray[np.float64], genes: int) -> float:
    """Find the total under which barcodes are empty droplets; 0 if there are none such."""
    if len(sizes) < _FEWEST_DROPLETS:
        return 0
    # Cells may be one barcode in a thousand, but they hold much of the counts.
    ordered = np.sort(sizes)
    of_a_cell = ordered[np.searchsorted(np.cumsum(ordered), 0.75 * ordered.sum())]
    of_a_cell = min(of_a_cell, ordered[-_FEWEST_DROPLETS])  # A few giants are no usual cells.
    low = ordered[ordered < min(_MOST_DROPLET_COUNTS, of_a_cell / _TIMES_SHALLOWER)]
    if len(low) < max(_FEWEST_DROPLETS, _DROPLET_SHARE * len(sizes)):
        return 0
    # The cells of a small panel have few counts too, but no wide gap parts them from the others.
    edges = np.geomspace(np.median(low), of_a_cell / 4, 40)
    near = np.searchsorted(ordered, edges * 1.5) - np.searchsorted(ordered, edges / 1.5)
    gap = np.flatnonzero(near == near.min())
    cut = edges[gap[len(gap) // 2]]
    above = ordered[ordered > cut]
    at_cells = np.sum((above > np.median(above) / 1.5) & (above < np.median(above) * 1.5))
    if genes < _GENES_OF_A_PANEL and (of_a_cell < _LEAST_CELL or 10 * near.min() > at_cells):
        return 0
    return float(np.ceil(min(cut, max(_LEAST_CELL, of_a_cell / 10))))


def far_zeros(genes: GeneZeros) -> int:
    """Count the zeros, if the other values of the genes that have them keep well away from zero."""
    observed, nonzero, mean, squares = (each[genes.nonzero >= 2] for each in genes)
    zeros = observed - nonzero
    if len(zeros) < FEWEST_GENES or np.count_nonzero(zeros) < 3:
        return 0
    level = mean * observed / nonzero
    variance = np.maximum((squares + observed * mean**2) / nonzero - level**2, 0)
    gap = np.quantile((level - 2 * np.sqrt(variance))[zeros > 0], 0.1)
    spread = np.sqrt(level.var() + variance.mean())
    is_sparse = 2 * genes.nonzero.sum() < genes.observed.sum()
    is_far = gap > max(2 * spread, _BEYOND_COUNTS if is_sparse else _LEAST_GAP)
    # Microarrays start low on their scale, but each probe keeps to its own level.
    is_steady = 2 * np.mean((level > _STEADY * np.sqrt(variance))[zeros > 0]) > 1
    is_far |= (
        is_steady and gap > _LEAST_GAP / 2 and 10 * zeros.sum() < observed.sum() and not is_sparse
    )
    return int(zeros.sum()) if is_far else 0


def _shares_elsewhere(studies: Mapping[str, GeneZeros]) -> tuple[NDArray[np.int64], ...]:
    """Each gene's values other than zero, and all its values, in the studies that detect it."""
    nonzero = observed = np.zeros(len(next(iter(studies.values())).mean), np.int64)
    for genes in studies.values():
        nonzero, observed = nonzero + genes.nonzero, observed + genes.observed * ~genes.is_all_zero
    return nonzero, observed


def unexpected_zeros(studies: Mapping[str, GeneZeros]) -> dict[str, NDArray[np.bool_]]:
    """Marks the genes that are zero throughout a study, where the others lead us to expect more."""
    nonzero, observed = _shares_elsewhere(studies)
    share = nonzero / np.maximum(observed, 1)
    return {
        n: g.is_all_zero & (share * g.observed >= _EXPECTED_SAMPLES) for n, g in studies.items()
    }


def filled_with_zeros(studies: Mapping[str, GeneZeros]) -> list[str]:
    """Name the studies in which an outer join has filled the genes that they lack with zeros.

    Tissues differ by degrees. An outer join leaves more genes at zero than nearly at zero.
    """
    (nonzero, observed), found = _shares_elsewhere(studies), []
    for name, genes in studies.items():
        if not (is_zero := genes.is_all_zero).any():
            continue
        share = (nonzero - genes.nonzero) / np.maximum(observed - genes.observed * ~is_zero, 1)
        expected = share * genes.observed
        is_usual = (share >= _WELL_DETECTED) & (expected >= _EXPECTED_SAMPLES)
        rare = np.sum(is_usual & ~is_zero & (genes.nonzero <= np.maximum(expected / 5, 2)))
        absent = np.sum(is_usual & is_zero)
        if absent >= max(_FEWEST_ABSENT, _ABSENT_SHARE * is_usual.sum(), 2 * rare):
            found.append(name)
    return found
