"""New samples of one study, matched with the Gaussian that a fit gives that study.

The fit's genes are put in the order of the data, so the data are read in their own chunks.
"""

import os
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from zarr.abc.store import Store

from blast_dask.analysis.blocks import bounded, side_by_side, views
from blast_dask.errors import BlastError, require_choice, some_of
from blast_dask.fitting.members import Member, as_member
from blast_dask.fitting.studies import named_studies, opened
from blast_dask.model.linalg import Matrix, consecutive
from blast_dask.model.woodbury import Conditional, Evidence
from blast_dask.runtime.blas import single_threaded_blas
from blast_dask.store.location import StorageOptions

_BLOCK_VALUES = 2**23
# A block that may travel in a graph stays under 10 MB.
_GRAPH_VALUES = 2**20
_FAN_IN = 8
_ROUNDING = 1e-14


class NewSamples:
    """The checked arguments of `project`, `predict` and `log_likelihood`.

    Attributes
    ----------
    values
        The data, in blocks of bounded size.
    positions
        For each column of the data, its gene's position in the fit, or -1.
    table
        A row for each gene of the fit: its mean, its noise variance, and then its loadings, all
        in the units of the data. It is lazy if the fit is.
    """

    def __init__(
        self,
        fit: xr.DataTree,
        data: Any,
        study: str | None,
        standardize: str,
        storage_options: StorageOptions = None,
    ) -> None:
        require_choice("standardize", standardize, ("training", "own"))
        self.study = _known_study(fit, study)
        self.member = _one_study(data, self.study, storage_options)
        self.positions = _match_genes(fit, self.member)
        center, scale, noise, loadings = _parameters(fit, self.study)
        self.shared_rank, self.rank = fit["estimates"].sizes["shared_factor"], loadings.shape[1]
        self.values = _in_blocks(self.member, self.rank)
        if standardize == "own":
            center, scale = self._own_moments(fit.attrs["settings"], *compute(center, scale))
        columns = [center[:, None], (noise * scale**2)[:, None], loadings * scale[:, None]]
        self.table = side_by_side(columns)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.member.values, np.ndarray)

    @property
    def coords(self) -> dict[str, Any]:
        metadata = {name: ("obs", values) for name, values in self.member.metadata.items()}
        return {"obs": self.member.obs} | metadata

    def table_of(self, positions: Matrix, lengths: Sequence[int]) -> da.Array:
        """These genes' rows of the table, in blocks of these lengths."""
        chunks = tuple(lengths), (self.table.shape[1],)
        is_all = np.array_equal(positions, np.arange(len(self.table)))
        rows = self.table if is_all else self.table[positions]
        return rows.rechunk(chunks) if isinstance(rows, da.Array) else views(rows, chunks)

    def blocks(self, chosen: Matrix) -> tuple[da.Array, da.Array, da.Array]:
        """The blocks that hold any of the `chosen` columns: data, mask and table."""
        masks = [chosen[span] for span in consecutive(self.values.chunks[1])]
        kept = [index for index, mask in enumerate(masks) if mask.any()]
        values = self.values if len(kept) == len(masks) else self.values.blocks[:, kept]
        mask = views(np.concatenate([masks[index] for index in kept]), values.chunks[1:])
        lengths = [int(masks[index].sum()) for index in kept]
        return values, mask, self.table_of(self.positions[chosen], lengths)

    def given(self, chosen: Matrix) -> da.Array:
        """An array over samples whose blocks are each a `Conditional` on the `chosen` columns."""
        values, mask, table = self.blocks(chosen)
        name, layer = f"conditional-{uuid.uuid4().hex}", dict[Any, Any]()

        def task(function: Any, *arguments: Any) -> TaskRef:
            key = (f"evidence-{name}", len(layer))
            layer[key] = Task(key, function, *arguments)
            return TaskRef(key)

        for row, span in enumerate(consecutive(values.chunks[0])):
            level = [
                task(
                    _evidence,
                    TaskRef((values.name, row, column)),
                    TaskRef((mask.name, column)),
                    TaskRef((table.name, column, 0)),
                    self.member.name,
                    span.start,
                )
                for column in range(values.numblocks[1])
            ]
            while len(level) > _FAN_IN:
                starts = range(0, len(level), _FAN_IN)
                level = [task(_total, *level[start : start + _FAN_IN]) for start in starts]
            layer[name, row] = Task((name, row), _conditional, *level)
        graph = HighLevelGraph.from_collections(name, layer, list[Any]([values, mask, table]))
        return da.Array(graph, name, values.chunks[:1], meta=np.empty(0, object))

    def _own_moments(self, settings: Any, center: Matrix, scale: Matrix) -> tuple[Matrix, Matrix]:
        """The data's centre and scale, where the fit used one and a gene has two values."""
        if not (settings["center"] or settings["scale"]):
            return center, scale
        if len(self.member.obs) < 2:
            raise BlastError(
                f"standardize='own' needs several samples, and study {self.member.name!r} has one. "
                "Pass all its samples together, or leave standardize out."
            )
        seen = da.isfinite(self.values)
        counts, sums = compute(seen.sum(0), da.where(seen, self.values, 0).sum(0, dtype=float))
        mean, usable = sums / np.maximum(counts, 1), (counts > 1) & (self.positions >= 0)
        center, scale = center.copy(), scale.copy()
        if settings["center"]:
            center[self.positions[usable]] = mean[usable]
        if settings["scale"]:
            # A compute of its own, or Dask would keep all the data while it waits for the mean.
            gaps = da.where(seen, self.values - views(mean, self.values.chunks[1:]), 0)
            deviation = np.sqrt((gaps**2).sum(0).compute() / np.maximum(counts - 1, 1))
            deviation[deviation <= _ROUNDING * np.abs(mean)] = 1
            scale[self.positions[usable]] = deviation[usable]
        return center, scale


