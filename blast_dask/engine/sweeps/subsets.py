"""Some of a study's samples, which tasks read from where the study is stored."""

import numpy as np
from numpy.typing import NDArray

from blast_dask.linalg.dense import Array, consecutive
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.studies.splitting import with_samples
from blast_dask.studies.study import Study


class SomeSamples(StoredArray):
    """Some rows of a stored array, in rising order."""

    def __init__(self, stored: StoredArray, rows: Array) -> None:
        vars(self).update(vars(stored))
        self._whole, self._rows = stored, rows
        self.shape = (len(rows), stored.shape[1])

    def read(self, key: Region | slice = (), buffer: NDArray[np.uint8] | None = None) -> Array:
        span, genes = self._bounded(key)
        rows = self._rows[span]
        # Chunk by chunk, since a few rows may span all of the study.
        groups = np.split(rows, np.flatnonzero(np.diff(rows // self.chunks[0])) + 1)
        values = np.empty((len(rows), genes.stop - genes.start), self.dtype)
        if buffer is None and len(groups) > 1:
            buffer = self._whole.new_buffer()
        for own, place in zip(groups, consecutive(list(map(len, groups))), strict=True):
            chunk = self._whole.read((slice(own[0], own[-1] + 1), genes), buffer)
            np.take(chunk, own - own[0], axis=0, out=values[place], mode="clip")
        return values


def some_samples(member: Study, rows: Array) -> Study:
    """As `with_samples`, but with no graph between a store and the tasks that read it."""
    if isinstance(whole := member.values, StoredArray):
        return with_samples(member, rows, SomeSamples(whole, rows))
    return with_samples(member, rows)
