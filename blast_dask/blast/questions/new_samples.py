"""New samples of one study, matched with the Gaussian that a fit gives that study.

The fit's genes are put in the order of the data, so the data are read in their own chunks.
"""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from blast_dask.blast.mathematics.likelihood import Conditional, Evidence
from blast_dask.blast.questions.blocks import bounded, joined_columns, views
from blast_dask.blast.questions.new_covariates import Offsets
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.workers import warn_from_task
from blast_dask.errors import BlastError, require_choice
from blast_dask.linalg.dense import Array, consecutive, squared_norms
from blast_dask.linalg.sums import sum_of
from blast_dask.store.fits import has_gaps
from blast_dask.store.location import StorageOptions
from blast_dask.studies.new_data import (
    ObservedMoments,
    far_warning,
    known_study,
    match_genes,
    one_study,
    opened_data,
    warn_if_on_another_scale,
)
from blast_dask.studies.study import Study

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
        The data, in blocks of bounded size, less what their covariates add.
    positions
        For each column of the data, its gene's position in the fit; or -1 if the fit does not
        have it, or not for this study.
    offsets
        What the covariates add; None if the fit has none.
    scale
        For each gene of the fit, what turns its units into those of the data.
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
        self.study = known_study(fit, study)
        data = opened_data(data, storage_options)
        self.member = one_study(data, self.study)
        has_warned = warn_if_on_another_scale(fit, data, self.member)
        self.positions = match_genes(fit, self.member)
        weights = _weights(fit, self.study)
        center, scale, noise, loadings = _parameters(fit, self.study, weights)
        self.offsets = Offsets.of(fit, self.member, weights)
        if has_gaps(fit):
            self._leave_out_unknown(np.asarray(center))
        self.shared_rank, self.rank = fit["estimates"].sizes["shared_factor"], loadings.shape[1]
        self.values = _in_blocks(self.member, self.rank)
        if self.offsets is not None:
            self.values = self.shifted(self.values, self.positions, -1)
        if standardize == "own":
            center, scale = self._own_moments(fit.attrs["settings"], *compute(center, scale))
        self.scale = scale
        columns = [center[:, None], (noise * scale**2)[:, None], loadings * scale[:, None]]
        self.table = joined_columns(columns)
        self._may_be_far = standardize == "training" and not has_warned

    @property
    def in_memory(self) -> bool:
        return isinstance(self.member.values, np.ndarray)

    @property
    def coords(self) -> dict[str, Any]:
        metadata = {name: ("obs", values) for name, values in self.member.metadata.items()}
        return {"obs": np.asarray(self.member.obs)} | metadata

    def shifted(self, values: da.Array, positions: Array, sign: int) -> da.Array:
        """Samples by these genes, plus or minus what the covariates add."""
        if self.offsets is None:
            return values
        width = (self.offsets.columns.shape[1],)
        effects = sign * self.offsets.effects[positions] * (positions >= 0)[:, None]
        return da.blockwise(  # type: ignore[no-any-return]
            *(_plus_product, "ij", values, "ij"),
            *(views(self.offsets.columns, (values.chunks[0], width)), "ik"),
            *(views(effects, (values.chunks[1], width)), "jk"),
            concatenate=True,
            meta=np.empty((0, 0)),
        )

    def table_of(self, positions: Array, lengths: Sequence[int]) -> da.Array:
        """These genes' rows of the table, in blocks of these lengths."""
        chunks = tuple(lengths), (self.table.shape[1],)
        is_all = np.array_equal(positions, np.arange(len(self.table)))
        rows = self.table if is_all else self.table[positions]
        return rows.rechunk(chunks) if isinstance(rows, da.Array) else views(rows, chunks)

    def blocks(self, chosen: Array) -> tuple[da.Array, da.Array, da.Array]:
        """The blocks that hold any of the `chosen` columns: data, mask and table."""
        masks = [chosen[span] for span in consecutive(self.values.chunks[1])]
        kept = [index for index, mask in enumerate(masks) if mask.any()]
        values = self.values if len(kept) == len(masks) else self.values.blocks[:, kept]
        mask = views(np.concatenate([masks[index] for index in kept]), values.chunks[1:])
        lengths = [int(masks[index].sum()) for index in kept]
        return values, mask, self.table_of(self.positions[chosen], lengths)

    def given(self, chosen: Array) -> da.Array:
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
                    self._may_be_far and row == column == 0,
                )
                for column in range(values.numblocks[1])
            ]
            while len(level) > _FAN_IN:
                starts = range(0, len(level), _FAN_IN)
                level = [task(_total, *level[start : start + _FAN_IN]) for start in starts]
            layer[name, row] = Task((name, row), _conditional, *level)
        graph = HighLevelGraph.from_collections(name, layer, list[Any]([values, mask, table]))
        return da.Array(graph, name, values.chunks[:1], meta=np.empty(0, object))

    def _leave_out_unknown(self, center: Array) -> None:
        unknown = np.isnan(center)
        if self.offsets is not None:
            unknown |= np.isnan(self.offsets.effects).any(axis=1)
        self.positions = np.where(unknown[self.positions], -1, self.positions)
        if (self.positions < 0).all():
            raise BlastError(
                f"The training samples of study {self.member.name!r} had none of these genes. "
                "Pass study=None, which uses the shared factors alone."
            )

    def _own_moments(self, settings: Any, center: Array, scale: Array) -> tuple[Array, Array]:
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


