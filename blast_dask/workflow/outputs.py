"""The tables and the page of `analyze`. Each table is made, written or checked in a task."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import google_crc32c
import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Bulky, Executor
from blast_dask.exporting.csv_text import table_bytes
from blast_dask.exporting.tables import result_tables
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.page import write_report
from blast_dask.store.location import Location
from blast_dask.store.transactions.finished import fingerprint
from blast_dask.workflow.folder import REPORT, TABLES, Folder

ANSWERS = (f"{TABLES}/enrichment.csv", f"{TABLES}/associations.csv")


def write_tables(
    folder: Folder,
    fit: xr.DataTree | None,
    programs: xr.DataTree,
    answers: Mapping[str, pd.DataFrame | None],
    executor: Executor,
) -> None:
    """No table of an earlier run stays behind, since it would describe other programs."""
    record, key = folder.record, fingerprint([programs.attrs["id"], fit and fit.attrs["id"]])
    tables = {f"{TABLES}/{stem}.csv": make for stem, make in result_tables(fit, programs)}
    known = {name: record.files.get(name) for name in tables if record.tables_key == key}
    tables |= {name: table.copy for name, table in answers.items() if table is not None}
    folder.require_free(tables)
    folder.remove(record.files.keys() - {*tables, REPORT})
    record.files |= dict.fromkeys(tables) | known
    record.tables_key = key
    folder.save()
    jobs = [(name, Bulky(make), known.get(name)) for name, make in tables.items()]
    record.files.update(zip(tables, executor.map("Tables", _write, jobs, folder / ""), strict=True))
    folder.save()


def _write(root: Location, name: str, make: Callable[[], pd.DataFrame], known: int | None) -> int:
    """Returns the table's checksum. One that still has the `known` checksum is left alone."""
    if known is not None and google_crc32c.value((root / name).read() or b"") == known:
        return known
    data = table_bytes(make())
    (root / name).write(data)
    return int(google_crc32c.value(data))


def write_page(folder: Folder, contents: Contents, color_by: str) -> None:
    with tempfile.TemporaryDirectory(prefix="blast-dask-") as scratch:
        write_report(contents, page := Path(scratch, REPORT), color_by)
        folder.require_free([REPORT])
        folder.record.files[REPORT] = None
        folder.save()
        (folder / REPORT).write(page.read_bytes())
