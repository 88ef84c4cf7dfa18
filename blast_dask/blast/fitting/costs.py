"""The arithmetic, reads, tasks and bytes of a fit, from the shapes of the studies."""

import math
import operator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blast_dask.blast.fitting.choice import GROUPS_AT_A_TIME
from blast_dask.blast.fitting.samples import (
    SAMPLED_GENES,
    sampled_sizes,
    sampled_slabs,
    study_groups,
)
from blast_dask.blast.mathematics.rank_search import MOST_SHARED, fold_count
from blast_dask.blast.mathematics.ranks import PAPER_TAU
from blast_dask.blast.mathematics.sketch import most_rows
from blast_dask.blast.posterior.draws import MOST_HELD_BYTES, block_genes, draw_bytes
from blast_dask.blast.posterior.sketches import VALUES_OF_A_TURN
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.by_study.suitability import MANY_STUDIES, goes_by_study
from blast_dask.blast.solvers.randomized import OVERSAMPLING
from blast_dask.engine.graphs.execution import waiting_terms
from blast_dask.engine.runs.costs import READ_FLOPS, Costs
from blast_dask.engine.sweeps.by_study import held_studies
from blast_dask.engine.sweeps.slabs import Slicing
from blast_dask.engine.sweeps.task_shares import group_studies, pilot_share, task_count
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import MOST_BLOCKS
from blast_dask.sizes import SIZES

_MB = 2**20
_MISFIT_BYTES = 64 * _MB
_ASSUMED_RANK = 10
_TYPICAL_SWEEPS, _TYPICAL_SWEEPS_AFTER_WARM_START = 5, 3
# The exact solver is worth some more: it needs no gap in the spectrum.
_EXACT_PREFERENCE = 1.25
_NEGLIGIBLE_FLOPS = 2e10
# Study by study: the times that each is taken up, and the reads of one too large to be held.
_TYPICAL_VISITS, _STREAMED_READS = 4, 24
# For each value, of a study's own iterations, and of the exact solver's.
_ITERATING_FLOPS, _LANCZOS_FLOPS = 800, 2000


