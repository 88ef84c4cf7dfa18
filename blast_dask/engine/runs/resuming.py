"""Telling whether unfinished work came from these very settings and data."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from blast_dask._version import __version__
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.slab_sizes import Layout
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.engine.sweeps.watching import same_checksums
from blast_dask.store.arrays import StoredArray, places_read
from blast_dask.store.columns import Column, Values, in_memory, unread
from blast_dask.store.location import Location
from blast_dask.store.transactions.finished import fingerprint
from blast_dask.studies.gathering import Studies


def recipe(studies: Studies, settings: Mapping[str, Any]) -> dict[str, Any]:
    """All that a user chose and that decides the result, apart from the values of the data."""
    labels = [studies.whole.genes, *(member.obs for member in studies.members)]
    columns = (unread(member.metadata) for member in studies.members)
    metadata = [{name: _checksum(values) for name, values in own.items()} for own in columns]
    gaps = [[m.scattered, np.packbits(m.marks()).tobytes().hex()] for m in studies.whole.members]
    return (
        dict(settings)
        | {
            "version": __version__,
            "studies": [[m.name, *m.values.shape, str(m.values.dtype)] for m in studies.members],
            "labels": fingerprint(list(map(_checksum, labels))),
            "sample metadata": fingerprint(metadata),
        }
        | ({"gaps": fingerprint(gaps)} if studies.has_gaps else {})
    )


def _checksum(values: Values) -> str:
    if isinstance(values, Column) and values.rows is None:
        return f"{values.stored.checksum} {values.span}"
    values = in_memory(values)
    is_text = values.dtype.kind not in "biuf"
    data = "\0".join(values).encode(errors="backslashreplace") if is_text else values.tobytes()
    return f"{values.dtype} {hashlib.sha256(data).hexdigest()}"


class InputFiles:
    """The Zarr arrays that the studies are read from, and the sizes and times of their files.

    Attributes
    ----------
    version
        Changes whenever the values of the studies may have; None if files cannot tell that.
    """

    def __init__(self, studies: Studies) -> None:
        # The cells of all studies lie in the same array.
        places = (place for array in studies.arrays for place in places_read(array))
        self.places = list({(id(place.store), place.prefix): place for place in places}.values())
        self._marks = self._look()
        are_stored = all(isinstance(array, StoredArray) for array in studies.arrays)
        self.version = fingerprint(self._marks) if are_stored and all(self._marks) else None

    def were_touched(self) -> bool:
        """Whether any file has been written or removed since this object was made."""
        pairs = zip(self._marks, self._look(), strict=True) if any(self._marks) else ()
        return any(before and now and before != now for before, now in pairs)

    def _look(self) -> list[str | None]:
        listings = self.places[0].each(Location.listing, self.places) if self.places else []
        return [None if listing is None else fingerprint(listing) for listing in listings]


def reads_as_before(
    studies: Studies, layout: Layout, executor: Executor, checkpoints: Checkpoints
) -> bool:
    """Read the data once, to compare with the run's first sweep. False if that left no record."""
    recorded = checkpoints.load("digest")
    if recorded is None:
        return False
    fresh = checkpoints / "verifying"
    assert fresh.folder is not None
    fresh.folder.delete()
    with open_sweeper(studies, layout, executor, fresh) as sweeper:
        found = sweeper.digest()
    fresh.folder.delete()
    return same_checksums(found, recorded)
