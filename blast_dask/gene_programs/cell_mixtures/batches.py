"""Which batch each cell is in, and each batch's factors."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import BlastError, counted, some_of
from blast_dask.gene_programs.cell_mixtures.mathematics.batch_factors import (
    ROUNDS,
    axes_within,
    centred,
    factors_beyond,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.survey import Sample
from blast_dask.linalg.dense import Array
from blast_dask.store.columns import Metadata
from blast_dask.store.rows import reusing_chunks
from blast_dask.studies.gathering import Studies
from blast_dask.studies.labels import Labels, natural_order
from blast_dask.studies.traits import Trait, stored_name

_BATCHES_IN_A_TASK = 16
# With fewer cells than this in the average batch, its factors would mostly be those cells' own.
_FEWEST_CELLS = 10
_TECHNOLOGY = re.compile("batch|chemistry|tech|platform|protocol|assay|method|kit", re.IGNORECASE)
# A program is confined to a group if every other's mean usage is under this share of its own.
_CONFINED = 1 / 3


@dataclass(frozen=True)
class Batches:
    """This holds the batches' names, and each cell's among them. Without `batch` there is one."""

    names: Labels
    of_cells: Array

    @classmethod
    def of(cls, studies: Studies, column: str | None) -> "Batches":
        if column is None:
            return cls(np.array([""], object), np.zeros(sum(studies.sizes), np.int8))
        labels = batch_labels(studies, column)
        names = np.array(sorted(pd.unique(labels), key=natural_order), object)
        return cls(names, pd.Index(names).get_indexer(labels).astype(np.int32))


def has_batches(studies: Studies, column: str) -> bool:
    """The name "study" always serves: without such metadata, it means the studies themselves."""
    return column == "study" or _is_metadata(studies, column)


@reusing_chunks()
def batch_labels(studies: Studies, column: str) -> Labels:
    """Return each cell's batch, as text."""
    if column == "study" and not _is_metadata(studies, column):
        return np.repeat(np.array(studies.names, object), studies.sizes)
    trait = Trait.required(studies.members, column, "batch")
    values, codes = np.unique(np.concatenate(trait.values), return_inverse=True)
    names = [f"{v:.15g}" if trait.levels is None else trait.levels[int(v)] for v in values]
    return np.array(names, object)[codes]


def _is_metadata(studies: Studies, column: str) -> bool:
    return any(stored_name(member, column) for member in studies.members)


@reusing_chunks()
def check_batches(studies: Studies, column: str | None) -> list[str]:
    """Refuse a column that cannot be batches, and give the warnings about one that can."""
    if column is None:
        return []
    batches, sizes = Batches.of(studies, column), studies.sizes
    count = len(batches.names)
    if count > max(2, sum(sizes) / _FEWEST_CELLS):
        raise BlastError(
            f"batch={column!r} has {count:,} different values ({some_of(batches.names)}) among "
            f"{sum(sizes):,} cells. A batch is a group of cells that were processed together, "
            "such as a chemistry or a run. Name a column that holds such groups."
        )
    if count == 1:
        return [f"All cells have the same {column!r}, so batch={column!r} changes nothing."]
    pairs = np.unique(np.repeat(np.arange(len(sizes)), sizes) * count + batches.of_cells)
    study, batch = np.divmod(pairs, count)
    is_alone = np.bincount(study, np.bincount(batch)[batch] > 1) == 0
    if len(sizes) == 1 or not is_alone.any():
        return _follows_trait(studies, batches, column) if len(pairs) == len(sizes) else []
    alone = [name for name, marked in zip(studies.names, is_alone, strict=True) if marked]
    return [
        f"In {counted(len(alone), 'study')} ({some_of(alone)}), no batch of {column!r} is shared "
        "with another study, so the batch cannot be told from that study's biology. Whatever all "
        "its cells have in common, as with a disease or a treatment, is removed as an effect of "
        "the batch. If the studies are donors or conditions, leave batch out."
    ]


