"""`compare`: checking the call, planning its sweeps, and putting the result together."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.comparison.deals import Deals
from blast_dask.comparison.gene_sets import compare_sets
from blast_dask.comparison.genes import AXES, GeneTest, deals_for, leading_axes
from blast_dask.comparison.normal_scores import NARROWEST_TILE, TILE_VALUES, NormalScores
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import check_workers
from blast_dask.engine.graphs.workers import first_worker
from blast_dask.engine.runs.costs import Costs
from blast_dask.engine.runs.planning import make_plan
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import check_disk
from blast_dask.engine.sweeps.rechunking import readable_arrays
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, require_count, some_of, warn
from blast_dask.gene_programs.names import program_names, sure_genes
from blast_dask.interpretation.enrichment import tested_sets
from blast_dask.interpretation.gene_sets import read_gene_sets, relabelled
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.sizes import SIZES
from blast_dask.store.formats import PROGRAMS, read_attrs
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.programs import as_programs
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gathering import Studies, gather_studies, opened
from blast_dask.studies.labels import gene_aliases
from blast_dask.studies.traits import Trait, unit_of_cells

_FEWEST_SAMPLES, _GENES_OF_A_PROGRAM = 8, 50
# A test cannot reach 0.05 with so few deals.
_TOO_FEW_DEALS = 20


def compare(
    studies: Any,
    *,
    gene_sets: Any = None,
    unit: str | None = None,
    covariates: ColumnNames = None,
    seed: int = 0,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the genes, and the gene sets, whose correlations differ between studies.

    A gene that is only higher, or more variable, in one study does not differ in this sense. Each
    test is judged against dealing the samples to the studies at random. No matrix of genes by
    genes is made, and the work runs on the current Dask client or scheduler.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        Two or more, as for `fit`. A gene is tested among the studies that measured it.
    gene_sets : path, mapping, DataFrame, programs, or a sequence of those, optional
        As for `enrich`, so a table of genes and their modules will do. A program stands for its 50
        strongest sure genes. A set needs five genes that all studies have.
    unit : str, optional
        The sample metadata, such as the donor, whose samples are not independent. Whole units are
        then dealt, and one that is in several studies is dealt within itself. Cells need a unit,
        which is looked for as by `associate`; "cell" takes them to be independent.
    covariates : str or sequence of str, optional
        Sample metadata whose effects are first taken out of every gene, within each study.
    seed : int
        Fixes the deals.
    storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        Over ``gene``: ``departure``, which is about 5 by chance; its ``p_value`` and ``q_value``;
        and ``differs_in``, the study in which it departs most. Of two studies, that is the one in
        which the gene is more loosely tied to the others. A gene that varies in fewer than two
        studies gets NaN.

        With `gene_sets`, over ``(study, gene_set)``: ``coherence``, the mean correlation of the
        set's genes once they are signed alike, with a 95% interval from ``coherence_lower`` to
        ``coherence_upper``; ``random_coherence``, that of random sets of its size; and
        ``preserved``, which says that the set is surely above those. Over ``gene_set``:
        ``set_size``, and ``set_p_value`` and ``set_q_value`` for a difference in coherence.

    Raises
    ------
    BlastError
        For bad data or settings, and for studies with too few samples or units.

    See Also
    --------
    correlation : With ``versus``, the partners that a gene gained and lost.

    Examples
    --------
    >>> found = compare("studies.zarr", gene_sets="modules.csv")  # doctest: +SKIP
    >>> found["q_value"].to_pandas().nsmallest(10)  # doctest: +SKIP
    """
    random = np.random.default_rng(require_count("seed", seed))
    studies = opened(studies, storage_options)
    gathered, unit, units = comparable(studies, unit, covariates)
    whole, common = gathered.whole, np.flatnonzero(gathered.common)
    names, sets = list[str](), list[Array]()
    if gene_sets is not None:
        given = read_gene_sets(_with_programs(gene_sets, storage_options), storage_options)
        if isinstance(studies, xr.DataTree) and "gene" in studies.coords:
            given = relabelled(given, gene_aliases(studies))
        names, members = tested_sets(given, whole.genes[common])
        sets = [common[own] for own in members.tolil().rows]
    deals = Deals.of(whole.sizes, units, random)
    warnings = _too_few_deals(deals, unit)
    gene_deals, executor = deals.first(deals_for(len(whole.genes))), Executor(progress)
    costs = partial(_CompareCosts, whole, stored=False, deals=gene_deals, has_sets=bool(sets))
    with first_worker():
        approach, plan = make_plan(whole, costs, wide=True)
        check_disk(None, 0, plan.scratch_size)
        check_workers(InputFiles(whole).places, None, executor)
    layout, checkpoints, reader = approach.layout, Checkpoints(None), NormalScores.of(whole, units)
    with (
        single_threaded_blas(),
        readable_arrays(whole.arrays, layout, executor, checkpoints) as arrays,
    ):
        sweeper = Sweeper(whole, layout.slicings(arrays), executor, checkpoints, raw=True)
        axes = leading_axes(sweeper, reader, common, random)
        by_gene = GeneTest(reader, axes, gene_deals, whole.sizes).run(sweeper)
        by_set = compare_sets(sweeper, reader, deals, sets, common, random) if sets else {}
    by_gene["differs_in"] = np.array([*whole.names, ""], object)[by_gene.pop("study")]
    variables: dict[str, Any] = {name: ("gene", values) for name, values in by_gene.items()}
    coords = {"gene": whole.genes, "study": np.array(whole.names, object)}
    if sets:
        by_set["set_size"] = np.array([len(each) for each in sets])
        variables |= {name: (("study", "gene_set")[-v.ndim :], v) for name, v in by_set.items()}
        coords["gene_set"] = np.array(names, object)
    attrs = {"samples": whole.sizes, "deals": len(gene_deals.labels), "seed": seed}
    attrs |= {"unit": unit or "", "covariates": column_names("covariates", covariates)}
    return xr.Dataset(variables, coords, attrs | {"warnings": warnings})


