"""The arithmetic, reads, tasks and bytes of `programs`, from the shapes of the studies."""

import math
from dataclasses import dataclass
from functools import cached_property

from blast_dask.model.programs.krylov import KEPT_BLOCKS
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.runtime.resources import Resources
from blast_dask.solvers.pooled.spectrum import OVERSAMPLING, PILOT_SWEEPS
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.slab_sizes import Layout, copy_block
from blast_dask.sweeps.slabs import Cut
from blast_dask.sweeps.task_shares import pilot_share, share_out, task_count

_LABEL_BYTES = 200
# The rotation and the shrinkage each see a bounded number of genes at a time.
_SMALL_TASK_BYTES = 80 * 2**20
# Real spectra have no gap. Simulated data take half as many.
_TYPICAL_SWEEPS = 7
# Reading and centring one value, and passing on one of a task's results, in operations.
_READ_FLOPS, _RESULT_FLOPS = 120, 400
_NEGLIGIBLE_FLOPS = 5e9


@dataclass(frozen=True)
class ProgramCosts:
    """The number of programs is taken to be at its limit."""

    studies: Studies
    settings: ProgramSettings
    stored: bool
    layout: Layout
    resources: Resources

    def solvers_by_merit(self) -> list[str]:
        values, grams = self._samples * self._genes, 1 + self.layout.wide
        exact = grams * values * (self._side + _READ_FLOPS) + 2 * 10 * self._side**3
        exact += grams * self._tasks(gram=True) * self._side**2 // 2 * _RESULT_FLOPS
        sweep = values * (4 * self._width + _READ_FLOPS)
        sweep += self._tasks() * self._side * self._width * _RESULT_FLOPS
        is_cheap = exact <= _TYPICAL_SWEEPS * sweep + _NEGLIGIBLE_FLOPS
        return ["exact", "randomized"] if is_cheap else ["randomized"]

    def reads(self, solver: str) -> float:
        """Beside the solver's: the means, the agreement, and the scores or twice the genes."""
        solving = 1.0 + self.layout.wide
        if solver == "randomized":
            solving = _TYPICAL_SWEEPS + PILOT_SWEEPS * pilot_share(self._cuts)
        cleaned = self.studies.has_gaps or self.studies.has_covariates
        return (
            any(self.layout.copied)
            + cleaned * (2 - self.layout.wide)
            + 3
            + self.layout.wide
            + solving
        )

    def tasks(self, solver: str) -> int:
        return round(self.reads(solver) * (2 * self._tasks() - 1)) + 3 * self._count

    def output_size(self) -> int:
        per_gene = 2 * self._count + 2 * len(self.studies.sizes) + 1
        return 8 * (len(self.studies.whole.genes) * per_gene + self._samples * self._count)

    def scratch_size(self) -> int:
        pairs = zip(self.studies.arrays, self.layout.copied, strict=True)
        return sum(math.prod(array.shape) * array.dtype.itemsize for array, copy in pairs if copy)

    def memory(self, solver: str) -> tuple[int, int]:
        threads, studies, exact = self.resources.threads, len(self.studies.sizes), solver == "exact"
        tasks = self._tasks(exact)
        result = 4 * self._side * (self._side + 800) if exact else 8 * self._side * self._width
        waiting = min(tasks, math.ceil(math.log2(tasks)) + 1)
        # Scores or projections wait on the workers until all are there.
        gathered = (
            8 * max(self._samples, self._genes) * (self._count + 3 * studies * self.layout.wide)
        )
        sent = 2 * (result * (not exact) + 8 * studies * self._genes * (not self.layout.wide))
        sweep = threads * (self._slab_bytes(exact) + 2 * result) + waiting * result + sent
        sweep += gathered // max(1, self.resources.workers)
        worker = max(sweep, threads * max(self._copy_bytes, _SMALL_TASK_BYTES))
        solving = 40 * self._side**2 if exact else 24 * KEPT_BLOCKS * self._side * self._width
        all_genes = len(self.studies.whole.genes)
        by_gene = 8 * all_genes * (14 * self._count + 9 * studies)
        if not self.layout.wide and (self.studies.has_gaps or self.studies.has_covariates):
            # The last sweep gathers each study's own products with the scores.
            sums = 16 * all_genes * studies * self._count
            worker, by_gene = worker + 2 * sums, by_gene + 2 * sums
        by_sample = (12 if self.stored else 16) * self._samples * self._count
        labels = _LABEL_BYTES * (self._genes + self._samples)
        return worker, labels + solving + by_gene + by_sample

    def remedy(self, solver: str) -> str:
        if 2 * self._copy_bytes * self.resources.threads > self.memory(solver)[0]:
            return "Store the studies in smaller chunks"
        return "Lower max_count (--max-count), keep fewer genes with prepare's top_genes"

    @cached_property
    def _cuts(self) -> list[Cut]:
        return self.layout.cuts(self.studies.arrays)

    @cached_property
    def _samples(self) -> int:
        return sum(self.studies.sizes)

    @cached_property
    def _genes(self) -> int:
        return len(self.studies.genes)

    @property
    def _side(self) -> int:
        return self._samples if self.layout.wide else self._genes

    @property
    def _count(self) -> int:
        return min(self.settings.most, self._samples // 2, self._genes // 2)

    @property
    def _width(self) -> int:
        return min(self._count + OVERSAMPLING, self._side)

    @property
    def _copy_bytes(self) -> int:
        blocks = [
            math.prod(copy_block(array, self.layout.wide, self.layout.length_of(study)))
            * array.dtype.itemsize
            for study, array in enumerate(self.studies.arrays)
            if self.layout.copied[study]
        ]
        return 3 * max(blocks, default=0)

    def _tasks(self, gram: bool = False) -> int:
        return len(share_out(self._cuts, task_count(self._cuts, gram)))

    def _slab_bytes(self, exact: bool) -> int:
        """As it is read, in float64, and once more if the wide studies are stacked."""
        longest = max(min(cut.length, cut.arrays[0].shape[cut.axis]) for cut in self._cuts)
        copies = 1 + 2 * any(cut.is_lazy for cut in self._cuts)
        per_value = 20 if exact and self.layout.wide else 12
        return copies * longest * (per_value * self._side + 24 * self._width)
