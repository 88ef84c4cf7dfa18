"""The scores of many samples or studies as one Parquet table, written band by band."""

from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import xarray as xr
from pyarrow import parquet

from blast_dask._compat import unread_column
from blast_dask.sizes import SIZES, deal
from blast_dask.store.results import in_bands, loaded, metadata_columns

_TEXT = pa.dictionary(pa.int32(), pa.string())


def write_scores(studies: Mapping[str, xr.Dataset], programs: list[int], file: BinaryIO) -> None:
    """Write the study, the label, the scores and the metadata of each sample."""
    kinds: dict[str, list[np.dtype[Any]]] = {}
    for study in studies.values():
        for name in metadata_columns(study):
            kinds.setdefault(name, []).append(study.variables[name].dtype)
    metadata = {name: _common_type(set(own)) for name, own in kinds.items()}
    score = pa.from_numpy_dtype(next(iter(studies.values()))["scores"].dtype)
    scores = [(f"program_{number}", score) for number in programs]
    schema = pa.schema([("study", _TEXT), ("obs", pa.string()), *scores, *metadata.items()])
    texts = [field.name for field in schema if field.type == _TEXT]
    named = [(name, band) for name, study in studies.items() for _, band in in_bands(study)]
    sizes = [band.sizes["obs"] for _, band in named]
    with parquet.ParquetWriter(file, schema, use_dictionary=texts, compression="lz4") as writer:
        for group in deal(sizes, 1 + sum(sizes) // SIZES.largest_score_table):
            tables = [pa.table(_columns(*named[at], metadata), schema=schema) for at in group]
            writer.write_table(pa.concat_tables(tables).unify_dictionaries().combine_chunks())


def _common_type(kinds: set[np.dtype[Any]]) -> pa.DataType:
    are_numbers = all(kind.kind in "biuf" for kind in kinds)
    return pa.from_numpy_dtype(np.result_type(*kinds)) if are_numbers else _TEXT


def _columns(name: str, study: xr.Dataset, metadata: Mapping[str, pa.DataType]) -> list[pa.Array]:
    size, scores = study.sizes["obs"], loaded(study.variables["scores"].transpose("obs", ...))
    columns = [pa.DictionaryArray.from_arrays(np.zeros(size, np.int32), [name])]
    columns += [pa.array(loaded(study.variables["obs"]), pa.string()), *map(pa.array, scores.T)]
    return columns + [
        _column(study.variables[column], kind) if column in study.coords else pa.nulls(size, kind)
        for column, kind in metadata.items()
    ]


def _column(variable: xr.Variable, kind: pa.DataType) -> pa.Array:
    """Missing numbers and empty text become nulls, which R reads as NA."""
    if (column := unread_column(variable)) is not None and column.stored.categories:
        codes, levels = column.coded()
        codes = pa.array(codes, pa.int32(), mask=codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(levels, pa.string()))
    values = loaded(variable)
    array = pa.array(
        values, mask=values == "" if values.dtype == object else None, from_pandas=True
    )
    return array.cast(pa.string()).dictionary_encode() if kind == _TEXT else array.cast(kind, False)
