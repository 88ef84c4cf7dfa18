"""The record that lets `analyze` skip what is finished, and tells its own files from a user's."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import xarray as xr

from blast_dask._version import __version__
from blast_dask.errors import BlastError, StoreError, some_of
from blast_dask.store.location import write_file
from blast_dask.store.results import as_result
from blast_dask.sweeps.resuming import fingerprint

RECORD = "analysis.json"
STUDIES, PROGRAMS, FIT, TABLES, REPORT = OUTPUTS = (
    *("studies.zarr", "programs.zarr", "fit.zarr"),
    *("tables", "report.html"),
)


@dataclass(frozen=True)
class FitChoice:
    """The keywords that were chosen for `fit`, and the doubts of the search for them."""

    scale: bool = True
    prior_variance: float = 1.0
    shared_rank: int | None = None
    specific_ranks: dict[str, int] | None = None
    remarks: list[str] = field(default_factory=list)


@dataclass
class Record:
    """What earlier runs left in a folder.

    Attributes
    ----------
    stores
        For each finished store, a fingerprint of what it came from and of its own stamp.
    choice, choice_key
        What was chosen for the fit, and a fingerprint of what it was chosen from.
    tables, tables_key
        The files in the folder of tables, and a fingerprint of the stores that they show.
    """

    folder: Path
    stores: dict[str, str] = field(default_factory=dict)
    choice: FitChoice = field(default_factory=FitChoice)
    choice_key: str | None = None
    tables: list[str] = field(default_factory=list)
    tables_key: str | None = None

    @classmethod
    def of(cls, folder: Path, overwrite: bool) -> "Record":
        """Refuses a folder in which something of the user's would be replaced. This only reads."""
        if folder.exists() and not folder.is_dir():
            raise BlastError(f"{folder} is a file, and the results need a folder. Choose another.")
        if overwrite:
            return cls(folder)
        if not (folder / RECORD).exists():
            if taken := [name for name in OUTPUTS if (folder / name).exists()]:
                raise BlastError(
                    f"{folder} already holds {some_of(taken, 5)}, which analyze did not write. "
                    "Choose another folder, or pass overwrite=True (--overwrite)."
                )
            return cls(folder)
        try:
            saved = json.loads((folder / RECORD).read_bytes())
            return cls(folder, **saved | {"choice": FitChoice(**saved["choice"])})
        except (ValueError, TypeError, KeyError):
            return cls(folder)

    def save(self) -> None:
        fields = {name: value for name, value in asdict(self).items() if name != "folder"}
        write_file(self.folder / RECORD, json.dumps(fields, indent=1).encode())

    def finished(self, name: str, key: str) -> xr.DataTree | None:
        """The store, if it is whole and came from this key."""
        try:
            tree = as_result(self.folder / name)
        except StoreError:
            return None
        return tree if self.stores.get(name) == fingerprint([key, tree.attrs.get("id")]) else None

    def made(self, name: str, key: str, make: Callable[[Path], xr.DataTree]) -> xr.DataTree:
        tree = make(self.folder / name)
        self.stores[name] = fingerprint([key, tree.attrs["id"]])
        self.save()
        return tree


def key_of(studies: xr.DataTree, *settings: object) -> str:
    """A store's stamp changes whenever it is written again."""
    return fingerprint([__version__, studies.attrs["id"], *settings])
