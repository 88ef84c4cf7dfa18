"""Telling whether unfinished work came from these very settings and data."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from blast_dask._version import __version__
from blast_dask.fitting.checkpoints import Checkpoints
from blast_dask.fitting.pipeline import open_data
from blast_dask.fitting.planning import Plan
from blast_dask.fitting.settings import Settings
from blast_dask.fitting.studies import Studies
from blast_dask.runtime.execution import Executor
from blast_dask.store.arrays import StoredArray
from blast_dask.store.transaction import Transaction


def recipe(studies: Studies, settings: Settings, plan: Plan) -> dict[str, Any]:
    """All that decides the result, apart from the values of the data."""
    labels = [studies.genes, *(member.obs for member in studies.members)]
    return asdict(settings) | {
        "version": __version__,
        "studies": [[m.name, *m.values.shape, str(m.values.dtype)] for m in studies.members],
        "labels": fingerprint(["\0".join(each) for each in labels]),
        "blocks": [plan.solver, plan._layout.wide, plan._layout.lengths],
    }


def data_version(studies: Studies) -> str | None:
    """From the sizes and times of the chunk files, if all studies have such."""
    arrays = studies.arrays
    listings = [a.location.listing() if isinstance(a, StoredArray) else None for a in arrays]
    return None if None in listings else fingerprint(listings)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def verify_data(transaction: Transaction, studies: Studies, plan: Plan, executor: Executor) -> None:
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
    with open_data(studies, plan, executor, fresh) as data:
        found = data.digest()
    fresh.folder.delete()
    if found != recorded:
        transaction.restart()
