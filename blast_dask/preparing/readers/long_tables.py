"""Tables with a row for each pair of a sample and a gene, turned into matrices."""

import re
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import dense, ranges
from blast_dask.preparing.matrices.tiles import Tiled, write_tile
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.vocabulary import best_measure, genes_in_by_heading, is_measure, squeezed
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location
from blast_dask.studies.labels import Labels, text_labels

_MOST_VALUE_COLUMNS = 16
_VALUE = re.compile(r"values?|expr(ession)?(value|level)?|intensity|quantity|concentration|rfu")
# What pandas' and R's own functions call the column of former headings.
_FORMER_HEADINGS = ("variable", "name", "key", "var2", "run", "library")
# What the long tables of proteomics and metabolomics call the two, from the most readable.
_ANALYTES = re.compile(
    r"assay|analyte|(pg)?(genes|proteingroups?)|metabolite|compound|olinkid|seqid"
)
_RUNS = re.compile(r"r?filename|run(name)?")
_STUDY_HEADINGS = ("study", "group", "batch", "dataset")
# Without telling headings, this share of all pairs must be there.
_FULL_GRID = 0.8
_MANY_REPEATS = 10


def pivoted_if_long(source: Source, request: Request, scratch: Location) -> Source:
    """The source as a matrix if it is a long table, and else as it is."""
    width, height = source.matrix.shape[:: 1 if source.by_column else -1]
    if not source.is_table or source.genes_in or width > _MOST_VALUE_COLUMNS or height < 4:
        return source
    described = dict(source.rows.metadata)
    if source.rows.labels is not None and source.corner not in described:
        described = {source.corner: source.rows.labels} | described
    codes = {name: pd.factorize(text_labels(cells)) for name, cells in described.items()}
    # Each sample and each gene comes several times.
    codes = {name: each for name, each in codes.items() if len(each[1]) <= 0.75 * height}
    headings = [] if source.columns.labels is None else list(source.columns.labels)
    has_value = any(name == request.layer or _names_values(name) for name in headings)
    keys = _find_keys(codes, width, height, has_value=has_value)
    if keys is None:
        if source.corner in codes and len(codes[source.corner][1]) <= height / _MANY_REPEATS:
            if has_value and width > 1:
                raise BlastError(
                    f"{source.place} repeats its labels as a long table does, but no two columns "
                    f"name each row's sample and gene; it has {some_of(described, 12)}. Head those "
                    "'sample' and 'gene', and keep one row for each pair."
                )
            source.doubts.append(
                "repeats its labels as a long table does, but could not be pivoted; if it is one, "
                "head its columns 'sample', 'gene' and 'value'"
            )
        return source
    (across, along), values = keys, _value_columns(source)
    row, rows = codes[along]
    column, columns = codes[across]
    for extra in (request.group_by, *(n for n in codes if squeezed(n) in _STUDY_HEADINGS)):
        if extra in codes and _repeats(row, column).any():
            # The same sample ids in several studies.
            column, pairs = pd.factorize(column * len(codes[extra][1]) + codes[extra][0])
            columns = columns[pairs // len(codes[extra][1])]
    if (repeats := _repeats(row, column)).any():
        at = np.argmax(repeats)
        raise BlastError(
            f"{source.place} is a long table, with a row for each {across!r} and {along!r}, but "
            f"has {columns[column[at]]!r} with {rows[row[at]]!r} more than once, so it cannot be "
            "pivoted. Keep one row for each pair."
        )
    check_shape(source.place, (len(rows), len(columns)))
    others = {name: cells for name, cells in described.items() if name not in keys}
    name = _choose_values(source.place, values, column, request)
    others |= {key: each for key, each in values.items() if key != name}
    matrix = _scattered(scratch, values[name], row, column)
    genes, samples = Axis(rows, _constant(others, row)), Axis(columns, _constant(others, column))
    for both in genes.metadata.keys() & samples.metadata.keys():
        del genes.metadata[both]
    result = Source(source.place, "long table", matrix, genes, samples, corner=along, is_table=True)
    result.layer = name if name in (request.layer, request.usual_layer) else None
    is_analyte = _ANALYTES.fullmatch(squeezed(along))
    if (
        is_analyte
        or genes_in_by_heading(along) == "rows"
        or genes_in_by_heading(across) == "columns"
    ):
        result.genes_in = "rows"
    result.notes = [*source.notes, f"pivoted the column {name!r} by {across!r} and {along!r}"]
    if absent := len(rows) * len(columns) - height:
        result.notes.append(f"took the {absent:,} pairs that have no row as missing")
    result.doubts = source.doubts
    return result


def _names_values(heading: str) -> bool:
    return is_measure(heading) or bool(_VALUE.fullmatch(squeezed(heading)))


def _find_keys(
    codes: dict[str, tuple[NDArray[np.intp], Labels]], width: int, height: int, *, has_value: bool
) -> tuple[str, str] | None:
    """The headings of the samples and of the genes, as far as those can be told apart."""
    by_size = sorted(codes, key=lambda name: -len(codes[name][1]))
    genes, samples = (
        [name for name in by_size if genes_in_by_heading(name) == axis]
        for axis in ("rows", "columns")
    )
    samples = samples or [name for name in by_size if squeezed(name) in _FORMER_HEADINGS]
    if (
        genes
        and samples
        and (width == 1 or not _repeats(codes[genes[0]][0], codes[samples[0]][0]).any())
    ):
        return samples[0], genes[0]
    if has_value and width > 1:
        runs = [name for name in by_size if _RUNS.fullmatch(squeezed(name))]
        analytes = [name for name in codes if _ANALYTES.fullmatch(squeezed(name))]
        analytes.sort(key=lambda name: squeezed(name).endswith("id"))
        for across, along in product(samples + runs, genes + analytes):
            if not _repeats(codes[along][0], codes[across][0]).any():
                return across, along
    for along, across in combinations(by_size, 2) if width == 1 or has_value else ():
        if across in genes or along in samples:
            along, across = across, along
        is_full = height >= _FULL_GRID * len(codes[along][1]) * len(codes[across][1])
        if is_full and not _repeats(codes[along][0], codes[across][0]).any():
            return across, along
    return None


def _repeats(row: NDArray[np.intp], column: NDArray[np.intp]) -> NDArray[np.bool_]:
    return pd.Index(row * (column.max() + 1) + column).duplicated()


def _value_columns(source: Source) -> dict[str, NDArray[np.float32]]:
    values = dense(source.matrix.read(0, source.matrix.shape[0]))
    values = values if source.by_column else values.T
    labels = source.columns.labels
    return {f"column_{at + 1}" if labels is None else labels[at]: v for at, v in enumerate(values)}


def _choose_values(
    place: str, values: dict[str, NDArray[np.float32]], sample: NDArray[np.intp], request: Request
) -> str:
    names = list(values)
    if asked := [name for name in (request.layer, request.usual_layer) if name and name in values]:
        return asked[0]
    if len(names) > 1:
        names = [name for name in names if name not in _constant(values, sample)]
    chosen = best_measure(names, counts=not request.log)
    chosen = chosen or next((name for name in names if _VALUE.fullmatch(squeezed(name))), None)
    if chosen is None and len(names) != 1:
        raise BlastError(
            f"{place} is a long table with several columns of numbers ({some_of(values, 8)}). "
            "Name the one with the expression values with layer= (--layer), or head it 'value'."
        )
    return chosen or names[0]


def _constant(columns: dict[str, Any], entry: NDArray[np.intp]) -> dict[str, Any]:
    """The columns that have one value for each sample, or each gene, with that value."""
    firsts, kept = np.unique(entry, return_index=True)[1], {}
    for name, cells in columns.items():
        column = pd.Series(cells)
        codes = pd.factorize(column)[0]
        if (codes == codes[firsts][entry]).all():
            kept[name] = cells[firsts] if isinstance(cells, np.ndarray) else column.iloc[firsts]
    return kept


def _scattered(
    scratch: Location, values: NDArray[np.float32], row: NDArray[np.intp], column: NDArray[np.intp]
) -> Tiled:
    shape, order, tiles = (int(row.max()) + 1, int(column.max()) + 1), np.argsort(row), []
    ascending = row[order]
    for start, stop in ranges(shape[0], max(1, SIZES.band_values // shape[1])):
        inside = order[slice(*np.searchsorted(ascending, (start, stop)))]
        band = np.full((stop - start, shape[1]), np.nan, np.float32)
        band[row[inside] - start, column[inside]] = values[inside]
        tiles.append(write_tile(scratch, band, start))
    return Tiled(scratch, shape, tiles)
