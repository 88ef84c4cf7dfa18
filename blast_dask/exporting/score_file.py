"""The scores of many samples or studies as one Parquet table, written band by band."""

from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from blast_dask.sizes import SIZES, deal
from blast_dask.store.columns import Column
from blast_dask.store.scored_samples import ScoredSamples, loaded

_TEXT = pa.dictionary(pa.int32(), pa.string())


def write_scores(studies: Sequence[ScoredSamples], programs: list[int], file: BinaryIO) -> None:
    """Write the study, the label, the scores and the metadata of each sample."""
    kinds: dict[str, list[np.dtype[Any]]] = {}
    for study in studies:
        for name, values in study.metadata.items():
            kinds.setdefault(name, []).append(getattr(values.dtype, "numpy_dtype", values.dtype))
    metadata = {name: _common_type(set(own)) for name, own in kinds.items()}
    score = pa.from_numpy_dtype(studies[0].scores.dtype)
    scores = [(f"program_{number}", score) for number in programs]
    schema = pa.schema([("study", _TEXT), ("obs", pa.string()), *scores, *metadata.items()])
    texts = [field.name for field in schema if field.type == _TEXT]
    bands = [band for study in studies for _, band in study.bands()]
    sizes = list(map(len, bands))
    with parquet.ParquetWriter(file, schema, use_dictionary=texts, compression="lz4") as writer:
        for group in deal(sizes, 1 + sum(sizes) // SIZES.largest_score_table):
            tables = [pa.table(_columns(bands[at], metadata), schema=schema) for at in group]
            writer.write_table(pa.concat_tables(tables).unify_dictionaries().combine_chunks())


def _common_type(kinds: set[np.dtype[Any]]) -> pa.DataType:
    are_numbers = all(kind.kind in "biuf" for kind in kinds)
    return pa.from_numpy_dtype(np.result_type(*kinds)) if are_numbers else _TEXT


def _columns(band: ScoredSamples, metadata: Mapping[str, pa.DataType]) -> list[pa.Array]:
    columns = [pa.DictionaryArray.from_arrays(np.zeros(len(band), np.int32), [band.study])]
    columns += [pa.array(loaded(band.obs), pa.string()), *map(pa.array, loaded(band.scores).T)]
    return columns + [
        _column(band.metadata[name], kind) if name in band.metadata else pa.nulls(len(band), kind)
        for name, kind in metadata.items()
    ]


def _column(column: Any, kind: pa.DataType) -> pa.Array:
    """Missing numbers and empty text become nulls, which R reads as NA."""
    if isinstance(column, Column) and column.stored.categories:
        codes, levels = column.coded()
        codes = pa.array(codes, pa.int32(), mask=codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(levels, pa.string()))
    values = loaded(column)
    array = pa.array(
        values, mask=values == "" if values.dtype == object else None, from_pandas=True
    )
    return array.cast(pa.string()).dictionary_encode() if kind == _TEXT else array.cast(kind, False)
