"""Writing the studies less their batch effects, one task to a band of chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blast_dask.blast.mathematics.batch_effects import BatchEffects
from blast_dask.engine.sweeps.slabs import Slabs, Slicing, map_slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.engine.sweeps.task_shares import share_out, task_count
from blast_dask.linalg.dense import Array
from blast_dask.statistics.cleaning import subtract_product
from blast_dask.store.absent_genes import OWN_GENES, PartlyMeasured, chunks_by_common_genes
from blast_dask.store.arrays import StoredArray
from blast_dask.store.studies import Gaps, StudiesWriter
from blast_dask.studies.safe_names import safe_column_names
from blast_dask.studies.study import Study, StudyArray


@dataclass(frozen=True)
class Removal:
    """What one study loses: `columns` over its samples, times the `slopes` of its `genes`."""

    genes: Array
    columns: Array
    slopes: Array
    missing_values: int

    @classmethod
    def of(
        cls, blocks: Sequence[BatchEffects], study: int, scores: Array, order: Array
    ) -> "Removal":
        """For those of the genes at the positions `order` that the study has, in that order."""
        genes = np.concatenate([block.genes[study] for block in blocks])
        chosen = order[np.isin(order, genes)]
        rows = np.searchsorted(genes, chosen)
        slopes = np.concatenate([block.slopes[study] for block in blocks])[rows]
        values = np.concatenate([block.counts[study] for block in blocks])[rows].sum(dtype=int)
        columns = np.column_stack([np.ones(len(scores)), scores])
        return cls(chosen, columns, slopes, len(chosen) * len(scores) - int(values))


def write_corrected(
    writer: StudiesWriter, sweeper: Sweeper, removals: Sequence[Removal], order: Array, common: int
) -> None:
    """`order` has the positions of the new store's genes, the `common` ones first."""
    studies, widths = sweeper.studies, [len(each.genes) for each in removals]
    itemsize = np.dtype(studies.dtype).itemsize
    shapes, wide = chunks_by_common_genes(studies.sizes, widths, common, itemsize)
    has_gaps = common < len(order) or any(each.missing_values for each in removals)
    sources = [array for slicing in sweeper.slicings for array in slicing.arrays]
    targets, slicings, across = [], [], []
    for member, source, removal, shape in zip(
        studies.members, sources, removals, shapes, strict=True
    ):
        names = safe_column_names(
            list(member.metadata), ("measured", OWN_GENES) if has_gaps else ()
        )
        target = writer.add_study(
            member.name,
            np.asarray(member.obs),
            dict(zip(names, member.metadata.values(), strict=True)),
            dtype=studies.dtype,
            chunks=shape,
            categorical=[
                new
                for new, old in zip(names, member.metadata, strict=True)
                if old in member.categories
            ],
            gaps=Gaps(np.isin(order, removal.genes), removal.missing_values) if has_gaps else None,
        )
        # Of the two factors of what is subtracted, one is cut with the data, and one is whole.
        slicing, whole = (
            (removal.slopes.T, removal.columns) if wide else (removal.columns, removal.slopes.T)
        )
        values = _own_genes(replace(member, values=source), removal.genes)
        slicings.append(Slicing([values, slicing], int(wide), target.chunks[wide]))
        targets.append(target)
        across.append(whole)
    kernel = partial(_write_slabs, studies.dtype, targets, across)
    map_slabs(
        sweeper.executor, "Writing", kernel, slicings, share_out(slicings, task_count(slicings))
    )


def _own_genes(member: Study, genes: Array) -> StudyArray:
    values = member.values
    if isinstance(values, PartlyMeasured) and np.array_equal(
        genes, np.flatnonzero(values.measured)
    ):
        return PartlyMeasured(values.stored, np.ones(len(genes), bool))
    return member.with_columns(genes, np.empty(len(genes), object)).values


def _write_slabs(
    dtype: str, targets: Sequence[StoredArray], across: Sequence[Array], slabs: Slabs
) -> None:
    slabs.dtype, whole = dtype, across[slabs.slicing].astype(dtype)
    for span, (block, part) in slabs:
        subtract_product(block, *((whole, part) if slabs.axis else (part, whole)))
        targets[slabs.slicing].write((slice(None), span) if slabs.axis else span, block)
