"""What a run takes, from the shapes of the studies: the part that all methods share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.engine.graphs.execution import waiting_terms
from blast_dask.engine.graphs.resources import Resources
from blast_dask.engine.sweeps.slab_sizes import Layout, copy_block
from blast_dask.engine.sweeps.slabs import Slicing
from blast_dask.engine.sweeps.task_shares import pack_shares, share_out, task_count
from blast_dask.studies.gathering import Studies

# Reading and centring one value take as long as this many floating-point operations.
READ_FLOPS = 120
_LABEL_BYTES = 200


@dataclass(frozen=True)
class Costs(ABC):
    """A run costs this with given slabs and workers. If `stored`, its result goes to a store."""

    studies: Studies
    layout: Layout
    resources: Resources
    stored: bool

    @abstractmethod
    def solvers_by_merit(self) -> list[str]:
        """Those worth trying, the best first."""

    @abstractmethod
    def reads(self, solver: str) -> float:
        """Passes over the data or their copy."""

    @abstractmethod
    def tasks(self, solver: str) -> int: ...

    @abstractmethod
    def memory(self, solver: str) -> tuple[int, int]:
        """The peak bytes of a worker and of the driver, beyond an idle process and the labels."""

    @abstractmethod
    def remedy(self, solver: str) -> str:
        """How to lower the largest need, as the start of a sentence."""

    @abstractmethod
    def output_size(self) -> int: ...

    def scratch_size(self) -> int:
        pairs = zip(self.studies.arrays, self.layout.copied, strict=True)
        return sum(math.prod(array.shape) * array.dtype.itemsize for array, copy in pairs if copy)

    @property
    def label_bytes(self) -> int:
        held = (m.obs for m in self.studies.members if isinstance(m.obs, np.ndarray))
        return _LABEL_BYTES * (self.all_genes + sum(map(len, held)))

    @cached_property
    def copy_bytes(self) -> int:
        """A task that copies a study into other chunks takes this much memory."""
        blocks = [
            math.prod(copy_block(array, self.layout.wide, self.layout.length_of(study)))
            * array.dtype.itemsize
            for study, array in enumerate(self.studies.arrays)
            if self.layout.copied[study]
        ]
        return 3 * max(blocks, default=0)

    @cached_property
    def slicings(self) -> list[Slicing]:
        return self.layout.slicings(self.studies.arrays)

    @cached_property
    def samples(self) -> int:
        return sum(self.studies.sizes)

    @property
    def genes(self) -> int:
        return len(self.studies.genes)

    @property
    def all_genes(self) -> int:
        """With those that only some studies have, which play no part in finding the scores."""
        return len(self.studies.whole.genes)

    def sweep_tasks(self, gram: bool = False) -> int:
        return len(
            pack_shares(self.slicings, share_out(self.slicings, task_count(self.slicings, gram)))
        )

    def waiting_results(self, gram: bool = False) -> int:
        """How many of a sweep's results wait at a time to be added, in a fixed tree."""
        return waiting_terms(self.sweep_tasks(gram))
