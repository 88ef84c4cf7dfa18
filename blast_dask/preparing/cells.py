"""Writing the counts of single cells as sparse matrices."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.linalg.sparse_rows import CsrArrays, fill_selected_logs
from blast_dask.preparing.checks.samples import SampleSums, directions
from blast_dask.preparing.checks.studies import FEWEST_GENES
from blast_dask.preparing.matrices.bands import ranges
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.selection import Selection
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.preparing.transform import Normalised
from blast_dask.preparing.values.normalising import Normalisation
from blast_dask.sizes import SIZES
from blast_dask.store.counts import COUNTS, CsrParts
from blast_dask.store.studies import Gaps, StudiesWriter
from blast_dask.studies.safe_names import safe_column_names

# So many of the most variable genes show whether a cell is far from the rest, or is there twice.
_COMPARED_GENES = 500


class _Study(NamedTuple):
    """What a task needs to write part of a study.

    Attributes
    ----------
    places
        Where each of the study's genes is in the store; None if it has them all.
    factors
        What scales each cell to the common total.
    compared, means
        The genes that the checks of cells use, among the study's, and the means of their logs.
    """

    matrix: Normalised
    parts: CsrParts
    places: NDArray[np.intp] | None
    factors: NDArray[np.float32]
    compared: NDArray[np.intp]
    means: NDArray[np.float32]


def write_cells(
    writer: StudiesWriter,
    studies: Mapping[str, RawStudy],
    normalisation: Normalisation,
    moments: Mapping[str, GeneMoments],
    kept: Selection,
    settings: PrepareSettings,
    workspace: Workspace,
) -> dict[str, SampleSums]:
    """Write every study's counts, and sum each cell's logs on the way."""
    genes = {name: kept.of(name) for name in studies}
    matrices, has_gaps = normalisation.of(studies, genes), kept.common < len(kept.genes)
    spread = sum(each.variance[kept.genes[: kept.common]] for each in moments.values())
    variable = np.sort(np.argsort(-spread, kind="stable")[:_COMPARED_GENES])
    planned, jobs, stored = {}, [], {}
    with writer.spreading(partial(workspace.executor.each, "Labelling")):
        for name, study in studies.items():
            columns = safe_column_names(
                list(study.metadata), (COUNTS, *(["measured"] if has_gaps else []))
            )
            renamed = dict(zip(study.metadata, columns, strict=True))
            stored[name] = writer.add_cells(
                name,
                study.obs,
                {renamed[column]: values for column, values in study.metadata.items()},
                row_entries=moments[name].row_entries,
                largest=moments[name].largest,
                gaps=Gaps(kept.measured[name], 0) if has_gaps else None,
                categorical=[renamed[column] for column in study.categorical],
            )
    for name, parts in stored.items():
        each, measured = moments[name], kept.measured[name]
        own = np.arange(len(genes[name]))
        compared = variable if len(variable) >= FEWEST_GENES else own[:_COMPARED_GENES]
        planned[name] = _Study(
            matrices[name],
            parts,
            None if measured.all() else np.flatnonzero(measured),
            (settings.library_size / each.library_sizes).astype(np.float32),
            compared,
            each.mean[genes[name][compared]].astype(np.float32),
        )
        chunk, entries = parts.data.chunks[0], parts.data.shape[0]
        step = chunk * max(1, SIZES.band_values // chunk)
        jobs += [(name, *span) for span in ranges(entries, step) or [(0, 0)]]
    sums: dict[str, list[SampleSums]] = defaultdict(list)
    for job, found in zip(jobs, workspace.map("Writing", _write, jobs, planned), strict=True):
        sums[job[0]] += found
    return {name: SampleSums.stacked(own) for name, own in sums.items()}


def _write(studies: Mapping[str, _Study], name: str, start: int, stop: int) -> list[SampleSums]:
    """Write these entries, which are whole chunks, and sum the cells whose entries begin there."""
    study = studies[name]
    matrix, parts, pointers = study.matrix, study.parts, study.parts.pointers
    own = int(np.searchsorted(pointers, start))
    first = own - int(pointers[own] > start)
    last = len(pointers) - 1 if stop == pointers[-1] else int(np.searchsorted(pointers, stop))
    size = pointers[last] - pointers[first]
    data, indices = np.empty(size, parts.data.dtype), np.empty(size, parts.indices.dtype)
    sums = []
    for above, below in ranges(last - first, matrix.bands()[0][1]):
        top, bottom = first + above, first + below
        block = matrix.counts(matrix.raw.read(top, bottom))
        block = block if matrix.keeps_order else block.sorted_indices()
        if not np.array_equal(block.indptr, pointers[top : bottom + 1] - pointers[top]):
            raise BlastError(f"Study {name!r} changed while it was being read. Run this again.")
        room = slice(pointers[top] - pointers[first], pointers[bottom] - pointers[first])
        data[room] = block.data
        if (is_fraction := data[room] != block.data).any():
            # The excerpt showed none of these, so each has been given a place, and keeps it.
            data[room][is_fraction] = np.maximum(1, np.rint(block.data[is_fraction]))
        indices[room] = block.indices if study.places is None else study.places[block.indices]
        counts = CsrArrays(data[room], block.indices.astype(np.int32, copy=False), block.indptr)
        sums.append(_sums(study, counts, slice(top, bottom), skipped=max(0, own - top)))
    wanted = slice(start - pointers[first], stop - pointers[first])
    parts.data.write(slice(start, stop), data[wanted])
    parts.indices.write(slice(start, stop), indices[wanted])
    return [SampleSums.stacked(sums)] if sums else []


def _sums(study: _Study, counts: CsrArrays, cells: slice, skipped: int) -> SampleSums:
    targets = np.full(study.matrix.shape[1], -1, np.int32)
    targets[study.compared] = np.arange(len(study.compared))
    logs = np.empty((cells.stop - cells.start, len(study.compared)), np.float32)
    fill_selected_logs(logs, counts, study.factors[cells], targets)
    return SampleSums.of(logs[skipped:], study.means, directions(0, len(study.compared)))
