"""Telling whether unfinished work came from these very settings and data."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from blast_dask._version import __version__
from blast_dask.runtime.execution import Executor
from blast_dask.store.arrays import StoredArray
from blast_dask.store.transaction import Transaction
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.slab_sizes import Approach, Layout
from blast_dask.sweeps.sweeper import open_sweeper


def recipe(studies: Studies, settings: Mapping[str, Any], approach: Approach) -> dict[str, Any]:
    """All that decides the result, apart from the values of the data."""
    labels = [studies.genes, *(member.obs for member in studies.members)]
    return dict(settings) | {
        "version": __version__,
        "studies": [[m.name, *m.values.shape, str(m.values.dtype)] for m in studies.members],
        "labels": fingerprint(["\0".join(each) for each in labels]),
        "blocks": [approach.solver, approach.layout.wide, approach.layout.lengths],
    }


def data_version(studies: Studies) -> str | None:
    """From the sizes and times of the chunk files, if all studies have such."""
    arrays = studies.arrays
    listings = [a.location.listing() if isinstance(a, StoredArray) else None for a in arrays]
    return None if None in listings else fingerprint(listings)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def verify_data(
    transaction: Transaction, studies: Studies, layout: Layout, executor: Executor
) -> None:
    """If the data may have changed since the interrupted run, read them once to find out."""
    if transaction.data_unchanged:
        return
    checkpoints = Checkpoints(transaction.scratch)
    recorded = checkpoints.load("digest")
    if recorded is None:
        # The run had not got through the data once, so nothing of it can be vouched for.
        transaction.scratch.delete()
        return
    fresh = checkpoints / "verifying"
    assert fresh.folder is not None
    fresh.folder.delete()
    with open_sweeper(studies, layout, executor, fresh) as sweeper:
        found = sweeper.digest()
    fresh.folder.delete()
    if found != recorded:
        transaction.restart()
