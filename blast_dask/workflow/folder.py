"""The folder of `analyze`: one run at a time, and a record that tells its files from a user's.

A name enters the record before anything is written under it, so a killed run leaves nothing that
the next would take for the user's.
"""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from blast_dask.errors import BlastError, StoreError, some_of
from blast_dask.store.copies import is_copy
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location, StorageOptions, redact
from blast_dask.store.transactions.lease import Lease

RECORD, LEASE = "analysis.json", "analysis.lease"
STUDIES, PROGRAMS, FIT = "studies.zarr", "programs.zarr", "fit.zarr"
TABLES, REPORT = "tables", "report.html"
_FORMAT = {"format": "blast-dask-analysis", "format_version": 3}
_FIELDS_OF_VERSION_1 = {"stores", "choice", "choice_key", "tables", "tables_key"}
_LEFT_BY_A_KILL = re.compile(r"(.+)\.[0-9a-f]{32}(\.partial)?")
_BEING_MADE = "being made"


@dataclass
class Record:
    """Earlier runs wrote these files, and these stores under one of the ids listed for each."""

    stores: dict[str, list[str]] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Folder:
    """With `overwrite`, what is in the way is replaced even if it is not in the record."""

    address: str
    options: StorageOptions
    overwrite: bool
    record: Record
    lease: Lease

    def store(self, name: str) -> Location:
        """One of the stores, which has a name of its own in messages."""
        return Location.of(f"{self.address}/{name}", self.options)

    def __truediv__(self, name: str) -> Location:
        return Location.of(self.address, self.options) / name

    @property
    def report(self) -> Path | str:
        is_local = (self / REPORT).path is not None
        return (
            Path(self.address, REPORT).expanduser()
            if is_local
            else redact(f"{self.address}/{REPORT}")
        )

    def save(self) -> None:
        self.lease.confirm()
        (self / RECORD).write(json.dumps(_FORMAT | asdict(self.record), indent=1).encode())

    def require_free(self, files: Iterable[str] = (), stores: Iterable[str] = ()) -> None:
        """Refuse to go on if something of the user's has one of these names."""
        foreign = [name for name in files if name not in self.record.files]
        taken = [name for name, there in zip(foreign, self._exist(foreign), strict=True) if there]
        taken += [name for name in stores if not self._may_replace(name)]
        if taken and not self.overwrite:
            raise _in_the_way(self.address, taken)

    def is_ours(self, name: str) -> bool:
        """Whether the store there is unfinished, or one that the record vouches for."""
        attrs = read_attrs(self.store(name)) or {}
        if not attrs.get("complete"):
            return True
        # xarray keeps the stamp of a store that the user has changed and written back.
        is_listed = attrs.get("id") in self.record.stores.get(name, ())
        return is_listed and not is_copy(self.store(name), attrs, {})

    def begin(self, store: str) -> None:
        self.record.stores[store] = [*self.record.stores.get(store, ()), _BEING_MADE]
        self.save()

    def finish(self, store: str, stamp: str) -> None:
        self.record.stores[store] = [stamp]
        self.save()

    def claim(self, files: Iterable[str]) -> None:
        """Enter these files in the record, unless a user's are in their way."""
        self.require_free(names := list(files))
        self.record.files = list(dict.fromkeys([*self.record.files, *names]))
        self.save()

    def remove(self, files: Collection[str]) -> None:
        (self / TABLES).each(lambda name: (self / name).unlink(), files)
        self.record.files = [name for name in self.record.files if name not in files]

    def _may_replace(self, name: str) -> bool:
        """A run that was killed as it finished a store had not yet noted that store's stamp."""
        if name not in self.record.stores:
            return not (self.store(name).children() or (self / name).exists())
        return self.is_ours(name) or _BEING_MADE in self.record.stores[name]

    def _exist(self, names: list[str]) -> list[bool]:
        return (self / TABLES).each(lambda name: (self / name).exists(), names)

    def sweep_up(self) -> None:
        """Remove what a killed run had half written."""
        for prefix in ("", f"{TABLES}/"):
            for name in (self / prefix).children():
                found = _LEFT_BY_A_KILL.fullmatch(prefix + name)
                if found and (found[1] in self.record.files or found[1] in (RECORD, LEASE)):
                    (self / found[0]).unlink()


@contextmanager
def open_folder(
    folder: "str | os.PathLike[str]", options: StorageOptions, overwrite: bool
) -> Iterator[Folder]:
    """Hold the folder's lease, and read its record."""
    root = Location.of(folder, options)
    if root.path is not None and root.path.is_file():
        raise BlastError(f"{folder} is a file, and the results need a folder. Choose another.")
    address, lease = os.fspath(folder).removeprefix("file://").rstrip("/"), Lease(root / LEASE)
    is_new = root.path is not None and not root.path.exists()
    lease.acquire()
    try:
        unread = Folder(address, options, overwrite, Record(), lease)
        opened = replace(unread, record=_read_record(unread))
        opened.sweep_up()
        yield opened
    finally:
        with suppress(OSError):
            lease.release()
            if is_new and root.path is not None:
                root.path.rmdir()


def _read_record(folder: Folder) -> Record:
    if (data := (folder / RECORD).read()) is None:
        return Record()
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        saved = _upgraded(folder, json.loads(data))
        if _FORMAT.items() <= saved.items():
            return Record(dict(saved["stores"]), list(filter(_is_own_name, saved["files"])))
    if not folder.overwrite:
        raise _in_the_way(folder.address, [RECORD])
    return Record()


def _upgraded(folder: Folder, saved: dict[str, Any]) -> dict[str, Any]:
    """Bring the record of an earlier release into today's form."""
    if saved.keys() == _FIELDS_OF_VERSION_1:
        # It did not list the page and the answers, which were written along with its tables.
        tables = (*saved["tables"], "enrichment.csv", "associations.csv")
        files = [REPORT, *(f"{TABLES}/{name}" for name in tables)] if saved["tables"] else []
        names = {PROGRAMS, FIT}.intersection(saved["stores"])
        stores = {name: [(read_attrs(folder.store(name)) or {}).get("id")] for name in names}
        return _FORMAT | {"stores": stores, "files": files}
    if saved["format_version"] == 2:
        stores = {
            name: entry["stamps"] + ([_BEING_MADE] if entry["key"] is None else [])
            for name, entry in saved["stores"].items()
        }
        return saved | {"format_version": 3, "stores": stores}
    return saved


def _is_own_name(name: str) -> bool:
    """A record that was edited must not lead outside the folder."""
    return name == REPORT or bool(re.fullmatch(rf"{TABLES}/[^/\\]+\.(csv|tsv|parquet)", name))


def _in_the_way(address: str, names: list[str]) -> StoreError:
    return StoreError(
        f"{redact(address)} already holds {some_of(names, 5)}, which analyze did not write. "
        "Choose another folder, or pass overwrite=True (--overwrite)."
    )
