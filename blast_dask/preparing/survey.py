"""One pass over every study that checks its values and measures its genes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.errors import BlastError
from blast_dask.preparing.checks.zeros import GeneZeros
from blast_dask.preparing.genes.matching import GeneMap
from blast_dask.preparing.matrices.bands import Block
from blast_dask.preparing.matrices.workspace import Workspace, add_by_study, band_jobs
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.transform import Normalised, stored_values
from blast_dask.studies.labels import Labels

# log2 of 30 million. Counts, TPM and intensities go beyond it in any real sample.
_LARGEST_LOG = 25
_EXAMINED_VALUES = 2**15
_FAULTS = {
    "infinite": "is infinite or beyond float32, as after a log of zero. Mend it, or make it NaN.",
    "negative": (
        "is negative, so it is no count. Give raw counts (in AnnData, often layer='counts' or "
        "'raw'). If the values are logs already, leave out counts=True (--counts)."
    ),
    "no log": (
        "is negative, so it is no TPM or intensity. If the values are logs already, leave out "
        "log=True (--log); if a background was subtracted, set negative values to zero."
    ),
    "no count": (
        "is missing, and an empty cell among counts could mean zero or unknown. Write the zeros, "
        "or pass missing='drop' (--missing drop) to drop such genes, or 'keep' if unknown."
    ),
    "no cell count": (
        "is missing, and counts of single cells can have no gaps. Write the zeros, or leave out "
        "the gene if the study did not measure it."
    ),
    "missing": "is missing. Fill it, or pass missing='mean', 'drop' or 'keep' (--missing).",
}


@dataclass(frozen=True)
class RawValues:
    """Of values that are to be logged: how many of some are not zero, or not whole; the largest."""

    nonzero: int = 0
    fractions: int = 0
    largest: float = 0

    @property
    def are_logs(self) -> bool:
        """Estimated counts have fractions too, but some of them are large."""
        return 2 * self.fractions > self.nonzero and self.largest <= _LARGEST_LOG

    def __add__(self, other: "RawValues") -> "RawValues":
        counts = (self.nonzero + other.nonzero, self.fractions + other.fractions)
        return RawValues(*counts, max(self.largest, other.largest))


@dataclass(frozen=True)
class GeneMoments:
    """For each gene of a study, over its observed values; and the samples that have too few.

    `whole` says that every value is a whole number, zero or more. `library_sizes` are those of
    the samples that have counts, and there are none unless the values are counts. Likewise
    `row_entries`, their numbers of genes with counts, are only found for single cells.
    """

    observed: NDArray[np.int32]
    nonzero: NDArray[np.int32]
    mean: NDArray[np.float64]
    squares: NDArray[np.float64]
    empty_samples: NDArray[np.intp]
    whole: bool
    raw: RawValues
    library_sizes: NDArray[np.float64]
    row_entries: NDArray[np.int32]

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
            return self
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
            self.whole and other.whole,
            self.raw + other.raw,
            np.concatenate([self.library_sizes, other.library_sizes]),
            np.concatenate([self.row_entries, other.row_entries]),
        )


class NotCountsError(Exception):
    """A study of single cells, and why its values are not counts. The caller words the remedy."""


class _BadValue(Exception):
    """Study, fault, row, column and value. Labels stay with the caller, who words the message."""


def normalised(
    studies: Mapping[str, RawStudy],
    maps: Mapping[str, GeneMap],
    genes: Mapping[str, NDArray[np.intp]],
    settings: PrepareSettings,
) -> dict[str, Normalised]:
    """Each study's transformed values, on its `genes` among the matched ones."""
    total = settings.library_size if settings.counts else None
    matrices: dict[str, Normalised] = {}
    last: dict[str, str] = {}
    for name, study in studies.items():
        sibling = last.get(study.origin)
        if sibling is not None and np.array_equal(genes[name], genes[sibling]):
            matrices[name] = matrices[sibling].on(study.matrix)
        else:
            own = maps[study.origin].onto(genes[name])
            matrices[name] = Normalised(
                study.matrix, own.targets, own.is_gene, total, adds_up=own.adds_up, log=settings.log
            )
        last[study.origin] = name
    return matrices


def survey(
    studies: Mapping[str, RawStudy],
    genes: Labels,
    maps: Mapping[str, GeneMap],
    settings: PrepareSettings,
    workspace: Workspace,
) -> dict[str, GeneMoments]:
    listed = {name: maps[study.origin].listed for name, study in studies.items()}
    matrices = normalised(studies, maps, listed, settings)
    shared = (matrices, settings)
    try:
        found = workspace.map("Checking", _survey_band, band_jobs(matrices), shared, add_by_study)[
            0
        ]
    except _BadValue as error:
        name, fault, row, column, value = error.args[:5]
        study = studies[name]
        gene = (genes[listed[name]] if fault == "missing" else maps[study.origin].labels)[column]
        if settings.cells and fault == "negative":
            raise NotCountsError(name, f"some are negative, such as {value:.4g}") from None
        shown = "" if np.isnan(value) else f" {value:.7g}"
        raise BlastError(
            f"Study {name!r}, sample {study.obs[row]!r}, gene {gene!r}: the value{shown} "
            f"{_FAULTS[fault]}"
        ) from None
    return {name: found[name].placed(listed[name], len(genes)) for name in studies}


