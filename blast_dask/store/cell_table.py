"""The labels and metadata of all cells, as one data frame in AnnData's encoding.

The studies lie end to end, so the number of files follows the number of cells alone.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from blast_dask._compat import lazy_labels, lazy_variable
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import StoredArray
from blast_dask.store.columns import Column, StoredColumn, Values, in_memory, some_rows, unread
from blast_dask.store.disk import shown_path
from blast_dask.store.rows import overlaps
from blast_dask.store.tree import STUDY_SIZES, Group, Spread, TreeWriter

OBS = "obs"
# Other readers need this column to tell the studies apart.
STUDY = "blast_study"
_CATEGORICAL = {"encoding-type": "categorical", "encoding-version": "0.2.0", "ordered": False}
# Text with more different values, such as a copy of the barcodes, is stored as it is.
_MOST_CATEGORIES = 2**15 - 1


class StudyCells(NamedTuple):
    """`categorical` names the metadata that are numbers, but stand for categories."""

    name: str
    obs: Values
    metadata: Mapping[str, Any]
    categorical: Collection[str]


class _Piece(NamedTuple):
    """One study's part of a column. With `codes`, its own codes are changed into these."""

    values: Values
    codes: NDArray[np.int16] | None = None


def encoding_of(dtype: Any) -> dict[str, Any]:
    kind = "string-array" if np.dtype(dtype).kind in "OT" else "array"
    return {"encoding-type": kind, "encoding-version": "0.2.0"}


def frame_encoding(index: str, columns: Sequence[str]) -> dict[str, Any]:
    kind = {"encoding-type": "dataframe", "encoding-version": "0.2.0"}
    return kind | {"_index": index, "column-order": list(columns)}


def write_cell_table(
    tree: TreeWriter, studies: Sequence[StudyCells], spread: Spread
) -> dict[str, Any]:
    """Write the group ``obs`` in tasks, and return the root attributes that describe it."""
    sizes, names = [len(study.obs) for study in studies], [study.name for study in studies]
    metadata, of_study = [unread(study.metadata) for study in studies], pd.CategoricalDtype(names)
    columns = {OBS: [study.obs for study in studies]}
    for name in dict.fromkeys(name for own in metadata for name in own):
        columns[name] = [own.get(name) for own in metadata]
    columns[STUDY] = [
        pd.Categorical.from_codes(np.full(size, at, np.int16), dtype=of_study, validate=False)
        for at, size in enumerate(sizes)
    ]
    tree.add_group(OBS, frame_encoding(OBS, list(columns)[1:]))
    marked, jobs = {name for study in studies for name in study.categorical}, []
    for name, given in columns.items():
        array, pieces = _create_column(tree, name, given, sizes, name in marked)
        for number, parts in enumerate(overlaps(sizes, array.chunks[0])):
            own = [(some_rows(pieces[at].values, rows), pieces[at].codes) for at, rows in parts]
            jobs.append((array, number * array.chunks[0], own))
    spread(_write_chunk, jobs)
    return {STUDY_SIZES: sizes, "cell_columns": [n for n in columns if n not in (OBS, STUDY)]}


def _create_column(
    tree: TreeWriter, name: str, given: Sequence[Any], sizes: Sequence[int], is_categorical: bool
) -> tuple[StoredArray, list[_Piece]]:
    """A study that lacks the column is listed in its attributes, and has missing values there."""
    path, absent = f"{OBS}/{name}", [at for at, own in enumerate(given) if own is None]
    kinds = [own.dtype for own in given if own is not None]
    are_numbers = all(kind.kind in "biuf" for kind in kinds)
    dtype = np.result_type(*set(kinds)) if are_numbers else np.dtype(object)
    missing = {"O": "", "f": np.nan}.get(dtype.kind, 0)
    pieces = [
        _Piece(np.full(size, missing, dtype) if own is None else own if are_numbers else _text(own))
        for own, size in zip(given, sizes, strict=True)
    ]
    if not are_numbers and name != OBS and (coded := _coded(pieces)):
        (pieces, levels), dtype = coded, np.dtype(np.int16)
        tree.add_group(path, _CATEGORICAL)
        tree.write(f"{path}/categories", ["category"], levels, attrs=encoding_of(object))
        path += "/codes"
    attrs = encoding_of(dtype) | ({"absent_in": absent} if absent else {})
    attrs |= {"categorical": True} if is_categorical and are_numbers else {}
    length = SIZES.chunk_labels if dtype.kind == "O" else 8 * SIZES.chunk_labels
    compress = dtype.kind != "f"
    array = tree.create(path, [OBS], [sum(sizes)], dtype, [length], compress=compress, attrs=attrs)
    return array, pieces


