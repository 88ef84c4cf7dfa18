"""The folder of `analyze`: one run at a time, and a record that tells its files from a user's.

A name enters the record before anything is written under it, so a killed run leaves nothing that
the next would take for the user's.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from blast_dask.errors import BlastError, StoreError, some_of
from blast_dask.store.copies import is_copy
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location, StorageOptions, redact
from blast_dask.store.transactions.lease import Lease

RECORD, LEASE = "analysis.json", "analysis.lease"
STUDIES, PROGRAMS, FIT = "studies.zarr", "programs.zarr", "fit.zarr"
TABLES, REPORT = "tables", "report.html"
_FORMAT = {"format": "blast-dask-analysis", "format_version": 2}
_FIELDS_OF_VERSION_1 = {"stores", "choice", "choice_key", "tables", "tables_key"}
_LEFT_BY_A_KILL = re.compile(r"(.+)\.[0-9a-f]{32}(\.partial)?")


@dataclass(frozen=True)
class Search:
    """Keywords for `fit`, how well they predicted held-out samples, and the search's doubts."""

    scale: bool = True
    prior_variance: float = 1.0
    shared_rank: int | None = None
    specific_ranks: dict[str, int] | None = None
    remarks: list[str] = field(default_factory=list)
    log_likelihood: float | None = None


@dataclass
class StoreEntry:
    """What is known of one store.

    Attributes
    ----------
    stamps
        The ids under which it is ours.
    key
        A fingerprint of what it was made from; None while it is being made.
    studies, inherited
        The id of the studies whose metadata it has, and the warnings that it took from them.
    """

    stamps: list[str] = field(default_factory=list)
    key: str | None = None
    studies: str | None = None
    inherited: list[str] = field(default_factory=list)


@dataclass
class Record:
    """What earlier runs left in a folder.

    Attributes
    ----------
    searches, searches_key
        The finished searches for the fit's settings, and a fingerprint of what they were made on.
    files, tables_key
        Each table or page with its checksum, if finished; and a fingerprint of what they show.
    """

    stores: dict[str, StoreEntry] = field(default_factory=dict)
    searches: dict[str, Search] = field(default_factory=dict)
    searches_key: str | None = None
    files: dict[str, int | None] = field(default_factory=dict)
    tables_key: str | None = None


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
        attrs, entry = read_attrs(self.store(name)) or {}, self.record.stores.get(name)
        if entry is None or not attrs.get("complete"):
            return entry is not None
        # xarray keeps the stamp of a store that the user has changed and written back.
        return attrs.get("id") in entry.stamps and not is_copy(self.store(name), attrs, {})

    def remove(self, files: Iterable[str]) -> None:
        names = list(files)
        (self / TABLES).each(lambda name: (self / name).unlink(), names)
        for name in names:
            del self.record.files[name]

    def _may_replace(self, name: str) -> bool:
        """A run that was killed as it finished a store had not yet noted that store's stamp."""
        entry, store = self.record.stores.get(name), self.store(name)
        is_absent = not (store.children() or (self / name).exists())
        return is_absent or self.is_ours(name) or (entry is not None and entry.key is None)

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
        saved = json.loads(data)
        if saved.keys() == _FIELDS_OF_VERSION_1:
            return _from_version_1(folder, list(saved["stores"]), saved["tables"])
        if (
            saved["format"] == _FORMAT["format"]
            and saved["format_version"] == _FORMAT["format_version"]
        ):
            stores = {name: StoreEntry(**entry) for name, entry in saved["stores"].items()}
            searches = {name: Search(**search) for name, search in saved["searches"].items()}
            files = {name: check for name, check in saved["files"].items() if _is_own_name(name)}
            return Record(stores, searches, saved["searches_key"], files, saved["tables_key"])
    if not folder.overwrite:
        raise _in_the_way(folder.address, [RECORD])
    return Record()


def _from_version_1(folder: Folder, stores: list[str], tables: list[str]) -> Record:
    """It did not list the page and the answers, which were written along with its tables."""
    files = [f"{TABLES}/{name}" for name in (*tables, "enrichment.csv", "associations.csv")]
    record = Record(files=dict.fromkeys(filter(_is_own_name, [*files, REPORT] if tables else [])))
    for name in {PROGRAMS, FIT}.intersection(stores):
        record.stores[name] = StoreEntry([str((read_attrs(folder.store(name)) or {}).get("id"))])
    return record


def _is_own_name(name: str) -> bool:
    """A record that was edited must not lead outside the folder."""
    return name == REPORT or bool(re.fullmatch(rf"{TABLES}/[^/\\]+\.csv", name))


def _in_the_way(address: str, names: list[str]) -> StoreError:
    return StoreError(
        f"{redact(address)} already holds {some_of(names, 5)}, which analyze did not write. "
        "Choose another folder, or pass overwrite=True (--overwrite)."
    )
