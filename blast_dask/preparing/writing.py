"""Writing the prepared values in the chunks that a fit reads, one task to a chunk."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.checks.samples import SampleSums, directions
from blast_dask.preparing.checks.studies import FEWEST_GENES
from blast_dask.preparing.matrices.bands import Matrix, by_rows, ranges
from blast_dask.preparing.matrices.workspace import Workspace, add_by_study
from blast_dask.preparing.selection import Selection
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.preparing.transform import Filled, RankNormal
from blast_dask.preparing.values.normalising import Normalisation
from blast_dask.sizes import SIZES
from blast_dask.store.absent_genes import OWN_GENES, chunks_by_common_genes
from blast_dask.store.arrays import StoredArray
from blast_dask.store.studies import Gaps, StudiesWriter
from blast_dask.studies.safe_names import safe_column_names

# Above this share of non-zeros, compression saves too little to pay for slower reads.
_DENSEST_COMPRESSED = 1 / 3


class _Summing(NamedTuple):
    """What the sums of samples need: each study's means, and each gene's weight among them."""

    means: dict[str, NDArray[np.float32]]
    compared: NDArray[np.float32]

    def sums(self, name: str, values: NDArray[np.float32], first_gene: int = 0) -> SampleSums:
        genes = slice(first_gene, first_gene + values.shape[1])
        weights = directions(genes.start, genes.stop) * self.compared[genes, None]
        return SampleSums.of(values, self.means[name][genes], weights)


def write_studies(
    writer: StudiesWriter,
    studies: Mapping[str, RawStudy],
    normalisation: Normalisation,
    moments: Mapping[str, GeneMoments],
    kept: Selection,
    settings: PrepareSettings,
    workspace: Workspace,
) -> dict[str, SampleSums]:
    """Write every study, on those of the kept genes that it has, and sum each sample on the way."""
    sizes = [len(study.obs) for study in studies.values()]
    genes = {name: kept.of(name) for name in studies}
    shapes, wide = chunks_by_common_genes(sizes, list(map(len, genes.values())), kept.common, 4)
    missing = {n: moments[n].missing_values(len(s.obs), genes[n]) for n, s in studies.items()}
    fill = settings.missing != "keep"
    has_gaps = kept.common < len(kept.genes) or (not fill and any(missing.values()))
    means = {name: moments[name].mean[own].astype(np.float32) for name, own in genes.items()}
    summing = _Summing(means, _comparable(studies, moments, kept))
    normalised = normalisation.of(studies, genes)
    for name, matrix in normalised.items():
        matrix.known_sizes = moments[name].library_sizes
    matrices: dict[str, Matrix] = dict(normalised)
    arrays = {}
    with writer.spreading(partial(workspace.executor.each, "Labelling")):
        for (name, study), chunks in zip(studies.items(), shapes, strict=True):
            left = 0 if fill else missing[name]
            if fill and missing[name] and not settings.rank_normal:
                matrices[name] = Filled(matrices[name], means[name])
            nonzero = (moments[name].nonzero[genes[name]].sum() + left) / len(genes[name])
            arrays[name] = writer.add_study(
                name,
                study.obs,
                _beside_gaps(study.metadata) if has_gaps else study.metadata,
                dtype=np.float32,
                chunks=chunks,
                compress=bool(nonzero <= _DENSEST_COMPRESSED * len(study.obs)),
                gaps=Gaps(kept.measured[name], left) if has_gaps else None,
                categorical=study.categorical,
            )

    if settings.rank_normal:
        return _write_ranks(matrices, arrays, summing, workspace, wide=wide, fill=fill)
    by_gene = wide and any(array.chunks != array.shape for array in arrays.values())
    matrices = workspace.transposed(matrices, "F") if by_gene else matrices
    jobs = _chunk_jobs(arrays, by_gene)
    sums = workspace.map("Writing", _write_chunk, jobs, (matrices, arrays, by_gene, summing))
    return _by_study(jobs, sums, by_gene)


def _write_ranks(
    matrices: dict[str, Matrix],
    arrays: Mapping[str, StoredArray],
    summing: _Summing,
    workspace: Workspace,
    *,
    wide: bool,
    fill: bool,
) -> dict[str, SampleSums]:
    # A sample that is in two studies has other ranks in each, so its sums come first.
    matrices = workspace.transposed(matrices)
    jobs = [
        (n, *band)
        for n, m in matrices.items()
        for band in ranges(m.shape[0], max(1, SIZES.band_values // m.shape[1]))
    ]
    sums = workspace.map("Comparing", _sum_genes, jobs, (matrices, summing), add_by_study)[0]
    matrices = {name: RankNormal(matrix, fill=fill) for name, matrix in matrices.items()}
    matrices = matrices if wide else workspace.transposed(matrices)
    workspace.map(
        "Writing", _write_chunk, _chunk_jobs(arrays, wide), (matrices, arrays, wide, None)
    )
    return {name: sums[name] for name in arrays}


def _comparable(
    studies: Mapping[str, RawStudy], moments: Mapping[str, GeneMoments], kept: Selection
) -> NDArray[np.float32]:
    """Weigh the common genes: only the complete ones if they suffice, as a gap hides a copy."""
    is_common = np.arange(len(kept.genes)) < kept.common
    is_complete = is_common.copy()
    for name, study in studies.items():
        is_complete &= moments[name].observed[kept.genes] == len(study.obs)
    is_compared = is_complete if is_complete.sum() >= FEWEST_GENES else is_common
    spreads = np.sqrt(sum(moments[name].variance[kept.genes] for name in studies))
    # No gene may drown the others, nor one that hardly varies magnify its rounding.
    floor = np.median(spreads[spreads > 0]) if np.any(spreads > 0) else 1
    return np.asarray(is_compared * floor / np.maximum(spreads, floor), np.float32)


def _chunk_jobs(arrays: Mapping[str, StoredArray], by_gene: bool) -> list[tuple[str, int, int]]:
    return [
        (name, *band)
        for name, array in arrays.items()
        for band in ranges(array.shape[by_gene], array.chunks[by_gene])
    ]


def _by_study(
    jobs: list[tuple[str, int, int]], sums: list[SampleSums], by_gene: bool
) -> dict[str, SampleSums]:
    parts = defaultdict(list)
    for (name, _, _), each in zip(jobs, sums, strict=True):
        parts[name].append(each)
    return {n: reduce(add, own) if by_gene else SampleSums.stacked(own) for n, own in parts.items()}


def _beside_gaps(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata, clear of the names that only a store with gaps uses."""
    names = safe_column_names(list(metadata), also_taken=("measured", OWN_GENES))
    return dict(zip(names, metadata.values(), strict=True))


def _sum_genes(
    shared: tuple[Mapping[str, Matrix], _Summing], name: str, start: int, stop: int
) -> dict[str, SampleSums]:
    matrices, summing = shared
    return {name: summing.sums(name, matrices[name].read_dense(start, stop).T, start)}


def _write_chunk(
    shared: tuple[Mapping[str, Matrix], Mapping[str, StoredArray], bool, _Summing | None],
    name: str,
    start: int,
    stop: int,
) -> SampleSums | bool:
    matrices, arrays, by_gene, summing = shared
    values = matrices[name].read_dense(start, stop)
    if by_gene:
        values = by_rows(values.T)
    arrays[name].write((slice(None), slice(start, stop)) if by_gene else slice(start, stop), values)
    return summing is None or summing.sums(name, values, start * by_gene)
