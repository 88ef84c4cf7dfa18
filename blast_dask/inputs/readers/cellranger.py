"""Cell Ranger's feature-barcode matrices: HDF5, and the Matrix Market folder."""

import re
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.files import File, reading
from blast_dask.inputs.limits import LONGEST_PREAMBLE, check_shape
from blast_dask.inputs.matrices.bands import BAND_VALUES, Matrix, as_block
from blast_dask.inputs.matrices.stored import Container, SparseInContainer
from blast_dask.inputs.matrices.tiles import Tiled, write_tile
from blast_dask.inputs.source import Axis, Labels, Source, text_labels
from blast_dask.inputs.text.decoding import Repair, open_lines
from blast_dask.store.location import Location

MATRIX_NAME = re.compile(r"(.*)matrix\.mtx(\.gz)?")
_NUMBERS = (b"integer", b"unsigned-integer", b"real", b"double")
_EXPRESSION = ("Gene Expression", "GEX")


def matrix_groups(root: Any) -> list[str]:
    """The groups that hold a matrix: ``matrix``, or before version 3, one for each genome."""
    return [name for name, node in root.items() if hasattr(node, "keys") and "barcodes" in node]


def read_cellranger_hdf5(container: Container, root: Any) -> Source:
    place = container.file.label
    key, *others = matrix_groups(root)
    if others:
        raise BlastError(
            f"{place} holds several genomes ({some_of([key, *others])}). "
            "Give the Matrix Market folder of one."
        )
    group = root[key]
    genes, cells = map(int, group["shape"][:])
    matrix = SparseInContainer(container, key, group, (cells, genes))
    keys = ["features/id", "features/name", "features/feature_type"]
    features = [
        text_labels(group[k][:]) for k in (keys if "features" in group else ["genes", "gene_names"])
    ]
    return _source(place, matrix, text_labels(group["barcodes"][:]), features)


def files_beside(file: File) -> list[File]:
    """The files of labels that belong to a Matrix Market file; none for any other."""
    found = MATRIX_NAME.fullmatch(file.name)
    if found is None:
        return []
    starts = tuple(f"{found[1]}{stem}.tsv" for stem in ("features", "genes", "barcodes"))
    return [file.parent / name for name in file.parent.children() if name.startswith(starts)]


def read_matrix_market(
    folder: File, matrix_name: str, encoding: str | None, scratch: Location
) -> Source:
    """Read a matrix and the label files beside it, which share any prefix it has."""
    prefix, names = matrix_name.rpartition("matrix.mtx")[0], folder.children()

    def columns_of(*stems: str) -> list[Labels]:
        wanted = [f"{prefix}{stem}.tsv{suffix}" for stem in stems for suffix in (".gz", "")]
        name = next((name for name in wanted if name in names), None)
        if name is None:
            raise BlastError(f"{folder.label} lacks {wanted[0]}. Put it beside {matrix_name}.")
        with open_lines(folder / name, encoding) as lines:
            repair = Repair((folder / name).label)
            rows = [repair(line).split("\t") for line in lines if line]
        return [text_labels(c) for c in zip(*rows, strict=False)] or [text_labels([])]

    features, barcodes = columns_of("features", "genes"), columns_of("barcodes")[0]
    file = folder / matrix_name
    with reading(file.label, "a Matrix Market file"), file.open_decompressed() as stream:
        matrix = _read_entries(file.label, stream, scratch)
    return _source(folder.label, matrix, barcodes, features)


def _read_entries(place: str, stream: IO[bytes], scratch: Location) -> Matrix:
    """Read the entries, in any order, as cells by genes."""
    banner = stream.readline(1000).lower().split()
    if banner[1:] not in ([b"matrix", b"coordinate", kind, b"general"] for kind in _NUMBERS):
        raise ValueError("it does not start as a general coordinate matrix of numbers")
    lines = (stream.readline(2**20) for _ in range(LONGEST_PREAMBLE))
    sizes = next((line for line in lines if line.strip() and not line.startswith(b"%")), b"")
    genes, cells, declared = map(int, sizes.split())
    check_shape(place, (genes, cells))
    types = {0: np.int64, 1: np.int64, 2: np.float64}
    options: dict[str, Any] = {"sep": r"\s+", "header": None, "dtype": types, "na_filter": False}
    tiles, found = [], 0
    for entries in pd.read_csv(stream, chunksize=BAND_VALUES // 2, **options) if declared else ():
        gene, cell = entries[0].to_numpy() - 1, entries[1].to_numpy() - 1
        top, bottom = int(cell.min()), int(cell.max())
        if top < 0 or bottom >= cells:
            raise ValueError("an entry lies outside the matrix")
        entry = (as_block(entries[2].to_numpy()), (cell - top, gene))
        tiles.append(write_tile(scratch, sparse.csr_array(entry, (bottom - top + 1, genes)), top))
        found += len(entries)
    if found != declared:
        raise EOFError(f"it declares {declared:,} entries but holds {found:,}")
    return Tiled(scratch, (cells, genes), tiles)


def _source(place: str, matrix: Matrix, barcodes: Labels, features: Sequence[Labels]) -> Source:
    """`features` is the ids, then the symbols and the feature types if there are any."""
    if matrix.shape != (len(barcodes), len(features[0])):
        raise BlastError(
            f"{place} has {len(features[0]):,} features and {len(barcodes):,} barcodes, but a "
            f"matrix of {matrix.shape[1]:,} by {matrix.shape[0]:,}. Get all its parts again, "
            "from one run."
        )
    genes = Axis(features[min(1, len(features) - 1)], other_labels={"id": features[0]})
    source = Source(place, "Cell Ranger matrix", matrix, genes, Axis(barcodes), True, "rows")
    if len(features) > 2:
        leave_out_other_features(source, features[2])
    return source


def leave_out_other_features(source: Source, types: Labels) -> None:
    """Antibodies, guides and peaks are no genes, and must not count towards a library."""
    is_other = ~np.isin(types, _EXPRESSION) & (types != "")
    if is_other.any() and np.isin(types, _EXPRESSION).any():
        source.genes.ignore(is_other)
        kinds = some_of(sorted(set(types[is_other])))
        source.notes.append(f"left out {is_other.sum():,} features of type {kinds}")
