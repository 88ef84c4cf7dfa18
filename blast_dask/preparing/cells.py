"""Writing the counts of single cells as one sparse matrix, and finding cells that repeat."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from blast_dask.errors import BlastError
from blast_dask.preparing.checks.rescaled import Copy
from blast_dask.preparing.matrices.bands import ranges
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.selection import Selection
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.preparing.transform import Normalised
from blast_dask.preparing.values.normalising import Normalisation
from blast_dask.sizes import SIZES
from blast_dask.store.cell_table import StudyCells
from blast_dask.store.cells import LIBRARY_SIZE
from blast_dask.store.columns import unread
from blast_dask.store.counts import COUNTS, CsrParts
from blast_dask.store.rows import overlaps
from blast_dask.store.studies import StudiesWriter
from blast_dask.studies.safe_names import safe_column_names

# Cells with fewer genes than this are alike by chance.
_FEWEST_TO_COMPARE = 10


class _Study(NamedTuple):
    """`places` says where each of the study's genes is in the store, unless it has them all."""

    name: str
    matrix: Normalised
    places: NDArray[np.intp] | None


class _Plan(NamedTuple):
    """A cell's fingerprint is the sum of its counts times `weights`, modulo 2⁶⁴."""

    studies: Sequence[_Study]
    parts: CsrParts
    weights: NDArray[np.uint64]


class _Piece(NamedTuple):
    """A task writes the `entries` of some cells of a study, which begin at `first`."""

    study: int
    first: int
    lengths: NDArray[Any]
    entries: slice


def write_cells(
    writer: StudiesWriter,
    studies: Mapping[str, RawStudy],
    normalisation: Normalisation,
    moments: Mapping[str, GeneMoments],
    kept: Selection,
    workspace: Workspace,
) -> list[Copy]:
    """Write the labels and counts of all cells, and return the cells that repeat earlier ones."""
    matrices = normalisation.of(studies, {name: kept.of(name) for name in studies})
    has_gaps, lengths = kept.common < len(kept.genes), [moments[n].row_entries for n in studies]
    parts = writer.add_cells(
        [_cells(name, study, moments[name], has_gaps) for name, study in studies.items()],
        partial(workspace.executor.each, "Labelling"),
        row_entries=np.concatenate(lengths),
        largest=max(each.largest for each in moments.values()),
        measured=[kept.measured[name] for name in studies] if has_gaps else None,
    )
    planned = [
        _Study(name, matrices[name], np.flatnonzero(kept.measured[name]) if has_gaps else None)
        for name in studies
    ]
    weights = np.random.default_rng(0).integers(2**64, size=len(kept.genes), dtype=np.uint64)
    weights[kept.common :] = 0
    plan = _Plan(planned, parts._replace(pointers=np.zeros(0, np.int64)), weights)
    chunk, totals = parts.data.chunks[0], [int(own.sum()) for own in lengths]
    step, jobs = chunk * max(1, SIZES.band_values // chunk), []
    starts = np.cumsum([0, *map(len, lengths)])
    for number, spans in enumerate(overlaps(totals, step)):
        pieces = [_piece(at, span, parts.pointers[starts[at] :], lengths[at]) for at, span in spans]
        jobs.append((number * step, pieces))
    fingerprints = np.zeros(starts[-1], np.uint64)
    for (_, pieces), found in zip(jobs, workspace.map("Writing", _write, jobs, plan), strict=True):
        for piece, own in zip(pieces, found, strict=True):
            fingerprints[starts[piece.study] + piece.first :][: len(own)] = own
    return _copies(fingerprints, list(studies), starts)


def _cells(name: str, study: RawStudy, moments: GeneMoments, has_gaps: bool) -> StudyCells:
    given = unread(study.metadata)
    taken = (COUNTS, "measured") if has_gaps else (COUNTS,)
    renamed = dict(zip(given, safe_column_names(list(given), taken), strict=True))
    metadata = {renamed[column]: values for column, values in given.items()}
    categorical = [renamed[column] for column in study.categorical]
    return StudyCells(
        name, study.obs, metadata | {LIBRARY_SIZE: moments.library_sizes}, categorical
    )


def _piece(study: int, entries: slice, pointers: NDArray[Any], lengths: NDArray[Any]) -> _Piece:
    """Find the cells that have any of these entries of their study."""
    own = pointers[: len(lengths) + 1]
    first = int(np.searchsorted(own, own[0] + entries.start, "right")) - 1
    last, skipped = np.searchsorted(own, own[0] + entries.stop), int(own[first] - own[0])
    within = slice(entries.start - skipped, entries.stop - skipped)
    return _Piece(study, first, lengths[first:last], within)


def _write(plan: _Plan, start: int, pieces: Sequence[_Piece]) -> list[NDArray[np.uint64]]:
    """Write whole chunks from this entry on, and return the fingerprints of each piece's cells."""
    data, indices, fingerprints = [], [], []
    for piece in pieces:
        counts = _counts(plan.studies[piece.study], piece, plan.parts)
        data.append(counts.data[piece.entries])
        indices.append(counts.indices[piece.entries].astype(plan.parts.indices.dtype))
        fingerprints.append(np.where(piece.lengths < _FEWEST_TO_COMPARE, 0, counts @ plan.weights))
    for array, own in ((plan.parts.data, data), (plan.parts.indices, indices)):
        values = np.concatenate(own)
        array.write(slice(start, start + len(values)), values)
    return fingerprints


def _counts(study: _Study, piece: _Piece, parts: CsrParts) -> csr_array:
    """Read a piece's cells, on the store's genes and in its type."""
    matrix, pointers = study.matrix, np.append(0, np.cumsum(piece.lengths)).astype(np.int32)
    data, indices = np.empty(pointers[-1], parts.data.dtype), np.empty(pointers[-1], np.int32)
    for top, bottom in ranges(len(piece.lengths), matrix.bands()[0][1]):
        block = matrix.counts(matrix.raw.read(piece.first + top, piece.first + bottom))
        block = block if matrix.keeps_order else block.sorted_indices()
        if not np.array_equal(np.diff(block.indptr), piece.lengths[top:bottom]):
            raise BlastError(f"Study {study.name!r} changed while it was read. Run this again.")
        room = slice(pointers[top], pointers[bottom])
        data[room] = block.data
        if (is_fraction := data[room] != block.data).any():
            # The excerpt showed none of these, so each has been given a place, and keeps it.
            data[room][is_fraction] = np.maximum(1, np.rint(block.data[is_fraction]))
        indices[room] = block.indices if study.places is None else study.places[block.indices]
    return csr_array((data, indices, pointers), (len(piece.lengths), parts.genes))


def _copies(fingerprints: NDArray[np.uint64], names: list[str], starts: NDArray[Any]) -> list[Copy]:
    """Pair each cell with the first that has the same counts of the genes that all studies have."""
    ordered = np.sort(fingerprints)
    repeated = np.setdiff1d(ordered[1:][ordered[1:] == ordered[:-1]], np.zeros(1, np.uint64))
    cells = np.flatnonzero(np.isin(fingerprints, repeated))
    _, firsts, kinds = np.unique(fingerprints[cells], return_index=True, return_inverse=True)
    pairs = np.column_stack([cells, cells[firsts][kinds]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    studies = np.searchsorted(starts, pairs, "right") - 1
    return [
        (names[later], copy, names[earlier], original)
        for (later, earlier), (copy, original) in zip(
            studies.tolist(), (pairs - starts[studies]).tolist(), strict=True
        )
    ]
