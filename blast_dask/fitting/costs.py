"""The arithmetic, reads, tasks and bytes of a fit, from the shapes of the studies."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.model.settings import Settings
from blast_dask.posterior.draws import block_genes
from blast_dask.runtime.resources import Resources
from blast_dask.solvers.randomized import OVERSAMPLING
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.slab_sizes import Layout, copy_block
from blast_dask.sweeps.slabs import Cut
from blast_dask.sweeps.task_shares import pilot_share, share_out, task_count

_MB = 2**20
_LABEL_BYTES = 200
_ASSUMED_RANK = 10
_TYPICAL_SWEEPS, _TYPICAL_SWEEPS_AFTER_WARM_START = 5, 3
# Reading and centring one value take as long as this many floating-point operations.
_READ_FLOPS = 120
# The exact solver is worth some more: it needs no gap in the spectrum.
_EXACT_PREFERENCE = 1.25
_NEGLIGIBLE_FLOPS = 2e10


@dataclass(frozen=True)
class FitCosts:
    """The `Costs` of a fit."""

    studies: Studies
    settings: Settings
    layout: Layout
    resources: Resources
    stored: bool

    def solvers_by_merit(self) -> list[str]:
        if self.settings.solver != "auto":
            return [self.settings.solver]
        exact, randomized = self._flops("exact"), self._flops("randomized")
        if exact <= _EXACT_PREFERENCE * randomized + _NEGLIGIBLE_FLOPS:
            return ["exact", "randomized"]
        return ["randomized", "exact"] if exact < 4 * randomized else ["randomized"]

    def reads(self, solver: str) -> float:
        wide, searches = self.layout.wide, self.settings.rank_rule(self.studies.shapes).searches
        if solver == "exact":
            sweeps = 1.0 + (wide and searches)
            again = sweeps * wide
        else:
            pilot = pilot_share(self._cuts)
            sweeps = _TYPICAL_SWEEPS_AFTER_WARM_START + 2 * pilot if pilot else _TYPICAL_SWEEPS
            again = _TYPICAL_SWEEPS_AFTER_WARM_START
        whitening = self.settings.whiten * (again + 1) + self.settings.reweights * (2 - wide)
        return any(self.layout.copied) + sweeps + 1 + whitening

    def tasks(self, solver: str) -> int:
        sweep = len(share_out(self._cuts, task_count(self._cuts)))
        sampling = math.ceil(self._genes / self._sampling_block[1]) * (self.settings.draws > 0)
        # Each task of a sweep but one has another that adds its result.
        return round(self.reads(solver) * (2 * sweep - 1)) + sampling

    def output_size(self) -> int:
        shared, specific = self._likely_ranks
        count, samples = len(specific), sum(self.studies.sizes)
        per_gene = 2 + shared + count * (shared + 4) + 2 * sum(specific)
        return 8 * (self._genes * per_gene + samples * (shared + max(specific))) + self._draw_bytes

    def scratch_size(self) -> int:
        pairs = zip(self.studies.arrays, self.layout.copied, strict=True)
        return sum(math.prod(array.shape) * array.dtype.itemsize for array, copy in pairs if copy)

    def memory(self, solver: str) -> tuple[int, int]:
        parts = self._parts(solver)
        worker = max(parts["sweep"], parts["copy"], parts["sampling"], parts["inflation"])
        labels = _LABEL_BYTES * (self._genes + sum(self.studies.sizes))
        driver = labels + parts["solve"] + parts["result"]
        return worker, driver

    def remedy(self, solver: str) -> str:
        parts = self._parts(solver)
        chose_exact = self.settings.solver == "exact"
        solving = "Use solver='randomized'" if chose_exact else "Lower max_rank or the ranks"
        return {
            "sweep": solving,
            "solve": solving,
            "copy": "Store the studies in smaller chunks",
            "sampling": "Ask for fewer draws",
            "inflation": "Use calibration='joint'",
            "result": "Give a store for the fit, or ask for fewer draws",
        }[max(parts, key=parts.__getitem__)]

    @cached_property
    def _genes(self) -> int:
        return len(self.studies.genes)

    @cached_property
    def _cuts(self) -> list[Cut]:
        return self.layout.cuts(self.studies.arrays)

    @cached_property
    def _depths(self) -> list[int]:
        rule = self.settings.rank_rule(self.studies.shapes)
        return rule.depths(rule.first_limits())

    @cached_property
    def _likely_ranks(self) -> tuple[int, list[int]]:
        given, depths = self.settings, self._depths
        shared = min(_ASSUMED_RANK, *depths) if given.shared_rank is None else given.shared_rank
        guessed = [min(_ASSUMED_RANK, max(0, depth - shared)) for depth in depths]
        return shared, list(given.specific_ranks.values()) if given.specific_ranks else guessed

    @cached_property
    def _draw_bytes(self) -> int:
        shared, specific = self._likely_ranks
        noises = len(specific) if self.settings.per_study else 1
        return 4 * self.settings.draws * self._genes * (shared + sum(specific) + noises)

    @cached_property
    def _sampling_block(self) -> tuple[int, int]:
        shared, specific = self._likely_ranks
        return block_genes(self._genes, max(1, self.settings.draws), max(shared, *specific))

    def _widths(self, solver: str, likely: bool = False) -> list[int]:
        """The rows of each compressed study."""
        lengths = self.studies.sizes if self.layout.wide else [self._genes] * len(self._depths)
        if solver == "exact":
            return lengths
        shared, specific = self._likely_ranks
        factors = [shared + rank / 2 for rank in specific] if likely else self._depths
        extra = 4 if self.layout.wide else 2
        parts = zip(lengths, self._depths, factors, strict=True)
        return [min(n, int(depth + OVERSAMPLING + extra * k)) for n, depth, k in parts]

    def _flops(self, solver: str) -> float:
        sizes, widths = (
            np.array(self.studies.sizes, float),
            np.array(self._widths(solver, True), float),
        )
        values = sizes.sum() * self._genes
        gram = widths.sum() ** 2 * self._genes if self.layout.wide else 0
        if solver == "randomized":
            sweep = gram + 4 * (sizes @ widths) * self._genes + _READ_FLOPS * values
            return float((self.reads(solver) - 1) * sweep)
        # Dense eigenproblems run on one core, in float64, and far below the peak rate.
        solving = (20 if self.layout.wide else 40) * np.sum(widths**3)
        return float(
            (gram or values * self._genes)
            + (self.reads(solver) - 1) * _READ_FLOPS * values
            + solving
        )

    def _parts(self, solver: str) -> dict[str, int]:
        threads, sizes, genes = self.resources.threads, self.studies.sizes, self._genes
        widths, deepest, exact = self._widths(solver), max(self._depths), solver == "exact"
        # Blocks are counted in float64, which ill-conditioned data may turn out to need.
        if self.layout.wide:
            length, rows = min(genes, self.layout.lengths[0]), sum(widths)
            slab = length * sum(sizes) * (20 if exact else 12)
            slab += 8 * length * (8 * deepest + 3 * sum(self._depths) + (0 if exact else rows))
            bases = (
                0
                if exact
                else 8 * sum(n * (m + deepest) for n, m in zip(sizes, widths, strict=True))
            )
            partial = 4 * rows * (rows + 800) + bases
            solve = 8 * rows**2 + 2 * partial + 3 * bases + 32 * max(widths) ** 2
        else:
            slab = (
                12 * genes * max(min(n, m) for n, m in zip(sizes, self.layout.lengths, strict=True))
            )
            bases = 0 if exact else 8 * genes * sum(widths)
            partial = 4 * genes * (genes + 800) if exact else 8 * genes * max(widths)
            slab += 3 * partial + 16 * max(sizes) * deepest // max(
                1, task_count(self._cuts) // len(sizes)
            )
            solve = 40 * genes * sum(widths) + 32 * max(widths) ** 2
        # Results wait to be added in a fixed tree; tall ones add up to one for each study.
        tasks = len(share_out(self._cuts, task_count(self._cuts, exact)))
        waiting = min(tasks, math.ceil(math.log2(tasks)) + 1) + 2 * (len(self._cuts) - 1)
        lazy = 2 * slab * any(cut.is_lazy for cut in self._cuts)
        copies = [
            math.prod(copy_block(array, self.layout.wide, self.layout.length_of(study)))
            * array.dtype.itemsize
            for study, array in enumerate(self.studies.arrays)
            if self.layout.copied[study]
        ]
        chunk, task = self._sampling_block
        shared, specific = self._likely_ranks
        held = 5 * max(1, shared, *specific) + 6 + 2 * len(sizes) * self.settings.per_study
        sampling = 4 * chunk * self.settings.draws * held + 8 * task * 3 * sum(self._depths)
        returned = 0 if self.stored else self.output_size()
        if self.resources.on_cluster:
            sampling += returned // max(1, self.resources.workers * threads)
        return {
            "sweep": threads * (slab + lazy + partial) + waiting * partial + 2 * bases,
            "copy": threads * 3 * max(copies, default=0),
            "sampling": threads * (sampling + 96 * _MB),
            "inflation": threads * self.settings.inflates * (8 * genes * (deepest + 12) + 64 * _MB),
            "solve": solve + 32 * sum(sizes) * deepest,
            "result": returned * (2 if self.resources.on_cluster else 1),
        }