def comparable(
    studies: Any, unit: str | None, covariates: ColumnNames
) -> tuple[Studies, str | None, Array | None]:
    """Gather the studies and their units, or refuse them. No value of a store is read."""
    gathered = gather_studies(studies, covariates=covariates, missing="keep", only_selected=True)
    _check_sizes(gathered)
    return gathered, *_units(gathered, unit)


def _check_sizes(studies: Studies) -> None:
    if len(studies.members) < 2:
        raise BlastError(
            "There is only one study, and compare needs two or more. To compare groups of its "
            "samples, split it with prepare's group_by (--group-by)."
        )
    sizes = zip(studies.names, studies.shapes.sizes, strict=True)
    if small := [name for name, size in sizes if size < _FEWEST_SAMPLES]:
        raise BlastError(
            f"Study {some_of(small)} has fewer than {_FEWEST_SAMPLES} samples, after one for each "
            "covariate, which is too few to compare correlations. Leave it out with prepare's "
            "min_samples (--min-samples)."
        )


def _units(studies: Studies, name: str | None) -> tuple[str | None, Array | None]:
    """The name of the unit, and a number for each sample's; None if samples are independent."""
    if studies.are_cells:
        trait = unit_of_cells(studies.members, name)
    elif name is None and "pseudobulk" not in (studies.prepared_with or {}):
        trait = None
    else:
        trait = Trait.required(studies.members, name or "unit", "unit")
    if trait is None:
        return None, None
    units = np.concatenate(Trait.required(studies.members, trait.name, "unit").values)
    spans = zip(studies.names, consecutive(studies.sizes), strict=True)
    if lone := [study for study, span in spans if np.ptp(units[span]) == 0]:
        raise BlastError(
            f"Study {some_of(lone)} has only one {trait.name!r}, so what differs there cannot be "
            "told from what differs between any two of those. Make a study of each condition with "
            "prepare's group_by (--group-by), or name a smaller unit (--unit)."
        )
    return trait.name, units


def _too_few_deals(deals: Deals, unit: str | None) -> list[str]:
    if len(deals.labels) > _TOO_FEW_DEALS:
        return []
    warn(
        message := f"The values of {unit!r} allow only {len(deals.labels)} deals to the "
        "studies, so no difference can reach a q-value under 0.05. "
        "That takes four in each of two studies, or six that are in both."
    )
    return [message]


def _with_programs(given: Any, options: StorageOptions) -> Any:
    """Turn any programs among the gene sets into a mapping from their names to their genes."""
    if isinstance(given, list | tuple):
        return [_with_programs(each, options) for each in given]
    is_store = isinstance(given, str | os.PathLike) and (
        (read_attrs(Location.of(given, options)) or {}).get("format") == PROGRAMS.name
    )
    if not (is_store or isinstance(given, xr.DataTree)):
        return given
    found = as_programs(given, options)
    genes, loadings, rates = (found[name].to_numpy() for name in ("gene", "loadings", "lfsr"))
    return {
        name: genes[sure_genes(loadings[:, at], rates[:, at])[:_GENES_OF_A_PROGRAM]]
        for at, name in enumerate(program_names(found).values())
    }


@dataclass(frozen=True)
class _CompareCosts(Costs):
    deals: Deals
    has_sets: bool

    def solvers_by_merit(self) -> list[str]:
        return ["exact"]

    def reads(self, solver: str) -> float:
        return 2 + (self.samples > SIZES.compared_sample_side) + 2 * self.has_sets

    def tasks(self, solver: str) -> int:
        return round(self.reads(solver)) * self.sweep_tasks()

    def output_size(self) -> int:
        return 32 * self.genes

    def remedy(self, solver: str) -> str:
        return "Compare fewer studies at a time"

    def memory(self, solver: str) -> tuple[int, int]:
        side, threads = SIZES.compared_sample_side, self.resources.threads
        width = min(self.genes, self.layout.lengths[0])
        slab = 2 * width * self.samples * np.dtype(self.studies.dtype).itemsize
        tile = 80 * max(TILE_VALUES, min(width, NARROWEST_TILE) * self.samples)
        members = self.deals.members.nbytes * (1 if self.deals.blocks else 1 + 2 * AXES)
        sets = 24 * max(self.samples, SIZES.compared_set_values) * self.has_sets
        sample = 12 * min(side, self.genes) * min(side, self.samples)
        statistics = 4 * self.genes * len(self.deals.labels)
        task = max(slab + tile + max(members, sets), self.copy_bytes)
        worker = max(threads * task + statistics, sample)
        return worker, max(sample, 4 * statistics, sets) + members + 32 * AXES * self.samples
