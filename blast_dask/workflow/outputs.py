"""The tables and the page of `analyze`. Each table is made and written in a task."""

import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.exporting.csv_text import table_bytes
from blast_dask.exporting.tables import WriteFile, result_files
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.page import write_report
from blast_dask.store.location import Location
from blast_dask.workflow.folder import REPORT, TABLES, Folder

ANSWERS = tuple(f"{TABLES}/{name}.csv" for name in ("enrichment", "associations", "by_unit"))


def write_tables(
    folder: Folder,
    fit: xr.DataTree | None,
    programs: xr.DataTree,
    answers: Mapping[str, pd.DataFrame | None],
    executor: Executor,
) -> None:
    """No table of an earlier run stays behind, since it would describe other programs."""
    tables = {f"{TABLES}/{name}": write for name, write in result_files(fit, programs).items()}
    for name, table in answers.items():
        if table is not None:
            tables[name] = partial(_write_answer, table)
    folder.claim(tables)
    folder.remove(set(folder.record.files) - {*tables, REPORT})
    folder.save()
    executor.map("Tables", _write, list(tables.items()), folder / "")


def _write_answer(table: pd.DataFrame, file: BinaryIO) -> None:
    file.write(table_bytes(table))


def _write(root: Location, name: str, write: WriteFile) -> None:
    (root / name).write_by(write)


def write_page(folder: Folder, contents: Contents, color_by: str) -> None:
    with tempfile.TemporaryDirectory(prefix="blast-dask-") as scratch:
        write_report(contents, page := Path(scratch, REPORT), color_by)
        folder.claim([REPORT])
        (folder / REPORT).write(page.read_bytes())
