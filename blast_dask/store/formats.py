"""The store formats: their root attributes, and the names a study may have."""

import json
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from blast_dask._version import __version__
from blast_dask.errors import BlastError, StoreError
from blast_dask.store.location import Location

WORK_FOLDER = "_work"
# For results of bulk counts, to whose scale an earlier release would bring new data wrongly.
PER_MILLION_VERSION = 3


@dataclass(frozen=True)
class Format:
    """A kind of store, and the newest version of it that this release reads."""

    name: str
    version: int
    noun: str
    opener: str


STUDIES = Format("blast-dask-studies", 5, "a studies store", "open_studies")
FIT = Format("blast-dask-fit", 3, "a fit", "open_fit")
PROGRAMS = Format("blast-dask-programs", 4, "a programs store", "open_programs")
SCORES = Format("blast-dask-scores", 1, "a store of new cells' scores", "open_scores")
_FORMATS = {known.name: known for known in (STUDIES, FIT, PROGRAMS, SCORES)}

# A study is a group beside these variables and dimensions, so it cannot share their names.
_RESERVED = {
    *("gene", "obs", "study", "chain", "draw", "shared_factor", "specific_factor"),
    *("shared_loadings", "noise_variance", "gene_index", "whitening", "residual_variance"),
    *("gene_id", "gene_symbol", "size_gene", "size_gene_id", "size_gene_symbol", "size_profile"),
    *("zarr.json", WORK_FOLDER),
}


def check_study_names(names: Iterable[object]) -> None:
    """Refuse names that cannot be Zarr groups, or that some file systems would confuse."""
    seen: dict[str, str] = {}
    for name in names:
        problem = _name_problem(name)
        key = unicodedata.normalize("NFC", str(name)).casefold()
        if problem is None and key in seen:
            problem = f"some file systems cannot tell it from {seen[key]!r}"
        if problem is not None:
            raise BlastError(
                f"{name!r} cannot be a study name: {problem}. "
                "Rename the study, for example by passing a mapping {'name': data}."
            )
        seen[key] = str(name)


def _name_problem(name: object) -> str | None:
    if not isinstance(name, str):
        return "it is not text"
    if not name.strip(". ") or name != name.strip():
        return "it is empty, only dots, or has a space at an end"
    if "/" in name or "\\" in name or not name.isprintable():
        return "it has a slash or a control character"
    if name.startswith(("__", ".z")) or name.casefold() in _RESERVED:
        return "the store format uses that name"
    return "it is longer than 200 bytes" if len(name.encode()) > 200 else None


@cache
def package_versions() -> dict[str, str]:
    others = ("dask", "numpy", "scipy", "xarray", "zarr")
    return {"blast-dask": __version__} | {name: version(name) for name in others}


def format_attrs(kind: Format, *, complete: bool, version: int = 1) -> dict[str, Any]:
    """The attributes that every root has. Only a store that needs a later version is given it."""
    return {
        "format": kind.name,
        "format_version": version,
        "complete": complete,
        "versions": dict(package_versions()),
    }


def read_attrs(location: Location) -> dict[str, Any] | None:
    """A group's attributes, or None if there is no Zarr 3 node."""
    data = (location / "zarr.json").read()
    try:
        return None if data is None else dict(json.loads(data).get("attributes", {}))
    except (ValueError, AttributeError, TypeError):
        raise StoreError(
            f"{location.label} is damaged: its zarr.json cannot be read. "
            "Restore the store from a copy, or write it again at another path."
        ) from None


def is_ours(attrs: Mapping[str, Any] | None) -> bool:
    return str((attrs or {}).get("format")) in _FORMATS


def check_kind(label: str, attrs: Mapping[Any, Any], kind: Format) -> None:
    """Refuse anything but a store of this kind, at a version that this release knows."""
    found = _FORMATS.get(str(attrs.get("format")))
    if found is None:
        raise StoreError(f"{label} is not {kind.noun} written by blast-dask. Check the path.")
    if found != kind:
        raise StoreError(
            f"{label} is {found.noun}, not {kind.noun}. Check the path; {found.opener} opens it."
        )
    if attrs.get("format_version") not in range(1, kind.version + 1):
        raise StoreError(
            f"{label} has format version {attrs.get('format_version')}, newer than the "
            f"{kind.version} that blast-dask {__version__} knows. Upgrade blast-dask."
        )


def read_finished(location: Location, kind: Format) -> dict[str, Any]:
    """The root attributes of a finished store of this kind."""
    attrs = read_attrs(location)
    if attrs is None and set(location.children()) <= {WORK_FOLDER} and not location.exists():
        raise StoreError(f"There is no store at {location.label}. Check the path.")
    check_kind(location.label, attrs or {}, kind)
    assert attrs is not None
    if attrs.get("complete") is not True:
        raise StoreError(
            f"{location.label} is unfinished: the run that writes it is still going or was "
            "interrupted. Wait for it, or run the same command again to finish it."
        )
    return attrs
