"""Matrix Market files, from Cell Ranger or any other pipeline, with the labels beside them."""

from collections.abc import Sequence
from itertools import product
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import LONGEST_PREAMBLE, check_shape
from blast_dask.preparing.matrices.bands import Matrix, as_block
from blast_dask.preparing.matrices.tiles import Tiled, write_tile
from blast_dask.preparing.readers.label_files import (
    CELLS,
    GENES,
    MATRIX_NAME,
    LabelFile,
    cell_ranger_names,
    names_beside,
)
from blast_dask.preparing.source import Axis, Source
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location

_NUMBERS = (b"integer", b"unsigned-integer", b"real", b"double", b"pattern")
_MOST_OUTPUTS = 50
_SIDES = ("rows", "columns")


def files_beside(file: File) -> list[File]:
    """The files of labels that may belong to a Matrix Market file; none for any other."""
    if not MATRIX_NAME.fullmatch(file.name):
        return []
    beside = (file.parent / name for name in names_beside(file.name, file.parent.children()))
    return [each for each in beside if not each.is_folder()]


def read_folder(
    folder: File, names: Sequence[str], encoding: str | None, scratch: Location
) -> Source | None:
    """The folder's matrix, if it has one."""
    matrices = {found[1]: name for name in names[::-1] if (found := MATRIX_NAME.fullmatch(name))}
    # STARsolo writes other ways of counting beside its matrix.mtx.
    main = [name for stem, name in matrices.items() if stem.endswith("matrix")]
    main = main or list(matrices.values())
    if len(main) > 1:
        raise BlastError(
            f"{folder.label} holds several matrices ({some_of(sorted(main))}). "
            "Give each matrix file that you want as a source."
        )
    if not main:
        return _read_within(folder, names, encoding, scratch)
    source = read_file(folder / main[0], encoding, scratch)
    if others := sorted(set(matrices.values()) - set(main)):
        source.notes.append(f"read {main[0]}, and passed over {some_of(others)}")
    return source


def _read_within(
    folder: File, names: Sequence[str], encoding: str | None, scratch: Location
) -> Source | None:
    """Pipelines keep the matrix in a folder beside their logs, or a raw and a filtered one."""
    inner = [n for n in names if (folder / n).is_folder()] if len(names) < _MOST_OUTPUTS else []
    holders = [n for n in inner if any(map(MATRIX_NAME.fullmatch, (folder / n).children()))]
    if len(holders) > 1:
        raise BlastError(
            f"{folder.label} holds folders with a matrix each ({some_of(holders, 5)}). Give each "
            "that you want as a source, and a filtered matrix rather than a raw one."
        )
    if not holders:
        return None
    source = read_folder(folder / holders[0], (folder / holders[0]).children(), encoding, scratch)
    assert source is not None
    source.notes.append(f"read the matrix in {holders[0]}")
    return source


def read_file(file: File, encoding: str | None, scratch: Location) -> Source:
    with reading(file.label, "a Matrix Market file"), file.open_decompressed() as stream:
        shape, entries, has_values = _read_sizes(file.label, stream)
        found = (
            LabelFile.read(each, file.name, max(shape), encoding) for each in files_beside(file)
        )
        beside = [each for each in found if each is not None]
        genes, cells, side = _choose(file, beside, shape)
        matrix = _read_entries(stream, shape, entries, side, scratch, has_values=has_values)
    axes = [genes.as_genes(), cells.as_cells()][:: -1 if side else 1]
    is_usual = not side and {genes.name, cells.name} <= set(cell_ranger_names(file.name))
    kind = "Cell Ranger matrix" if is_usual else "Matrix Market file"
    source = Source(file.parent.label, kind, matrix, axes[0], axes[1], not side, _SIDES[side])
    if not is_usual:
        source.reason = "going by the lengths of the files of labels"
        source.notes.append(f"took its labels from {genes.name} and {cells.name}")
    if shape[0] == shape[1] and not is_usual and genes.side is None and cells.side is None:
        source.doubts.append(
            f"has as many genes as cells, and its genes were taken to be its {_SIDES[side]}; to "
            "settle that, put 'rows' and 'cols' into the names of its two files of labels"
        )
    for other in beside:
        if other.name not in (genes.name, cells.name):
            _add_labels(source, other)
    _join_splicing_states(source)
    if genes.role is None and cells.role is None:
        source.genes_in = None
    return source