def _survey_band(
    shared: tuple[Mapping[str, Normalised], PrepareSettings], name: str, start: int, stop: int
) -> dict[str, GeneMoments]:
    matrix, settings = shared[0][name], shared[1]

    def refuse(block: Block, fault: str, test: Callable[[Any], Any], spared: Any = ()) -> None:
        is_bad = test(stored_values(block))
        if not is_bad.any():
            return
        places = block.tocoo().coords if sparse.issparse(block) else None
        rows, columns = np.nonzero(is_bad) if places is None else (p[is_bad] for p in places)
        for at in np.flatnonzero(~np.isin(columns, spared))[:1]:
            row, column = int(rows[at]), int(columns[at])
            raise _BadValue(name, fault, start + row, column, float(block[row, column]))

    raw = matrix.raw.read(start, stop)
    values, takes_logs = stored_values(raw), settings.counts or settings.log
    # Two quick passes clear most bands of every fault.
    least, largest = values.min(initial=0), values.max(initial=0)
    is_finite = bool(np.isfinite(least) and np.isfinite(largest))
    if not is_finite:
        refuse(raw, "infinite", np.isinf, () if settings.counts else matrix.not_genes)
        if settings.cells:
            refuse(raw, "no cell count", np.isnan, matrix.not_genes)
        if settings.counts and settings.missing not in ("drop", "keep"):
            refuse(raw, "no count", np.isnan, matrix.not_genes)
    if takes_logs and not least >= 0:
        fault = "negative" if settings.counts else "no log"
        refuse(raw, fault, lambda values: values < 0, matrix.not_genes)
    sizes = matrix.library_sizes(raw) if settings.counts else None
    if sizes is not None and settings.min_counts:
        sizes[sizes < settings.min_counts] = 0
    if sizes is not None and is_finite and matrix.is_sparse_counts:
        is_empty, whole = sizes == 0, False
        rows = np.flatnonzero(~is_empty) if settings.min_counts and is_empty.any() else None
        sums = matrix.sums_of_logs(*((raw, sizes) if rows is None else (raw[rows], sizes[rows])))
        measured = _moments_of_logs(sums, int(np.sum(~is_empty)))
    else:
        block = matrix.apply(raw, sizes)
        if settings.missing == "error" and not is_finite:
            refuse(block, "missing", np.isnan)
        is_empty = _is_all_missing(block, is_finite) if sizes is None else sizes == 0
        block = block[np.flatnonzero(~is_empty)] if is_empty.any() else block
        whole, is_sparse = not takes_logs and _is_whole(block), sparse.issparse(block)
        measured = _sparse_moments(block) if is_sparse else _dense_moments(block, is_finite)
    observed, nonzero, mean, squares = measured
    examined = _raw_values(raw, matrix.not_genes, largest) if takes_logs else RawValues()
    row_entries = np.zeros(0, np.int32)
    if settings.cells:
        counts = matrix.counts(raw)
        row_entries = np.diff(counts.indptr)[~is_empty]
        if counts is not raw:
            # The sum of a gene's repeats may be larger than any of them.
            examined = replace(examined, largest=float(counts.data.max(initial=0)))
    moments = GeneMoments(
        *(observed.astype(np.int32), nonzero.astype(np.int32), mean, squares),
        empty_samples=start + np.flatnonzero(is_empty),
        whole=whole,
        raw=examined,
        library_sizes=np.zeros(0) if sizes is None else sizes[~is_empty],
        row_entries=row_entries,
    )
    return {name: moments}


def _raw_values(raw: Block, not_genes: NDArray[np.intp], largest: Any) -> RawValues:
    """`largest` is over all columns, and NaN if a value is missing."""
    if len(not_genes) or np.isnan(largest):
        raw = raw[:, np.delete(np.arange(raw.shape[1]), not_genes)]
        largest = np.fmax.reduce(stored_values(raw), axis=None, initial=0)
    values = stored_values(raw).flat[:_EXAMINED_VALUES]
    fractions = np.count_nonzero(values > np.floor(values))
    return RawValues(int(np.count_nonzero(values > 0)), int(fractions), float(largest))


def _is_whole(block: Block) -> bool:
    values = stored_values(block)
    # Most data give themselves away in their first values.
    return not any(((v < 0) | (v > np.floor(v))).any() for v in (values.flat[:256], values))


def _is_all_missing(block: Block, is_finite: bool) -> NDArray[np.bool_]:
    if is_finite:
        return np.zeros(block.shape[0], bool)
    if not sparse.issparse(block):
        return np.isnan(block).all(axis=1)
    gaps = np.searchsorted(np.flatnonzero(np.isnan(block.data)), block.indptr)
    return np.diff(gaps) == block.shape[1]


def _dense_moments(block: Block, is_finite: bool) -> tuple[Any, Any, Any, Any]:
    observed, values = np.full(block.shape[1], len(block)), block.astype(np.float64)
    missing = None if is_finite else np.isnan(block)
    if missing is not None:
        values[missing] = 0
        observed -= missing.sum(axis=0)
    nonzero, mean = np.count_nonzero(values, axis=0), values.sum(axis=0) / np.maximum(observed, 1)
    values -= mean
    if missing is not None:
        values[missing] = 0
    return observed, nonzero, mean, np.einsum("ij,ij->j", values, values)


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
