"""One pass over every study that checks its values and measures its genes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.errors import BlastError
from blast_dask.inputs.genes import GeneMap
from blast_dask.inputs.matrices.bands import Block
from blast_dask.inputs.matrices.workspace import Workspace, band_jobs
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.source import Labels
from blast_dask.inputs.studies import Study
from blast_dask.inputs.transform import Normalised

_NOT_COUNTS = (
    "Give raw counts (in AnnData, often layer='counts' or 'raw'; round estimated counts), "
    "or leave out counts=True (--counts)."
)
_FAULTS = {
    "infinite": "is infinite or beyond float32, as after a log of zero. Mend it, or make it NaN.",
    "negative": f"is negative, so it is no count. {_NOT_COUNTS}",
    "fraction": f"is not a whole number, so it is no count. {_NOT_COUNTS}",
    "no count": (
        "is missing, and an empty cell among counts could mean zero or unknown. Write the zeros, "
        "or pass missing='drop' (--missing drop) to drop such genes, or 'keep' if unknown."
    ),
    "missing": "is missing. Fill it, or pass missing='mean', 'drop' or 'keep' (--missing).",
}


@dataclass(frozen=True)
class Moments:
    """For each gene of a study, over its observed values; and the samples that have none.

    `whole` says that every value is a whole number, zero or more.
    """

    observed: NDArray[np.int64]
    nonzero: NDArray[np.int64]
    mean: NDArray[np.float64]
    squares: NDArray[np.float64]
    empty_samples: NDArray[np.intp]
    whole: bool

    @property
    def variance(self) -> NDArray[np.float64]:
        return self.squares / np.maximum(self.observed - 1, 1)

    def missing_values(self, samples: int, genes: NDArray[np.intp]) -> int:
        return int(samples * len(genes) - self.observed[genes].sum())

    def placed(self, positions: NDArray[np.intp], count: int) -> "Moments":
        """These genes at their `positions` among `count`; nothing is observed of the others."""
        if len(positions) == count:
            return self
        spread = {}
        for name in ("observed", "nonzero", "mean", "squares"):
            spread[name] = np.zeros(count, getattr(self, name).dtype)
            spread[name][positions] = getattr(self, name)
        return replace(self, **spread)  # type: ignore[arg-type]

    def __add__(self, other: "Moments") -> "Moments":
        """Pool by differences of means, which stays accurate when they dwarf the spread."""
        observed, step = self.observed + other.observed, other.mean - self.mean
        share = other.observed / np.maximum(observed, 1)
        return Moments(
            observed,
            self.nonzero + other.nonzero,
            self.mean + step * share,
            self.squares + other.squares + step**2 * self.observed * share,
            np.concatenate([self.empty_samples, other.empty_samples]),
            self.whole and other.whole,
        )


class _BadValue(Exception):
    """Study, fault, row, column and value. Labels stay with the caller, who words the message."""


def normalised(study: Study, genes: GeneMap, settings: Settings) -> Normalised:
    total = settings.library_size if settings.counts else None
    return Normalised(study.matrix, genes.targets, genes.is_gene, total)


def survey(
    studies: Mapping[str, Study],
    genes: Labels,
    maps: Mapping[str, GeneMap],
    settings: Settings,
    workspace: Workspace,
) -> dict[str, Moments]:
    own = {origin: each.onto(each.listed) for origin, each in maps.items()}
    matrices = {name: normalised(s, own[s.origin], settings) for name, s in studies.items()}
    shared = (matrices, settings)
    try:
        found = workspace.map("Checking", _survey_band, band_jobs(matrices), shared, _pool)[0]
    except _BadValue as error:
        name, fault, row, column, value = error.args[:5]
        study = studies[name]
        origin = maps[study.origin]
        gene = (genes[origin.listed] if fault == "missing" else origin.labels)[column]
        shown = "" if np.isnan(value) else f" {value:.7g}"
        raise BlastError(
            f"Study {name!r}, sample {study.obs[row]!r}, gene {gene!r}: the value{shown} "
            f"{_FAULTS[fault]}"
        ) from None
    return {n: found[n].placed(maps[s.origin].listed, len(genes)) for n, s in studies.items()}


def _pool(left: dict[str, Moments], right: dict[str, Moments]) -> dict[str, Moments]:
    return left | right | {name: left[name] + right[name] for name in left.keys() & right.keys()}


def _survey_band(
    shared: tuple[Mapping[str, Normalised], Settings], name: str, start: int, stop: int
) -> dict[str, Moments]:
    matrix, settings = shared[0][name], shared[1]

    def refuse(block: Block, fault: str, test: Callable[[Any], Any], spared: Any = ()) -> None:
        is_bad = test(block.data if sparse.issparse(block) else block)
        if not is_bad.any():
            return
        places = block.tocoo().coords if sparse.issparse(block) else None
        rows, columns = np.nonzero(is_bad) if places is None else (p[is_bad] for p in places)
        for at in np.flatnonzero(~np.isin(columns, spared))[:1]:
            row, column = int(rows[at]), int(columns[at])
            raise _BadValue(name, fault, start + row, column, float(block[row, column]))

    raw = matrix.raw.read(start, stop)
    refuse(raw, "infinite", np.isinf)
    if settings.counts:
        if settings.missing not in ("drop", "keep"):
            refuse(raw, "no count", np.isnan, matrix.not_genes)
        refuse(raw, "negative", lambda values: values < 0, matrix.not_genes)
        refuse(raw, "fraction", lambda values: values > np.floor(values), matrix.not_genes)
    block = matrix.apply(raw)
    if settings.missing == "error":
        refuse(block, "missing", np.isnan)
    is_empty = matrix.library_sizes(raw) == 0 if settings.counts else _is_all_missing(block)
    if is_empty.any():
        block = block[np.flatnonzero(~is_empty)]
    measure = _sparse_moments if sparse.issparse(block) else _dense_moments
    return {name: Moments(*measure(block), start + np.flatnonzero(is_empty), _is_whole(block))}


def _is_whole(block: Block) -> bool:
    values = block.data if sparse.issparse(block) else block
    # Most data give themselves away in their first values.
    return not any(((v < 0) | (v > np.floor(v))).any() for v in (values.flat[:256], values))


def _is_all_missing(block: Block) -> NDArray[np.bool_]:
    if not sparse.issparse(block):
        return np.isnan(block).all(axis=1)
    gaps = np.searchsorted(np.flatnonzero(np.isnan(block.data)), block.indptr)
    return np.diff(gaps) == block.shape[1]


def _dense_moments(block: Block) -> tuple[Any, Any, Any, Any]:
    missing, values = np.isnan(block), block.astype(np.float64)
    values[missing] = 0
    observed, nonzero = len(block) - missing.sum(axis=0), np.count_nonzero(values, axis=0)
    mean = values.sum(axis=0) / np.maximum(observed, 1)
    values -= mean
    values[missing] = 0
    return observed, nonzero, mean, np.einsum("ij,ij->j", values, values)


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
