"""Writing the prepared values in the chunks that a fit reads, one task to a chunk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from blast_dask.inputs.genes import GeneMap
from blast_dask.inputs.matrices.bands import Matrix, dense, ranges
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.naming import safe_column_names
from blast_dask.inputs.selection import Selection
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.studies import Study
from blast_dask.inputs.survey import Moments, normalised
from blast_dask.inputs.transform import Filled, RankNormal
from blast_dask.store.absent_genes import OWN_GENES, chunks_by_common_genes
from blast_dask.store.arrays import StoredArray
from blast_dask.store.studies import Gaps, StudiesWriter

# Above this share of non-zeros, compression saves too little to pay for slower reads.
_DENSEST_COMPRESSED = 1 / 3


def write_studies(
    writer: StudiesWriter,
    studies: Mapping[str, Study],
    maps: Mapping[str, GeneMap],
    moments: Mapping[str, Moments],
    kept: Selection,
    settings: Settings,
    workspace: Workspace,
) -> None:
    """Write every study, on those of the kept genes that it has."""
    sizes = [len(study.obs) for study in studies.values()]
    widths = [int(kept.measured[name].sum()) for name in studies]
    shapes, wide = chunks_by_common_genes(sizes, widths, kept.common, 4)
    missing = {n: moments[n].missing_values(len(s.obs), kept.of(n)) for n, s in studies.items()}
    fill = settings.missing != "keep"
    has_gaps = kept.common < len(kept.genes) or (not fill and any(missing.values()))
    matrices: dict[str, Matrix] = {}
    arrays = {}
    for (name, study), chunks in zip(studies.items(), shapes, strict=True):
        genes, left = kept.of(name), 0 if fill else missing[name]
        matrices[name] = normalised(study, maps[study.origin].onto(genes), settings)
        if fill and missing[name] and not settings.rank_normal:
            matrices[name] = Filled(matrices[name], moments[name].mean[genes].astype(np.float32))
        nonzero = moments[name].nonzero[genes].sum() + left
        arrays[name] = writer.add_study(
            name,
            study.obs,
            _beside_gaps(study.metadata) if has_gaps else study.metadata,
            dtype=np.float32,
            chunks=chunks,
            compress=bool(nonzero / len(genes) <= _DENSEST_COMPRESSED * len(study.obs)),
            gaps=Gaps(kept.measured[name], left) if has_gaps else None,
        )

    by_gene = settings.rank_normal or (wide and any(a.chunks != a.shape for a in arrays.values()))
    if by_gene:
        matrices = workspace.transposed(matrices)
    if settings.rank_normal:
        matrices = {name: RankNormal(matrix, fill=fill) for name, matrix in matrices.items()}
        if not wide:
            matrices, by_gene = workspace.transposed(matrices), False
    jobs = [
        (name, *band)
        for name, array in arrays.items()
        for band in ranges(array.shape[by_gene], array.chunks[by_gene])
    ]
    workspace.map("Writing", _write_chunk, jobs, (matrices, arrays, by_gene))


def _beside_gaps(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata, clear of the names that only a store with gaps uses."""
    names = safe_column_names(list(metadata), also_taken=("measured", OWN_GENES))
    return dict(zip(names, metadata.values(), strict=True))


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