def _text(values: Values) -> Values:
    """A column may be text in one source, and numbers in another."""
    if values.dtype.kind in "OT":
        return values
    texts = ("" if v != v else str(v).removesuffix(".0") for v in in_memory(values).tolist())
    return np.array(list(texts), object)


def _coded(pieces: Sequence[_Piece]) -> tuple[list[_Piece], NDArray[np.object_]] | None:
    """Give the pieces with their codes among the levels of all; None if those are too many."""
    levels: dict[str, int] = {"": -1}
    known: dict[int, tuple[Any, NDArray[np.int16]]] = {}
    coded = []
    for values, _ in pieces:
        if isinstance(values, Column) and values.stored.categories is None:
            return None
        if isinstance(values, np.ndarray):
            values = pd.Categorical(values)
        # The studies of one source share their categories, which are looked at only once.
        shared = values.stored if isinstance(values, Column) else values.categories
        if id(shared) not in known:
            own = shared.levels() if isinstance(shared, StoredColumn) else shared
            codes = [levels.setdefault(level, len(levels) - 1) for level in own]
            if len(levels) > _MOST_CATEGORIES:
                return None
            known[id(shared)] = shared, np.array([*codes, -1], np.int16)
        coded.append(_Piece(values, known[id(shared)][1]))
    return coded, np.array(list(levels)[1:], object)


def _write_chunk(job: tuple[StoredArray, int, Sequence[tuple[Any, Any]]]) -> None:
    array, start, pieces = job
    parts = [
        in_memory(own)
        if codes is None
        else codes[own.as_stored() if isinstance(own, Column) else own.codes]
        for own, codes in pieces
    ]
    values = np.concatenate(parts).astype(array.dtype, copy=False)
    array.write(slice(start, start + len(values)), values)


def study_groups(
    groups: dict[str, Group], attrs: Mapping[str, Any], hidden: Collection[str] = ()
) -> Iterator[tuple[str, slice, Group]]:
    """Take the table out of `groups`, and yield each study's name, rows and lazy coordinates."""
    columns = {shown_path(name): StoredColumn(a) for name, a in groups.pop(OBS).unread.items()}
    for path in [path for path in groups if path.startswith(f"{OBS}/")]:
        arrays = groups.pop(path).unread
        columns[path.partition("/")[2]] = StoredColumn(arrays["codes"], arrays["categories"])
    labels, notes = columns[OBS], {name: own.values.attrs for name, own in columns.items()}
    names = [name for name in attrs["cell_columns"] if name not in hidden]
    absent = {name: set(notes[name].get("absent_in", ())) for name in names}
    edges = pairwise([0, *accumulate(attrs[STUDY_SIZES])])
    for at, (study, rows) in enumerate(zip(attrs["studies"], edges, strict=True)):
        span, coords = slice(*rows), dict[str, xr.Variable]()
        coords[OBS], index = lazy_labels(OBS, Column(labels, span))
        for name in (name for name in names if at not in absent[name]):
            marks = {"categorical": True} if "categorical" in notes[name] else {}
            coords[name] = lazy_variable(OBS, Column(columns[name], span), marks)
        yield study, span, Group(coords=coords, indexes={OBS: index})
