"""Recognising a finished store by what it came from, so that it can stand in place of a run."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask
import dask.array as da

from blast_dask.store.location import Location
from blast_dask.store.tree import open_tree

_skipped: ContextVar[list[str] | None] = ContextVar("skipped", default=None)


@contextmanager
def skipping_finished(skips: bool = True) -> Iterator[list[str]]:
    """Within this, a `Transaction` accepts its own finished output. Yields the names of those."""
    labels: list[str] = []
    token = _skipped.set(labels if skips else None)
    try:
        yield labels
    finally:
        _skipped.reset(token)


def skips_finished() -> bool:
    return _skipped.get() is not None


def note_skipped(target: Location) -> None:
    if (labels := _skipped.get()) is not None:
        labels.append(target.label)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def origin_of(attrs: Mapping[str, Any], recipe: Any, data_version: str | None) -> str | None:
    """The root attribute ``origin``; None unless both the settings and the inputs are known.

    It takes in the store's stamps, so it ceases to match when `sample` replaces draws that the
    recipe asked for. Draws that are added to a fit without any leave it as it is.
    """
    if recipe is None or data_version is None:
        return None
    draws = attrs.get("draws_id") if recipe.get("draws") else None
    return fingerprint([recipe, data_version, attrs.get("id"), draws])


def comes_from(attrs: Mapping[str, Any], recipe: Any, data_version: str | None) -> bool:
    """Whether the store with these attributes was finished by this recipe, from these data."""
    return "origin" in attrs and attrs["origin"] == origin_of(attrs, recipe, data_version)


def check_chunks(target: Location, attrs: Mapping[str, Any]) -> None:
    """Read a whole store on the current scheduler, which raises if any of it is damaged."""
    arrays = (v.data for node in open_tree(target, attrs).subtree for v in node.data_vars.values())
    dask.compute([da.count_nonzero(array) for array in arrays if isinstance(array, da.Array)])