def _follows_trait(studies: Studies, batches: Batches, column: str) -> list[str]:
    """Each study lies in one batch. Does some trait of the studies change only with the batch?"""
    of_studies = batches.of_cells[np.cumsum(studies.sizes) - 1]
    traits = []
    for name in studies.members[0].metadata:
        columns = [member.metadata.get(name) for member in studies.members]
        values = [own[0] for own in columns if own is not None and (own == own[0]).all()]
        if len(values) == len(columns) and name != stored_name(studies.members[0], column):
            pairs = set(zip(of_studies.tolist(), values, strict=True))
            if len(pairs) == len(batches.names) and len(set(values)) > 1:
                traits.append(name)
    message = (
        f"No batch of {column!r} holds more than one value of {some_of(traits)}, so the two cannot "
        "be told apart, and what differs with the latter is removed as an effect of the batch. If "
        "that is the biology that you study, leave batch out."
    )
    return [message] if traits else []


def technology_warnings(studies: Studies, usages: list[Any], executor: Executor) -> list[str]:
    """Warn if most usage lies in programs that are each confined to one technology.

    That may be metadata that are named like one, a trait of whole studies, or the study itself.
    """
    metadata = studies.members[0].metadata
    named = [name for name in metadata if _TECHNOLOGY.search(name)]
    of_studies = [name for name, own in metadata.items() if (own == own[0]).all()]
    columns = list(dict.fromkeys([*named, *of_studies]))
    given = [(Metadata(m.metadata), own) for m, own in zip(studies.members, usages, strict=True)]
    found = executor.each("Usage by technology", partial(_usage_by_level, columns), given)
    for column in [*columns, None]:
        by_level = [own[column] for own in found] if column else []
        by_study = [{study: own[None]} for study, own in enumerate(found)]
        if (share := _confined_share(by_level or by_study)) > 0.5:
            where, name = (f"value of {column!r}", column) if column else ("study", "study")
            return [
                f"{share:.0%} of all usage lies in programs that are each confined to one {where}. "
                f"If that is a technology or a run, pass batch={name!r} (--batch {name}), so that "
                "cells of one type get the same programs. If it is a patient or a condition, those "
                "differences are biology, and should stay."
            ]
    return []


def _usage_by_level(columns: list[str], study: tuple[Metadata, Any]) -> dict[str | None, Any]:
    """For each level of each column, and under None for all, count cells and sum their usage."""
    metadata, usages = study[0], np.insert(study[1][:], 0, 1, axis=1)
    found: dict[str | None, Any] = {None: usages.sum(axis=0, dtype=float)}
    for column in columns:
        values = metadata[column] if column in metadata else np.full(len(usages), "")
        if (values == values[0]).all():
            found[column] = {str(values[0]): found[None]}
        else:
            sums = pd.DataFrame(usages).groupby(values, dropna=False, sort=False).sum()
            found[column] = dict(zip(map(str, sums.index), sums.to_numpy(float), strict=True))
    return found


def _confined_share(studies: Sequence[Mapping[Any, Array]]) -> float:
    """Return the share of usage in programs that one group uses far more than any other."""
    groups: dict[Any, Any] = defaultdict(float)
    for level, own in (pair for study in studies for pair in study.items()):
        groups[level] += own
    table = np.array(list(groups.values()))
    sizes, sums = table[:, 0], table[:, 1:]
    if not 2 <= len(sizes) <= sizes.sum() / _FEWEST_CELLS:
        return 0
    means = np.sort((sums / sizes[:, None])[sizes >= _FEWEST_CELLS], axis=0)
    if len(means) < 2 or not sums.any():
        return 0
    return float(sums[:, means[-2] < _CONFINED * means[-1]].sum() / sums.sum())


def find_batch_factors(cells: Cells, sample: Sample, totals: Array) -> Array:
    """Return the factors as batches by variable genes, given each batch's total counts."""
    means, factors = (
        sample.batch_sums * reciprocal(totals)[:, None],
        np.ones_like(sample.batch_sums),
    )
    groups = np.array_split(np.arange(len(totals)), -(-len(totals) // _BATCHES_IN_A_TASK))
    for seed in range(ROUNDS if len(totals) > 1 else 0):
        work = partial(_axes_within, sample, factors, seed)
        axes = cells.sweeper.executor.each("Variation within batches", call, [work])[0]
        shared = partial(factors_beyond, axes, (means / factors)[totals > 0].mean(axis=0))
        jobs = [(means[group], totals[group]) for group in groups]
        parts = cells.sweeper.executor.map("Batches", call, jobs, shared)
        factors = centred(np.vstack(parts))
    return factors


def _axes_within(sample: Sample, factors: Array, seed: int) -> Array:
    return axes_within(sample.counts(), sample.depths, sample.batches, factors, seed)