def unpack(table: Array) -> tuple[Array, Array, Array]:
    """The means, loadings and noise variances in a block of `NewSamples.table`."""
    return table[:, 0], table[:, 2:], table[:, 1]


def _chosen_values(block: Array, mask: Array, study: str, first_row: int) -> Array:
    """These columns of a block, in which a value may be missing but not infinite."""
    values = block if mask.all() else block[:, mask]
    if np.isinf(values).any():
        row = first_row + int(np.argmax(np.isinf(values).any(axis=1)))
        raise BlastError(
            f"Study {study!r} has an infinite value in row {row} (counting from 0). "
            "Set it to NaN to treat it as not observed, or check the transform that made it."
        )
    return values


def _evidence(
    block: Array, mask: Array, table: Array, study: str, first_row: int, may_be_far: bool
) -> Evidence:
    mean, loadings, noise = unpack(table)
    values = _chosen_values(block, mask, study, first_row)
    if may_be_far:
        remedy = "Pass standardize='own', with all the samples of the study together."
        variances = noise + squared_norms(loadings)
        for message in far_warning(study, ObservedMoments.of(values), mean, variances, remedy):
            warn_from_task(message)
    with single_threaded_blas():
        return Evidence.of(values - mean, loadings, noise)


def _plus_product(values: Array, columns: Array, effects: Array) -> Array:
    with single_threaded_blas():
        return values + columns @ effects.T


def _total(*parts: Evidence) -> Evidence:
    return sum_of(parts)


def _conditional(*parts: Evidence) -> Conditional:
    with single_threaded_blas():
        return _total(*parts).conditional()


def _weights(fit: xr.DataTree, study: str | None) -> dict[str, Array]:
    """How much each training study counts: for each gene, if there are gaps or covariates."""
    names = fit.attrs["studies"] if study is None else [study]
    if "value_count" not in fit["statistics"][names[0]]:
        counts = {name: np.array([fit["estimates"][name].sizes["obs"]]) for name in names}
    else:
        (counts,) = compute({name: fit["statistics"][name]["value_count"].data for name in names})
    total = np.maximum(sum(counts.values()), 1)
    return {name: count / total for name, count in counts.items()}


def _parameters(
    fit: xr.DataTree, study: str | None, weights: dict[str, Array]
) -> tuple[Any, Any, Any, Any]:
    """Centre, scale, noise variance and loadings. An unseen study gets the training average."""
    estimates = fit["estimates"]

    def read(path: str) -> Any:
        return estimates[path].variable.transpose("gene", ...).data

    shared = read("shared_loadings")
    if study is not None:
        center, scale, noise = (read(f"{study}/{v}") for v in ("center", "scale", "noise_variance"))
        return center, scale, noise, joined_columns([shared, read(f"{study}/specific_loadings")])
    center, square = (
        sum(w * np.nan_to_num(read(f"{name}/{variable}") ** power) for name, w in weights.items())
        for variable, power in (("center", 1), ("scale", 2))
    )
    unknown = np.where(sum(weights.values()) > 0, 0, np.nan)
    return center + unknown, square**0.5, read("noise_variance"), shared


def _in_blocks(member: Study, rank: int) -> da.Array:
    values = member.values if isinstance(member.values, np.ndarray) else member.lazy()
    is_lazy = isinstance(values, da.Array)
    rows, columns = values.chunks if isinstance(values, da.Array) else [[n] for n in values.shape]
    columns = bounded(columns, _GRAPH_VALUES // (rank + 2) if is_lazy else _GRAPH_VALUES // 256)
    most = (_BLOCK_VALUES if is_lazy else _GRAPH_VALUES) // max(columns)
    # With missing values, each sample has its own matrix of factors by factors.
    chunks = bounded(rows, min(most, _BLOCK_VALUES // (1 + rank**2))), columns
    return values.rechunk(chunks) if isinstance(values, da.Array) else views(values, chunks)