def _choose(
    file: File, beside: Sequence[LabelFile], shape: tuple[int, int]
) -> tuple[LabelFile, LabelFile, int]:
    """The files of the genes and of the cells, and 0 if the genes are rows or else 1."""
    usual = cell_ranger_names(file.name)

    def best(role: str, side: int) -> LabelFile | None:
        own = [each for each in beside if each.role == role]
        # If Cell Ranger's file does not fit, the parts are from two runs, and no other will do.
        own = [each for each in own if each.name in usual][:1] or [
            *sorted(own, key=lambda each: each.is_metadata),
            *(each for each in beside if each.role is None and (each.side is not None or not own)),
        ]
        fitted = (each.fitted(shape[side]) for each in own if each.side in (None, side))
        return next((each for each in fitted if each is not None), None)

    for side in (1, 0) if "cells_x_" in file.name else (0, 1):
        genes, cells = best(GENES, side), best(CELLS, 1 - side)
        if genes and cells and genes.name != cells.name:
            return genes, cells, side
    lengths = ", ".join(f"{each.name} has {len(each):,}" for each in beside[:6])
    raise BlastError(
        f"{file.label} is a matrix of {shape[0]:,} by {shape[1]:,}, and lacks a file of genes and "
        f"one of cells with so many labels{f' ({lengths})' if lengths else ''}. Put both beside "
        "it, from the same run and not truncated, with 'features' and 'barcodes' in their names."
    )


def _add_labels(source: Source, other: LabelFile) -> None:
    """A further file may hold the genes' symbols, or metadata of the cells."""
    genes, cells = source.genes, source.samples
    assert genes.labels is not None
    assert cells.labels is not None
    if other.role == GENES:
        fitted = other.fitted(len(genes.labels))
        if fitted and len(fitted.columns) == 1 and {"names", "symbols"} & set(other.words):
            genes.labels = fitted.as_genes().labels
            source.notes.append(f"named the genes by {other.name}")
    elif metadata := other.metadata_of(cells.labels):
        cells.metadata = metadata | cells.metadata
        source.notes.append(f"took {some_of(metadata, 6)} from {other.name} as sample metadata")
    elif other.is_metadata:
        source.notes.append(
            f"passed over {other.name}, which lists other cells than these; it may serve as "
            "the sample sheet (--samples)"
        )


def _join_splicing_states(source: Source) -> None:
    """alevin-fry lists the genes three times: spliced, unspliced (-U) and ambiguous (-A)."""
    genes: Axis = source.genes
    assert genes.labels is not None
    if len(genes.labels) % 3 == 0 and genes.labels[-1].endswith("-A"):
        spliced, unspliced, ambiguous = genes.labels.reshape(3, -1)
        if (unspliced == spliced + "-U").all() and (ambiguous == spliced + "-A").all():
            genes.labels, genes.other_labels = np.tile(spliced, 3), {}
            source.is_quantified = True
            source.notes.append("added up each gene's spliced, unspliced and ambiguous counts")


def _read_sizes(place: str, stream: IO[bytes]) -> tuple[tuple[int, int], int | None, bool]:
    """Give the shape, the number of entries unless all follow, and whether they have values."""
    banner = stream.readline(1000).lower().split()
    forms = product([b"matrix"], [b"coordinate", b"array"], _NUMBERS, [b"general"])
    if tuple(banner[1:]) not in set(forms):
        raise ValueError("it does not start as a general matrix of numbers")
    lines = (stream.readline(2**20) for _ in range(LONGEST_PREAMBLE))
    sizes = next((line for line in lines if line.strip() and not line.startswith(b"%")), b"")
    rows, columns, *entries = map(int, sizes.split())
    if len(entries) != (banner[2] == b"coordinate"):
        raise ValueError("its line of sizes does not suit its first line")
    check_shape(place, (rows, columns))
    return (rows, columns), entries[0] if entries else None, banner[3] != b"pattern"


def _read_entries(
    stream: IO[bytes],
    shape: tuple[int, int],
    declared: int | None,
    side: int,
    scratch: Location,
    *,
    has_values: bool,
) -> Matrix:
    """Read the entries, in any order, as cells by genes. The genes are along `side`."""
    genes, cells = shape[side], shape[1 - side]
    is_dense, declared = declared is None, genes * cells if declared is None else declared
    types = {0: np.float64} if is_dense else {0: np.int64, 1: np.int64, 2: np.float64}
    options: dict[str, Any] = {"sep": r"\s+", "header": None, "dtype": types, "na_filter": False}
    tiles, found = [], 0
    for entries in (
        pd.read_csv(stream, chunksize=SIZES.band_values // 2, **options) if declared else ()
    ):
        if is_dense:
            places = np.divmod(found + np.arange(len(entries)), shape[0])[::-1]
        else:
            places = (entries[0].to_numpy() - 1, entries[1].to_numpy() - 1)
        if not has_values:
            entries[2] = 1.0
        gene, cell, values = places[side], places[1 - side], entries[0 if is_dense else 2]
        top, bottom = int(cell.min()), int(cell.max())
        if top < 0 or bottom >= cells or gene.min() < 0 or gene.max() >= genes:
            raise ValueError("an entry lies outside the matrix")
        entry = (as_block(values.to_numpy()), (cell - top, gene))
        block = sparse.csr_array(entry, (bottom - top + 1, genes))
        if is_dense:
            block.eliminate_zeros()
        tiles.append(write_tile(scratch, block, top))
        found += len(entries)
    if found != declared:
        raise EOFError(f"it declares {declared:,} entries but holds {found:,}")
    return Tiled(scratch, (cells, genes), tiles)