@dataclass(frozen=True)
class FitCosts(Costs):
    settings: FitSettings

    def solvers_by_merit(self) -> list[str]:
        if self.settings.solver != "auto":
            return [self.settings.solver]
        exact, randomized = self._flops("exact"), self._flops("randomized")
        if exact <= _EXACT_PREFERENCE * randomized + _NEGLIGIBLE_FLOPS:
            return ["exact", "randomized"]
        is_bearable = exact < 4 * randomized or self._by_study("randomized")
        return ["randomized", "exact"] if is_bearable else ["randomized"]

    def reads(self, solver: str) -> float:
        return self._fitting_reads(solver) + self._sampled_share

    def _fitting_reads(self, solver: str) -> float:
        wide, studies = self.layout.wide, self.studies
        if solver == "exact":
            sweeps = 1.0 + (wide and self.settings.rank_rule(studies.shapes).searches)
            again = sweeps * wide
        elif self._by_study(solver):
            again = self._visits_reads
            # Wide data are read once for their checksums, and tall ones need no read for scores.
            sweeps = again + (1 if wide else -1)
            again -= not wide
        else:
            pilot = pilot_share(self.slicings)
            sweeps = _TYPICAL_SWEEPS_AFTER_WARM_START + 2 * pilot if pilot else _TYPICAL_SWEEPS
            again = _TYPICAL_SWEEPS_AFTER_WARM_START
        whitening = self.settings.whiten * (again + 1) + self.settings.reweights * (2 - wide)
        # Tall data are read for their genes' means, and for the statistics of observed values.
        cleaning = int(any(member.needs_cleaning for member in studies.members))
        cleaning += studies.has_gaps or studies.has_covariates
        checksums = self.stored and studies.uncut is not None
        extra = any(self.layout.copied) + cleaning * (not wide) + checksums
        # Tall data are read for their sketches, and the first slab of wide data for their keys.
        sketching = 1 / len(self.slicings[0].spans) if wide else 1
        return extra + sweeps + 1 + whitening + sketching

    def tasks(self, solver: str) -> int:
        sweep, reads = self.sweep_tasks(), self._fitting_reads(solver)
        if self._by_study(solver):
            sweep = len(group_studies(self._study_slicings))
            reads *= _TYPICAL_VISITS / self._visits_reads
        sampling = math.ceil(self.all_genes / self._sampling_block[1]) * (self.settings.draws > 0)
        choosing = 2 * len(self._groups[0]) + 3 if self.settings.is_open else 0
        # Each task of a sweep but one has another that adds its result.
        return round(reads * (2 * sweep - 1)) + sampling + choosing

    def output_size(self) -> int:
        shared, specific = self._likely_ranks
        count, samples = len(specific), self.samples
        per_gene = 2 + shared + count * (shared + 4) + 2 * sum(specific)
        estimates = 8 * (self.all_genes * per_gene + samples * (shared + max(specific)))
        rows = np.minimum(self.studies.sizes, most_rows(count, self.all_genes))
        estimates += 2 * self.all_genes * int(np.sum(rows + specific + shared + 2))
        return estimates + self._mask_bytes + self._draw_bytes

    def memory(self, solver: str) -> tuple[int, int]:
        parts = self._parts(solver)
        worker = max(parts["sweep"], parts["copy"], parts["sampling"], parts["inflation"])
        driver = parts["solve"] + parts["result"]
        needs = [(worker, driver), self._choice_bytes]
        if self.settings.has_open_ranks:
            highest = self._at_highest_ranks
            needs.append(highest.memory(solver))
        return max(each for each, _ in needs), max(each for _, each in needs)

    def remedy(self, solver: str) -> str:
        parts = self._parts(solver)
        chose_exact = self.settings.solver == "exact"
        solving = "Use solver='randomized'" if chose_exact else "Lower max_rank or the ranks"
        has_draws = self.settings.draws > 0
        return {
            "sweep": solving,
            "solve": solving,
            "copy": "Store the studies in smaller chunks",
            "sampling": "Ask for fewer draws" if has_draws else solving,
            "inflation": "Use calibration='joint'",
            "result": "Give a store for the fit"
            + (", or ask for fewer draws" if has_draws else ""),
        }[max(parts, key=parts.__getitem__)]

    @cached_property
    def _at_highest_ranks(self) -> "FitCosts":
        """The costs if the search goes to its limit."""
        given, shapes = self.settings, self.studies.shapes
        specific = given.specific_ranks or dict.fromkeys(shapes.names, 0)
        if given.shared_rank is not None or any(specific.values()):
            return replace(self, settings=replace(given, tau=PAPER_TAU))
        free = sum(shapes.sizes) - len(shapes.sizes)
        shared = min(given.max_rank or MOST_SHARED, free // 2, shapes.genes // 2)
        return replace(self, settings=replace(given, shared_rank=shared, specific_ranks=specific))

    @cached_property
    def _groups(self) -> list[list[int]]:
        return study_groups(self.studies.sizes, self.settings.seed)

    @cached_property
    def _sampled_share(self) -> float:
        """The share of the data that is read to choose the settings, at most."""
        if not self.settings.is_open:
            return 0.0
        shares = [len(sampled_slabs(each)) / len(each.spans) for each in self._study_slicings]
        return float(np.average(shares, 0, self._values))

    @cached_property
    def _choice_bytes(self) -> tuple[int, int]:
        """The peak bytes of a worker and of the driver while the settings are chosen."""
        if not self.settings.is_open:
            return 0, 0
        sizes, genes = self.studies.sizes, min(self.genes, SAMPLED_GENES)
        groups = [sampled_sizes([sizes[study] for study in group]) for group in self._groups]
        rows, folds = max(map(sum, groups)), max(map(fold_count, groups))
        sample = np.dtype(self.studies.dtype).itemsize * rows * genes
        # A search holds its folds in float64, and the residuals of one of them.
        search = 8 * genes * (folds + 2) * rows
        held = min(GROUPS_AT_A_TIME, len(self._groups))
        tasks = min(self.resources.threads, max(2, held))
        return tasks * search + (1 + held) * sample, (1 + held) * sample

    @cached_property
    def _sketching_bytes(self) -> int:
        """A worker may hold a turn's sums, their parts, and two more copies as it sends them."""
        if self.layout.wide:
            return 0
        count, threads = len(self.studies.sizes), self.resources.threads
        of_one = most_rows(count, self.all_genes) * self.all_genes
        slab = self.all_genes * max(map(min, self.studies.sizes, self.layout.lengths))
        return 16 * min(count * of_one, max(VALUES_OF_A_TURN, of_one)) + 12 * threads * slab

    @cached_property
    def _mask_bytes(self) -> int:
        rows = sum(len(member.obs) for member in self.studies.members if member.scattered)
        return rows * self.all_genes // 8

    @cached_property
    def _values(self) -> Array:
        return np.array(self.studies.sizes) * self.genes

    @cached_property
    def _held(self) -> Array:
        return np.array(held_studies(self.slicings))

    @cached_property
    def _visits_reads(self) -> float:
        """The reads of the solver that goes study by study."""
        return float(
            np.average(np.where(self._held, _TYPICAL_VISITS, _STREAMED_READS), 0, self._values)
        )

    @cached_property
    def _study_slicings(self) -> list[Slicing]:
        (first, *_), count = self.slicings, len(self.studies.sizes)
        return [first.only(study) for study in range(count)] if self.layout.wide else self.slicings

    def _by_study(self, solver: str) -> bool:
        return solver == "randomized" and goes_by_study(self.slicings)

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
        size = draw_bytes(self.settings, self.all_genes, shared, specific)
        # Larger draws are lazy without a store. Ranks below the likely ones may leave them held.
        return size if self.stored else min(size, MOST_HELD_BYTES)

    @cached_property
    def _sampling_block(self) -> tuple[int, int]:
        shared, specific = self._likely_ranks
        return block_genes(self.all_genes, max(1, self.settings.draws), max(shared, *specific))

    def _widths(self, solver: str, likely: bool = False) -> list[int]:
        """The rows of each compressed study."""
        lengths = self.studies.sizes if self.layout.wide else [self.genes] * len(self._depths)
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
        values = sizes.sum() * self.genes
        gram = widths.sum() ** 2 * self.genes if self.layout.wide else 0
        if self._by_study(solver):
            shorter = np.minimum(sizes, self.genes)
            steps = np.where(shorter <= SIZES.largest_study_gram, 2 * shorter, _ITERATING_FLOPS)
            sweeps = self._fitting_reads(solver) * (
                READ_FLOPS + 4 * (self._likely_ranks[0] + OVERSAMPLING)
            )
            return float(self._values @ steps + sweeps * values)
        if solver == "randomized":
            sweep = gram + 4 * (sizes @ widths) * self.genes + READ_FLOPS * values
            return float((self._fitting_reads(solver) - 1) * sweep)
        # Dense eigenproblems run on one core, in float64, and far below the peak rate.
        solving = (20 if self.layout.wide else 40) * np.sum(widths**3)
        if len(sizes) > MANY_STUDIES:
            # The mean projector, and the search for the shared factors among all rows.
            shared, specific = self._likely_ranks
            solving += 20.0 * (shared * len(sizes) + sum(specific)) ** 3
            solving += _LANCZOS_FLOPS * widths.sum() * (widths.sum() if gram else self.genes)
        return float(
            (gram or values * self.genes)
            + (self._fitting_reads(solver) - 1) * READ_FLOPS * values
            + solving
        )

    def _parts(self, solver: str) -> dict[str, int]:
        threads, sizes, deepest = self.resources.threads, self.studies.sizes, max(self._depths)
        sweep, solve = self._study_bytes() if self._by_study(solver) else self._sweep_bytes(solver)
        # The misfit is measured next, before the sketches' memory has gone back to the system.
        sweep = max(sweep, self._sketching_bytes + _MISFIT_BYTES)
        chunk, task = self._sampling_block
        shared, specific = self._likely_ranks
        held = 5 * max(1, shared, *specific) + 6 + 2 * len(sizes) * self.settings.per_study
        sampling = 4 * chunk * self.settings.draws * held + 8 * task * 3 * sum(self._depths)
        sampling *= self.settings.draws > 0
        returned = 0 if self.stored else self.output_size()
        if self.resources.on_cluster:
            sampling += returned // max(1, self.resources.workers * threads)
        if self._mask_bytes:
            # The observed values of one study's block, and a small matrix for each gene.
            lengths = (self.layout.length_of(study) for study in range(len(sizes)))
            across = sizes if self.layout.wide else [self.all_genes] * len(sizes)
            sweep += threads * (100 * _MB + 13 * max(map(operator.mul, lengths, across)))
            solve += 2 * self._mask_bytes * (not self.layout.wide)
        return {
            "sweep": sweep,
            "copy": threads * self.copy_bytes,
            "sampling": threads * (sampling + 96 * _MB),
            "inflation": threads
            * self.settings.inflates
            * (8 * self.all_genes * (deepest + 12) + 64 * _MB),
            "solve": solve + 32 * sum(sizes) * deepest,
            "result": returned * (2 if self.resources.on_cluster else 1),
        }

    def _sweep_bytes(self, solver: str) -> tuple[int, int]:
        """The peak bytes of a worker and of the driver, where each sweep compresses all studies."""
        threads, sizes, genes = self.resources.threads, self.studies.sizes, self.genes
        widths, deepest, exact = self._widths(solver), max(self._depths), solver == "exact"
        # Blocks are counted in float64, which ill-conditioned data may turn out to need.
        if self.layout.wide:
            rows = sum(widths)
            slab = self._wide_slab(20, 0) if exact else self._wide_slab(12, rows)
            bases = 8 * sum(n * (m + deepest) for n, m in zip(sizes, widths, strict=True))
            bases *= not exact
            partial = 4 * rows * (rows + 800) + bases
            solve = 8 * rows**2 + 2 * partial + 3 * bases + 32 * max(widths) ** 2
        else:
            bases = 0 if exact else 8 * genes * sum(widths)
            partial = 4 * genes * (genes + 800) if exact else 8 * genes * max(widths)
            slab = 12 * genes * max(map(min, sizes, self.layout.lengths)) + 3 * partial
            slab += 16 * max(sizes) * deepest // max(1, task_count(self.slicings) // len(sizes))
            solve = 40 * genes * sum(widths) + 32 * max(widths) ** 2
        if exact and len(sizes) > MANY_STUDIES:
            solve += 32 * sum(self._depths) ** 2
        # The results of tall studies add up to one for each study.
        waiting = self.waiting_results(exact) + 2 * (len(self.slicings) - 1)
        lazy = 2 * slab * any(slicing.is_lazy for slicing in self.slicings)
        return threads * (slab + lazy + partial) + waiting * partial + 2 * bases, solve

    def _wide_slab(self, value_bytes: int, rows: int) -> int:
        length, depths = min(self.genes, self.layout.lengths[0]), self._depths
        per_gene = value_bytes * sum(self.studies.sizes)
        return length * (per_gene + 8 * (8 * max(depths) + 3 * sum(depths) + rows))

    def _study_bytes(self) -> tuple[int, int]:
        """The peak bytes of a worker and of the driver, where a task takes whole studies."""
        sizes, genes, depths = np.array(self.studies.sizes), self.genes, np.array(self._depths)
        threads, wide, width = self.resources.threads, self.layout.wide, max(depths) + OVERSAMPLING
        lengths = np.array([slicing.length for slicing in self._study_slicings])
        slabs = np.minimum(self._values, lengths * (sizes if wide else genes))
        lazy = np.array([slicing.is_lazy for slicing in self._study_slicings])
        block = np.where(self._held, 8 * self._values + 4 * self._values * wide, 0) + 12 * slabs
        # An iteration holds its vectors and their products, twice while it rotates them.
        iterating = 8 * 4 * MOST_BLOCKS * width
        shorter = np.where(self._held, np.minimum(2 * sizes, genes), sizes if wide else genes)
        task = block + 16 * self._values * lazy + iterating * shorter + 64 * width * (genes + sizes)
        # What the studies return waits on the workers until all have finished.
        itemsize = np.dtype(self.studies.dtype).itemsize
        returned = int(genes * (itemsize * depths + 24).sum() + 8 * sizes @ depths)
        share = min(1, 1.5 / max(1, self.resources.workers))
        sums = 8 * genes * width * (waiting_terms(len(group_studies(self._study_slicings))) + 1)
        worker = threads * int(task.max()) + max(int(share * returned), sums)
        driver = 2 * returned + iterating * genes
        if wide:
            slab = self._wide_slab(12, 0) * (3 if lazy.any() else 1)
            return max(worker, threads * slab + 16 * int(sizes @ depths)), driver
        # The statistics of tall data, which a checkpoint copies.
        statistics = 8 * genes * int((depths + 3).sum())
        if self.settings.reweights:
            worker, statistics = (
                max(worker, threads * int(block.max()) + 3 * statistics),
                2 * statistics,
            )
        return worker, max(driver, 3 * statistics)