def unpack(table: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The means, loadings and noise variances in a block of `NewSamples.table`."""
    return table[:, 0], table[:, 2:], table[:, 1]


def _chosen_values(block: Matrix, mask: Matrix, study: str, first_row: int) -> Matrix:
    """These columns of a block, in which a value may be missing but not infinite."""
    values = block if mask.all() else block[:, mask]
    if np.isinf(values).any():
        row = first_row + int(np.argmax(np.isinf(values).any(axis=1)))
        raise BlastError(
            f"Study {study!r} has an infinite value in row {row} (counting from 0). "
            "Set it to NaN to treat it as not observed, or check the transform that made it."
        )
    return values


def _evidence(block: Matrix, mask: Matrix, table: Matrix, study: str, first_row: int) -> Evidence:
    mean, loadings, noise = unpack(table)
    with single_threaded_blas():
        return Evidence.of(_chosen_values(block, mask, study, first_row) - mean, loadings, noise)


def _total(*parts: Evidence) -> Evidence:
    return sum(parts[1:], parts[0])


def _conditional(*parts: Evidence) -> Conditional:
    with single_threaded_blas():
        return _total(*parts).conditional()


def _known_study(fit: xr.DataTree, study: object) -> str | None:
    names = fit.attrs["studies"]
    if study is not None and str(study) not in names:
        raise BlastError(
            f"The fit has no study {study!r}. Use one of {some_of(names, 6)}, or study=None for "
            "samples of a study that the fit never saw, which uses the shared factors alone."
        )
    return None if study is None else str(study)


def _one_study(data: Any, study: str | None, storage_options: StorageOptions) -> Member:
    name = study or "new"
    if isinstance(data, str | os.PathLike | Store | xr.DataTree | dict):
        if isinstance(data, str | os.PathLike) and os.path.isfile(data):
            raise _unprepared()
        studies = named_studies(opened(data, storage_options))
        if study not in studies and len(studies) != 1:
            raise BlastError(
                f"The data hold the studies {some_of(studies, 6)}, and study={study!r} is not one "
                "of them. Pass a single study, such as data[name]."
            )
        name = name if study in studies else next(iter(studies))
        data = studies[name]
    if hasattr(data, "obs_names"):
        raise _unprepared()
    if isinstance(data, pd.Series):
        data = data.to_frame().T
    elif isinstance(data, xr.DataArray) and data.ndim == 1:
        data = data.expand_dims("obs")
    elif getattr(data, "ndim", 2) == 1:
        data = data[None]
    member = as_member(name, data)
    if not len(member.obs):
        raise BlastError(f"Study {name!r} has no samples. Pass at least one, as a row.")
    reserved = ("shared_scores", "specific_scores", "estimate", "lower", "upper", "log_likelihood")
    metadata = {f"{k}_" if k in reserved else k: v for k, v in member.metadata.items()}
    return replace(member, metadata=metadata)


def _unprepared() -> BlastError:
    return BlastError(
        "The data are a file or an AnnData object. Prepare them as the training data were, with "
        "prepare(data, None, like=fit), and pass the result."
    )


def _match_genes(fit: xr.DataTree, member: Member) -> Matrix:
    genes, columns = fit["gene"].to_numpy(), member.values.shape[1]
    if member.genes is None and columns != len(genes):
        raise BlastError(
            f"Study {member.name!r} has {columns:,} unlabelled columns, and the fit has "
            f"{len(genes):,} genes. Put samples in rows, and label the genes or give them all in "
            "the fit's order, with NaN for those not observed."
        )
    if member.genes is None or np.array_equal(member.genes, genes):
        return np.arange(columns)
    positions = pd.Index(genes).get_indexer(member.genes)
    if not (positions >= 0).any():
        raise BlastError(
            f"Study {member.name!r} has none of the fit's genes: it has {some_of(member.genes)}, "
            f"and the fit has {some_of(genes)}. Use the same identifiers, with genes in columns."
        )
    return np.asarray(positions)


def _parameters(fit: xr.DataTree, study: str | None) -> tuple[Any, Any, Any, Any]:
    """Centre, scale, noise variance and loadings. An unseen study gets the training average."""
    estimates = fit["estimates"]

    def read(path: str) -> Any:
        return estimates[path].variable.transpose("gene", ...).data

    shared = read("shared_loadings")
    if study is not None:
        center, scale, noise = (read(f"{study}/{v}") for v in ("center", "scale", "noise_variance"))
        return center, scale, noise, side_by_side([shared, read(f"{study}/specific_loadings")])
    sizes = {name: estimates[name].sizes["obs"] for name in fit.attrs["studies"]}
    center, square = (
        sum(n * read(f"{name}/{variable}") ** power for name, n in sizes.items())
        / sum(sizes.values())
        for variable, power in (("center", 1), ("scale", 2))
    )
    return center, square**0.5, read("noise_variance"), shared


def _in_blocks(member: Member, rank: int) -> da.Array:
    values = member.values if isinstance(member.values, np.ndarray) else member.lazy()
    is_lazy = isinstance(values, da.Array)
    rows, columns = values.chunks if isinstance(values, da.Array) else [[n] for n in values.shape]
    columns = bounded(columns, _GRAPH_VALUES // (rank + 2) if is_lazy else _GRAPH_VALUES // 256)
    most = (_BLOCK_VALUES if is_lazy else _GRAPH_VALUES) // max(columns)
    # With missing values, each sample has its own matrix of factors by factors.
    chunks = bounded(rows, min(most, _BLOCK_VALUES // (1 + rank**2))), columns
    return values.rechunk(chunks) if isinstance(values, da.Array) else views(values, chunks)
