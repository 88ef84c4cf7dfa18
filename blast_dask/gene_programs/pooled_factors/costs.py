"""The arithmetic, reads, tasks and bytes of `programs`, from the shapes of the studies."""

from dataclasses import dataclass

import numpy as np

from blast_dask.engine.runs.costs import READ_FLOPS, Costs
from blast_dask.engine.sweeps.task_shares import pilot_share
from blast_dask.gene_programs.pooled_factors.mathematics.coherence import AMPLE_SAMPLES
from blast_dask.gene_programs.pooled_factors.small_studies import small_groups
from blast_dask.gene_programs.pooled_factors.stack.spectrum import (
    OVERSAMPLING,
    PILOT_SWEEPS,
)
from blast_dask.gene_programs.recurrence import split_count
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.krylov import MOST_BLOCKS

# The rotation and the shrinkage each see a bounded number of genes at a time.
_SMALL_TASK_BYTES = 80 * 2**20
# Real spectra have no gap. Simulated data take half as many.
_TYPICAL_SWEEPS = 7
# Passing on one value of a task's result takes as long as this many operations.
_RESULT_FLOPS = 400
_NEGLIGIBLE_FLOPS = 5e9


@dataclass(frozen=True)
class ProgramCosts(Costs):
    """The number of programs is taken to be at its limit."""

    settings: ProgramSettings

    def solvers_by_merit(self) -> list[str]:
        values, grams = self.samples * self.genes, 1 + self.layout.wide
        exact = grams * values * (self._side + READ_FLOPS) + 2 * 10 * self._side**3
        exact += grams * self.sweep_tasks(gram=True) * self._side**2 // 2 * _RESULT_FLOPS
        sweep = values * (4 * self._width + READ_FLOPS)
        sweep += self.sweep_tasks() * self._side * self._width * _RESULT_FLOPS
        is_cheap = exact <= _TYPICAL_SWEEPS * sweep + _NEGLIGIBLE_FLOPS
        return ["exact", "randomized"] if is_cheap else ["randomized"]

    def reads(self, solver: str) -> float:
        wide = self.layout.wide
        solving, of_a_half = 1.0 + wide, 1.0
        if solver == "randomized":
            solving = _TYPICAL_SWEEPS + PILOT_SWEEPS * pilot_share(self.slicings)
            of_a_half = _TYPICAL_SWEEPS / 2
        # The means, the scores and the agreement. Wide data are read twice for their genes too.
        others = 3 + 2 * wide
        sizes = np.array(self.studies.sizes)
        others += len(sizes) > 1 and sizes.min() < AMPLE_SAMPLES
        if self.settings.count is None and (groups := list(small_groups(self.studies.sizes))):
            # Those studies are solved again, and all get scores on what that adds.
            solving += (solving + 3) * np.sum(np.array(groups) @ sizes) / self.samples + 1 + wide
        cleaning = (self.studies.has_gaps or self.studies.has_covariates) * (2 - wide)
        # A half's samples lie in every chunk.
        halves = 2 * (2 + of_a_half) * self.settings.recurrence * split_count(self.studies)
        return any(self.layout.copied) + cleaning + others + solving + halves

    def tasks(self, solver: str) -> int:
        return round(self.reads(solver) * (2 * self.sweep_tasks() - 1)) + 3 * self._count

    def output_size(self) -> int:
        per_gene = 2 * self._count + 2 * len(self.studies.sizes) + 1
        return 8 * (self.all_genes * per_gene + self.samples * self._count)

    def memory(self, solver: str) -> tuple[int, int]:
        threads, studies, exact = self.resources.threads, len(self.studies.sizes), solver == "exact"
        result = 4 * self._side * (self._side + 800) if exact else 8 * self._side * self._width
        waiting = self.waiting_results(exact)
        # Scores or projections wait on the workers until all are there.
        gathered = (
            8 * max(self.samples, self.genes) * (self._count + 3 * studies * self.layout.wide)
        )
        sent = 2 * (result * (not exact) + 8 * studies * self.genes * (not self.layout.wide))
        sweep = threads * (self._slab_bytes(exact) + 2 * result) + waiting * result + sent
        sweep += gathered // max(1, self.resources.workers)
        worker = max(sweep, threads * max(self.copy_bytes, _SMALL_TASK_BYTES))
        solving = 40 * self._side**2 if exact else 24 * MOST_BLOCKS * self._side * self._width
        by_gene = 8 * self.all_genes * (14 * self._count + 9 * studies)
        if not self.layout.wide and (self.studies.has_gaps or self.studies.has_covariates):
            # The last sweep gathers each study's own products with the scores.
            sums = 16 * self.all_genes * studies * self._count
            worker, by_gene = worker + 2 * sums, by_gene + 2 * sums
        by_sample = (12 if self.stored else 16) * self.samples * self._count
        return worker, solving + by_gene + by_sample

    def remedy(self, solver: str) -> str:
        if 2 * self.copy_bytes * self.resources.threads > self.memory(solver)[0]:
            return "Store the studies in smaller chunks"
        return "Lower max_count (--max-count), keep fewer genes with prepare's top_genes"

    @property
    def _side(self) -> int:
        return self.samples if self.layout.wide else self.genes

    @property
    def _count(self) -> int:
        return min(self.settings.most, self.samples // 2, self.genes // 2)

    @property
    def _width(self) -> int:
        return min(self._count + OVERSAMPLING, self._side)

    def _slab_bytes(self, exact: bool) -> int:
        """As it is read, in float64, and once more if the wide studies are stacked."""
        longest = max(
            min(slicing.length, slicing.arrays[0].shape[slicing.axis]) for slicing in self.slicings
        )
        copies = 1 + 2 * any(slicing.is_lazy for slicing in self.slicings)
        per_value = 20 if exact and self.layout.wide else 12
        return copies * longest * (per_value * self._side + 24 * self._width)
