"""What the values of a table tell of its columns: which of them are not like the others."""

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.samples import is_outlier
from blast_dask.preparing.checks.studies import FEWEST_GENES

IS_TOTAL = "is the sum or the mean of the others"
_FEWEST_COLUMNS = 3
_OTHER_SIZE, _IN_DEVIATIONS = 5, 5
# Of a usual column's distance from the sum of the others; only rounding leaves so little.
_EXACT = 0.05


def odd_columns(excerpt: NDArray[np.float32]) -> dict[int, str]:
    """The positions of the columns that look like no sample, each with how it differs.

    `excerpt` has a row for each column of the table, and some of its genes.
    """
    values = excerpt[:, np.isfinite(excerpt).mean(axis=0) > 0.5].astype(float)
    if len(values) < _FEWEST_COLUMNS or values.shape[1] < FEWEST_GENES:
        return {}
    is_seen = np.isfinite(values)
    values[~is_seen] = np.nan
    profile = np.nanmedian(values, axis=0)
    is_non_zero = is_seen & (values != 0)
    count = np.maximum(is_non_zero.sum(axis=1), 1)
    sizes = np.nansum(np.abs(values), axis=1) / np.maximum(is_seen.sum(axis=1), 1)
    fractions = np.sum(is_non_zero & (values != np.rint(values)), axis=1) / count
    negatives = np.sum(values < 0, axis=1) / count
    filled = np.where(is_seen, values, profile)

    odd: dict[int, str] = {}

    def mark(is_odd: NDArray[np.bool_], how: str) -> None:
        # Columns with next to no values are dropped or filled elsewhere.
        for at in np.flatnonzero(is_odd & (count >= FEWEST_GENES // 2)):
            odd.setdefault(int(at), how.format(sizes[at] / max(np.median(sizes), 1e-300)))

    is_shallow = (fractions == 0) & (sizes < np.median(sizes)) & (50 * sizes > np.median(sizes))
    is_other_size = is_outlier(sizes, _OTHER_SIZE, _IN_DEVIATIONS) & ~is_shallow
    mark(is_other_size, "has values {:.3g} times the usual size")
    mark((negatives > 0.2) & (np.median(negatives) == 0), "has negative values")
    mark((fractions == 0) & (np.median(fractions) > 0.8), "has only whole numbers")
    mark((fractions > 0.4) & (np.median(fractions) == 0), "has fractions among counts")
    mark(_is_unrelated(filled, profile), "does not rise and fall with the others")
    usual = np.setdiff1d(np.arange(len(values)), list(odd))
    is_total = np.zeros(len(values), bool)
    is_total[usual] = _is_total(filled[usual])
    mark(is_total, IS_TOTAL)
    return dict(sorted(odd.items()))


def odd_genes(spreads: NDArray[np.float64]) -> NDArray[np.intp]:
    """Among logged values, the genes that vary many times more than nearly all others."""
    if len(spreads) < FEWEST_GENES:
        return np.empty(0, np.intp)
    high = np.sort(spreads)[-1 - max(3, len(spreads) // 50)]
    return np.flatnonzero((spreads > _OTHER_SIZE * high) & (high > 0))


def _is_unrelated(values: NDArray[np.float64], profile: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Samples agree on which genes are high, unless the genes were centred."""
    logs = np.arcsinh(np.vstack([profile, values]))
    logs -= logs.mean(axis=1, keepdims=True)
    logs /= np.maximum(np.linalg.norm(logs, axis=1, keepdims=True), 1e-300)
    correlations = logs[1:] @ logs[0]
    usual = np.median(correlations)
    limit = max(0.65 * usual, _IN_DEVIATIONS * 1.48 * np.median(np.abs(correlations - usual)))
    # The median of a few columns resembles each of them, even if they are unrelated.
    return (usual - correlations > limit) & (usual > (0.7 if len(values) > 5 else 0.9))


def _is_total(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    if len(values) < _FEWEST_COLUMNS:
        return np.zeros(len(values), bool)
    rest = values.sum(axis=0) - values
    slopes = np.vecdot(values, rest) / np.maximum(np.vecdot(rest, rest), 1e-300)
    left = np.linalg.norm(values - slopes[:, None] * rest, axis=1)
    left /= np.maximum(np.linalg.norm(values, axis=1), 1e-300)
    return left < _EXACT * np.median(left)
