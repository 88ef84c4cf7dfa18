"""The reads, tasks and bytes of `programs` on cells, from the shapes of the studies."""

from dataclasses import dataclass
from functools import cached_property

from blast_dask.engine.runs.costs import Costs
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.gene_programs.cell_mixtures.reading import JOINED_CELLS, JOINED_ENTRIES
from blast_dask.gene_programs.cell_mixtures.signatures import STARTS, STARTS_OF_A_HALF, sample_size
from blast_dask.gene_programs.cell_mixtures.survey import most_genes
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.krylov import MOST_BLOCKS
from blast_dask.sizes import SIZES
from blast_dask.store.counts import StoredCounts

# For each count of a slab: as it is read, as float32, and on the variable genes.
_ENTRY_BYTES = 28
# For each cell of a slab and each program: the arrays that give its usages.
_USAGE_BYTES = 120
# For each cell of a result in memory.
_LABEL_BYTES, _METADATA_BYTES = 120, 24
_TYPICAL_AXES_SWEEPS, _OTHER_SWEEPS = 3, 5


@dataclass(frozen=True)
class UsageCosts(Costs):
    """One read gives each cell its usages. The number of programs is taken at its limit."""

    settings: ProgramSettings

    def solvers_by_merit(self) -> list[str]:
        return ["randomized"]

    def reads(self, solver: str) -> float:
        return 1

    def tasks(self, solver: str) -> int:
        return round(self.reads(solver) * (2 * self.sweep_tasks() - 1))

    def output_size(self) -> int:
        return 8 * self.samples * self._count

    def memory(self, solver: str) -> tuple[int, int]:
        # Usages and amounts that go to no store arrive in pieces, and are joined.
        held = 0 if self.stored else 8 * self.samples * self._count
        chunk = 16 * min(self.samples, SIZES.chunk_labels // 2) * self._count
        columns = max(len(member.metadata) for member in self.studies.members)
        labels = 0 if self.stored else self.samples * (_LABEL_BYTES + _METADATA_BYTES * columns)
        return self.resources.threads * (self._slab_bytes + chunk) + held, 2 * held + labels

    def remedy(self, solver: str) -> str:
        return "Give fewer cells at a time" + ("" if self.stored else ", or give score a store")

    @property
    def _count(self) -> int:
        settings = self.settings
        return min(settings.count or settings.max_count, most_genes(self.studies) // 2)

    @cached_property
    def _stored(self) -> list[StoredCounts]:
        return [array for array in self.studies.arrays if isinstance(array, StoredCounts)]

    @property
    def _slab_bytes(self) -> int:
        joined = _ENTRY_BYTES * JOINED_ENTRIES + 16 * JOINED_CELLS * self._count
        return joined + max(
            min(length, counts.shape[0])
            * (_ENTRY_BYTES * counts.entries // counts.shape[0] + _USAGE_BYTES * self._count)
            for counts, length in zip(self._stored, self.layout.lengths, strict=True)
        )


class MixtureCosts(UsageCosts):
    """These costs include finding the programs."""

    def reads(self, solver: str) -> float:
        return _OTHER_SWEEPS + _TYPICAL_AXES_SWEEPS

    def tasks(self, solver: str) -> int:
        halves = 2 * self.settings.recurrence
        return super().tasks(solver) + STARTS + 3 + halves * (STARTS_OF_A_HALF + 3)

    def output_size(self) -> int:
        return super().output_size() + 8 * self._count * (4 * self.genes + 5 * len(self._stored))

    def memory(self, solver: str) -> tuple[int, int]:
        (worker, driver), threads = super().memory(solver), self.resources.threads
        shape = Shape(self.samples, most_genes(self.studies), self._count)
        by_gene, space = 8 * self.genes * self._count, 16 * MOST_BLOCKS * shape.genes * shape.width
        sample = 8 * min(SIZES.sampled_values, sum(counts.entries for counts in self._stored))
        starts = 40 * min(self.samples, sample_size(self._count)) * self._count
        worker += (3 * threads + self.waiting_results()) * by_gene
        # With recurrence, the sample and both its halves are whitened side by side.
        parts = 1 + 2 * self.settings.recurrence
        whitening = min(threads, parts) * (4 * sample + 2 * space)
        driver = max(driver + 12 * by_gene, 3 * sample, (2 + parts) * space)
        # Depths, fingerprints, weights, batches, halves and lots.
        return max(worker, whitening, threads * starts), driver + 48 * self.samples

    def remedy(self, solver: str) -> str:
        return "Lower max_count (--max-count)"
