"""One pass over every study that checks its values and measures its genes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.errors import BlastError
from blast_dask.preparing.checks.rescaled import genes_to_compare
from blast_dask.preparing.checks.zeros import GeneZeros, far_zeros, least_counts_of_a_cell
from blast_dask.preparing.limits import check_room
from blast_dask.preparing.matrices.bands import Block, dense, ranges
from blast_dask.preparing.matrices.workspace import Workspace, add_by_study, band_jobs
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import PrepareSettings, Scale
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.transform import Normalised, ZerosAsMissing, stored_values
from blast_dask.preparing.values.normalising import Normalisation
from blast_dask.studies.labels import Labels

# float32, in which every source is read, holds whole numbers exactly up to here.
_LARGEST_COUNT = 2**24
_CACHED_VALUES = 2**16
_FAULTS = {
    "infinite": "is infinite or beyond float32, as after a log of zero. Mend it, or make it NaN.",
    "negative": (
        "is negative, so it is no count. Give raw counts (in AnnData, often layer='counts' or "
        "'raw'), or take the values as they are with counts=False (--no-counts)."
    ),
    "no log": (
        "is negative, so it is no TPM or intensity. If the values are logs already, pass "
        "log=False (--no-log); if a background was subtracted, set negative values to zero."
    ),
    "no count": (
        "is missing, and an empty cell among counts could mean zero or unknown. Write the zeros, "
        "or pass missing='drop' (--missing drop) to drop such genes, or 'keep' if unknown."
    ),
    "too large": "is too large for a count of one cell. Leave out cells=True (--cells).",
    "no cell count": (
        "is missing, and counts of single cells can have no gaps. Write the zeros, or leave out "
        "the gene if the study did not measure it."
    ),
    "missing": "is missing. Fill it, or pass missing='mean', 'drop' or 'keep' (--missing).",
}


@dataclass(frozen=True)
class GeneMoments:
    """For each gene of a study, over its observed values; and the samples that have too few.

    `library_sizes` are those of the samples that are kept, and there are none unless the values
    are counts. Likewise `row_entries`, their numbers of genes with counts, and the `largest` count
    are only found for single cells. `excerpt` has the kept samples' values of some common genes.
    """

    observed: NDArray[np.int32]
    nonzero: NDArray[np.int32]
    mean: NDArray[np.float64]
    squares: NDArray[np.float64]
    empty_samples: NDArray[np.intp]
    largest: float
    library_sizes: NDArray[np.float64]
    row_entries: NDArray[np.int32]
    excerpt: NDArray[np.float32]

    @property
    def variance(self) -> NDArray[np.float64]:
        return self.squares / np.maximum(self.observed - 1, 1)

    @property
    def zeros(self) -> GeneZeros:
        return GeneZeros(self.observed, self.nonzero, self.mean, self.squares)

    def missing_values(self, samples: int, genes: NDArray[np.intp]) -> int:
        return int(samples * len(genes) - self.observed[genes].sum())

    def placed(self, positions: NDArray[np.intp], count: int) -> "GeneMoments":
        """These genes at their `positions` among `count`; nothing is observed of the others."""
        if len(positions) == count:
            return replace(self, observed=np.broadcast_to(self.observed, count))
        spread: dict[str, Any] = {}
        for name in ("observed", "nonzero", "mean", "squares"):
            spread[name] = np.zeros(count, getattr(self, name).dtype)
            spread[name][positions] = getattr(self, name)
        return replace(self, **spread)

    def __add__(self, other: "GeneMoments") -> "GeneMoments":
        """Pool by differences of means, which stays accurate when they dwarf the spread."""
        observed, step = self.observed + other.observed, other.mean - self.mean
        share = other.observed / np.maximum(observed, 1)
        return GeneMoments(
            observed,
            self.nonzero + other.nonzero,
            self.mean + step * share,
            self.squares + other.squares + step**2 * self.observed * share,
            np.concatenate([self.empty_samples, other.empty_samples]),
            max(self.largest, other.largest),
            np.concatenate([self.library_sizes, other.library_sizes]),
            np.concatenate([self.row_entries, other.row_entries]),
            np.concatenate([self.excerpt, other.excerpt]),
        )


class _BadValue(Exception):
    """Study, fault, row, column and value. Labels stay with the caller, who words the message."""


class _Plan(NamedTuple):
    """By study: the values, the least total of a sample, and the columns of the excerpt."""

    matrices: Mapping[str, Normalised]
    least_counts: Mapping[str, float]
    excerpted: Mapping[str, NDArray[np.intp]]
    settings: PrepareSettings


def survey_and_mend(
    studies: Mapping[str, RawStudy],
    genes: Labels,
    normalisation: Normalisation,
    settings: PrepareSettings,
    workspace: Workspace,
    report: Report,
) -> tuple[PrepareSettings, dict[str, RawStudy], dict[str, GeneMoments], dict[str, float]]:
    """Survey the studies, and again those that show empty droplets or zeros that are gaps.

    Returns the settings, the studies, their moments, and the least total of a sample in each.
    """
    check_room(len(studies), len(genes), bool(settings.cells))
    scales = {name: normalisation.scales[study.origin] for name, study in studies.items()}
    amounts = [name for name in studies if not scales[name].is_of_counts]
    least = dict.fromkeys(studies.keys() - amounts, settings.min_counts or 0.0)
    with_gaps, studies = amounts if settings.zeros == "missing" else [], dict(studies)
    studies |= {name: _with_zeros_as_gaps(studies[name]) for name in with_gaps}
    compared = np.zeros(0, np.intp)
    if not settings.cells and len(studies) > 1:
        common = reduce(np.intersect1d, (each.listed for each in normalisation.maps.values()))
        compared = genes_to_compare(common, sum(len(study.obs) for study in studies.values()))
    moments = _survey(studies, genes, normalisation, least, compared, settings, workspace)
    again = []
    if settings.zeros is None:
        origins = {studies[name].origin for name in amounts if far_zeros(moments[name].zeros)}
        again = with_gaps = [name for name in amounts if studies[name].origin in origins]
        studies |= {name: _with_zeros_as_gaps(studies[name]) for name in with_gaps}
        if len(with_gaps) == len(studies):
            settings = replace(settings, zeros="missing")  # One new sample could not show it.
    why = ", far below all other values," if again else ""
    report.say_of_each([(name, f"took the zeros{why} as missing") for name in with_gaps])
    for name in least if settings.min_counts is None else ():
        sizes, listed = moments[name].library_sizes, np.count_nonzero(moments[name].observed)
        if scales[name] == Scale.PER_10K and (cut := least_counts_of_a_cell(sizes, int(listed))):
            again, least[name] = [*again, name], cut
    if again:
        moments |= _survey(
            {name: studies[name] for name in again},
            genes,
            normalisation,
            least,
            compared,
            settings,
            workspace,
        )
    return settings, studies, moments, least


def _with_zeros_as_gaps(study: RawStudy) -> RawStudy:
    return replace(study, matrix=ZerosAsMissing(study.matrix))


def _survey(
    studies: Mapping[str, RawStudy],
    genes: Labels,
    normalisation: Normalisation,
    least_counts: Mapping[str, float],
    compared: NDArray[np.intp],
    settings: PrepareSettings,
    workspace: Workspace,
) -> dict[str, GeneMoments]:
    """Measure these studies, without the samples that have under their `least_counts`."""
    maps = normalisation.maps
    listed = {name: maps[study.origin].listed for name, study in studies.items()}
    matrices = normalisation.of(studies, listed)
    excerpted = {name: np.searchsorted(own, compared) for name, own in listed.items()}
    plan = _Plan(matrices, least_counts, excerpted, settings)
    try:
        (found,) = workspace.map("Checking", _survey_band, band_jobs(matrices), plan, add_by_study)
    except _BadValue as error:
        name, fault, row, column, value = error.args[:5]
        study = studies[name]
        gene = (genes[listed[name]] if fault == "missing" else maps[study.origin].labels)[column]
        shown = "" if np.isnan(value) else f" {value:.7g}"
        raise BlastError(
            f"Study {name!r}, sample {study.obs[row]!r}, gene {gene!r}: the value{shown} "
            f"{_FAULTS[fault]}"
        ) from None
    return {name: found[name].placed(listed[name], len(genes)) for name in studies}


def _survey_band(plan: _Plan, name: str, start: int, stop: int) -> dict[str, GeneMoments]:
    matrix, settings, columns = plan.matrices[name], plan.settings, plan.excerpted[name]

    def refuse(block: Block, fault: str, test: Callable[[Any], Any], spared: Any = ()) -> None:
        is_bad = test(stored_values(block))
        if not is_bad.any():
            return
        places = block.tocoo().coords if sparse.issparse(block) else None
        rows, columns = np.nonzero(is_bad) if places is None else (p[is_bad] for p in places)
        for at in np.flatnonzero(~np.isin(columns, spared))[:1]:
            row, column = int(rows[at]), int(columns[at])
            raise _BadValue(name, fault, start + row, column, float(block[row, column]))

    raw, are_counts = matrix.raw.read(start, stop), matrix.scale.is_of_counts
    # Two quick passes clear most bands of every fault.
    least, largest = stored_values(raw).min(initial=0), stored_values(raw).max(initial=0)
    is_finite = bool(np.isfinite(least) and np.isfinite(largest))
    if not is_finite:
        refuse(raw, "infinite", np.isinf, () if are_counts else matrix.not_genes)
        if settings.cells:
            refuse(raw, "no cell count", np.isnan, matrix.not_genes)
        if are_counts and settings.missing not in ("drop", "keep"):
            refuse(raw, "no count", np.isnan, matrix.not_genes)
    if matrix.scale != Scale.AS_IS and not least >= 0:
        refuse(raw, "negative" if are_counts else "no log", lambda v: v < 0, matrix.not_genes)
    if settings.cells and not largest <= _LARGEST_COUNT:
        refuse(raw, "too large", lambda values: values > _LARGEST_COUNT, matrix.not_genes)
    sizes = None
    if are_counts:
        totals = matrix.totals(raw)
        sizes = matrix.sizes(raw, np.where(totals < plan.least_counts.get(name, 0), 0, totals))
    if sizes is not None and is_finite and matrix.is_sparse_counts:
        is_empty = sizes == 0
        rows = np.flatnonzero(~is_empty) if totals[is_empty].any() else None
        sums = matrix.sums_of_logs(*((raw, sizes) if rows is None else (raw[rows], sizes[rows])))
        measured = _moments_of_logs(sums, int(np.sum(~is_empty)))
        excerpt = np.zeros((0, len(columns)), np.float32)
    else:
        block = matrix.apply(raw, sizes)
        if settings.missing == "error" and not is_finite:
            refuse(block, "missing", np.isnan)
        is_empty = _is_all_missing(block, is_finite) if sizes is None else sizes == 0
        block = block[np.flatnonzero(~is_empty)] if is_empty.any() else block
        is_sparse, excerpt = sparse.issparse(block), dense(block[:, columns])
        measured = _sparse_moments(block) if is_sparse else _dense_moments(block, is_finite)
    observed, nonzero, mean, squares = measured
    row_entries = np.zeros(0, np.int32)
    if settings.cells:
        counts = matrix.counts(raw)
        row_entries = np.diff(counts.indptr)[~is_empty]
        # The sum of a gene's repeats may be larger than any of them.
        largest = largest if counts is raw else counts.data.max(initial=0)
        # An atlas has these for thousands of donors, so they are kept small. Cells have no gaps.
        observed = observed[:1]
        if stop - start == matrix.shape[0]:
            mean, squares = mean.astype(np.float32), squares.astype(np.float32)
    moments = GeneMoments(
        *(observed.astype(np.int32), nonzero.astype(np.int32), mean, squares),
        empty_samples=start + np.flatnonzero(is_empty),
        largest=float(np.ceil(largest)) if settings.cells else 0,
        library_sizes=np.zeros(0) if sizes is None else sizes[~is_empty],
        row_entries=row_entries,
        excerpt=excerpt,
    )
    return {name: moments}


def _is_all_missing(block: Block, is_finite: bool) -> NDArray[np.bool_]:
    if is_finite:
        return np.zeros(block.shape[0], bool)
    if not sparse.issparse(block):
        return np.isnan(block).all(axis=1)
    gaps = np.searchsorted(np.flatnonzero(np.isnan(block.data)), block.indptr)
    return np.diff(gaps) == block.shape[1]


def _dense_moments(block: Block, is_finite: bool) -> tuple[Any, Any, Any, Any]:
    is_seen = True if is_finite else ~np.isnan(block)
    observed = np.full(block.shape[1], len(block)) if is_finite else np.sum(is_seen, axis=0)
    nonzero = observed - np.sum(block == 0, axis=0, dtype=np.int32)
    mean = block.sum(axis=0, dtype=float, where=is_seen) / np.maximum(observed, 1)
    squares = np.zeros(len(mean))
    for start, stop in ranges(len(block), max(1, _CACHED_VALUES // len(mean))):
        values = block[start:stop] - mean
        values = values if is_finite else np.nan_to_num(values)
        squares += np.einsum("ij,ij->j", values, values)
    return observed, nonzero, mean, squares


def _moments_of_logs(totals: NDArray[np.float64], samples: int) -> tuple[Any, Any, Any, Any]:
    """Logs are small, so float64 keeps their spread without centring them first."""
    nonzero, sums, squares = totals
    mean = sums / max(1, samples)
    return np.full(len(sums), samples), nonzero, mean, np.maximum(squares - sums * mean, 0)


def _sparse_moments(block: Block) -> tuple[Any, Any, Any, Any]:
    height, width = block.shape
    genes, values = block.indices.astype(np.intp), block.data.astype(np.float64)
    missing = np.isnan(values)
    observed = height - np.bincount(genes[missing], minlength=width)
    kept = ~missing & (values != 0)
    if not kept.all():
        genes, values = genes[kept], values[kept]
    nonzero = np.bincount(genes, minlength=width)
    mean = np.bincount(genes, values, width) / np.maximum(observed, 1)
    values -= mean[genes]
    squares = np.bincount(genes, values * values, width) + (observed - nonzero) * mean**2
    return observed, nonzero, mean, squares
