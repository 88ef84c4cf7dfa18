"""Writing the prepared values in the chunks that a fit reads, one task to a chunk."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from blast_dask.inputs.genes import GeneMap
from blast_dask.inputs.matrices.bands import Matrix, dense, ranges
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.studies import Study
from blast_dask.inputs.survey import Moments, normalised
from blast_dask.inputs.transform import Filled, RankNormal
from blast_dask.store.arrays import StoredArray
from blast_dask.store.layout import is_wide, study_chunks
from blast_dask.store.studies import StudiesWriter

# Above this share of non-zeros, compression saves too little to pay for slower reads.
_DENSEST_COMPRESSED = 1 / 3


def write_studies(
    writer: StudiesWriter,
    studies: Mapping[str, Study],
    maps: Mapping[str, GeneMap],
    moments: Mapping[str, Moments],
    kept: NDArray[np.intp],
    settings: Settings,
    workspace: Workspace,
) -> None:
    """Write every study. `kept` is the positions of the chosen genes among the common ones."""
    sizes = [len(study.obs) for study in studies.values()]
    narrowed = {origin: _narrowed(genes, kept) for origin, genes in maps.items()}
    matrices: dict[str, Matrix] = {}
    arrays = {}
    for (name, study), chunks in zip(
        studies.items(), study_chunks(sizes, len(kept), 4), strict=True
    ):
        measured, size = moments[name], len(study.obs)
        matrices[name] = normalised(study, narrowed[study.origin], settings)
        if not settings.rank_normal and (measured.observed[kept] < size).any():
            matrices[name] = Filled(matrices[name], measured.mean[kept].astype(np.float32))
        compress = bool(measured.nonzero[kept].mean() <= _DENSEST_COMPRESSED * size)
        arrays[name] = writer.add_study(
            name, study.obs, study.metadata, dtype=np.float32, chunks=chunks, compress=compress
        )

    wide = is_wide(sizes, len(kept))
    by_gene = settings.rank_normal or (wide and any(a.chunks != a.shape for a in arrays.values()))
    if by_gene:
        matrices = workspace.transposed(matrices)
    if settings.rank_normal:
        matrices = {name: RankNormal(matrix) for name, matrix in matrices.items()}
        if not wide:
            matrices, by_gene = workspace.transposed(matrices), False
    jobs = [
        (name, *band)
        for name, array in arrays.items()
        for band in ranges(array.shape[by_gene], array.chunks[by_gene])
    ]
    workspace.map("Writing", _write_chunk, jobs, (matrices, arrays, by_gene))


def _narrowed(genes: GeneMap, kept: NDArray[np.intp]) -> GeneMap:
    # One spare place at the end, so that -1 maps to -1.
    positions = np.full(genes.targets.max() + 2, -1)
    positions[kept] = np.arange(len(kept))
    return replace(genes, targets=positions[genes.targets])


def _write_chunk(
    shared: tuple[Mapping[str, Matrix], Mapping[str, StoredArray], bool],
    name: str,
    start: int,
    stop: int,
) -> None:
    matrices, arrays, by_gene = shared
    values = dense(matrices[name].read(start, stop))
    if by_gene:
        arrays[name].write((slice(None), slice(start, stop)), values.T)
    else:
        arrays[name].write(slice(start, stop), values)
