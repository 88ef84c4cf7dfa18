"""A studies store as CSV tables, which are written band by band so that no study is held whole."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.engine.sweeps.slab_sizes import chunk_shape
from blast_dask.exporting.csv_text import table_bytes
from blast_dask.linalg.dense import consecutive
from blast_dask.sizes import SIZES
from blast_dask.store.disk import whole_file
from blast_dask.studies.study import Study


def sample_table(member: Study) -> pd.DataFrame:
    return metadata_table(member.metadata, pd.Index(np.asarray(member.obs), name="sample"))


def metadata_table(metadata: Mapping[str, Any], samples: pd.Index) -> pd.DataFrame:
    """R reads an empty category as a level, and makes it the reference, so those become NA."""
    table = pd.DataFrame(dict(metadata), samples)
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.astype(object).mask(column.isna() | (column == ""), "NA")
    return table


def write_expression(member: Study, genes_in_rows: bool, path: Path) -> None:
    """Write the genes that it has. The first cell says what the rows are, and a gap is empty."""
    assert member.genes is not None
    genes = pd.Index(member.genes[member.marks()], object, name="gene")
    samples = pd.Index(np.asarray(member.obs), object, name="sample")
    rows, columns = (genes, samples) if genes_in_rows else (samples, genes)
    done, step = 0, max(1, SIZES.export_text_values // len(columns))
    with whole_file(path) as file:
        for band in _bands(member, int(genes_in_rows)):
            for part in (band[at : at + step] for at in range(0, len(band), step)):
                table = pd.DataFrame(part, rows[done : done + len(part)], columns)
                file.write(table_bytes(table.reset_index(allow_duplicates=True), done == 0))
                done += len(part)


def _bands(member: Study, axis: int) -> Iterator[Any]:
    """Yield whole chunks along this axis, with that axis first."""
    values, marks = member.values, member.marks()
    size, chunk = values.shape[axis], chunk_shape(values)[axis]
    most = max(1, SIZES.export_band_values // values.shape[1 - axis])
    length = most // chunk * chunk or min(chunk, 16 * most)
    for span in consecutive([length] * -(-size // length)):
        if axis:
            yield np.asarray(values[:, span])[:, marks[span]].T
        else:
            yield np.asarray(values[span])[:, marks]
