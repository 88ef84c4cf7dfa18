"""What a run will take, worked out from shapes alone, and the solver and slabs that suit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from dask.utils import format_bytes

from blast_dask.engine.graphs.resources import Resources, current_resources, own_memory
from blast_dask.engine.runs.costs import Costs
from blast_dask.engine.sweeps.slab_sizes import Approach, Layout, choose_layout
from blast_dask.errors import BlastError
from blast_dask.sizes import SIZES
from blast_dask.studies.gathering import Studies

# A process with this package's dependencies loaded, and the slack of its allocator.
IDLE_BYTES = 300 * 2**20
# Past this share of its limit, a Dask worker pauses and waits for memory that never comes.
_USABLE_SHARE = 0.8


@dataclass(frozen=True)
class Plan:
    """What a fit is expected to take. Print it for a table.

    Ranks that are not given are taken to be 10 shared and 10 specific for the size of the
    output, and at their limit for memory.

    Attributes
    ----------
    solver : str
        ``"exact"`` or ``"randomized"``.
    reads : float
        Passes over the data. The randomized solver's number depends on the data.
    tasks : int
        Dask tasks, in all graphs together.
    worker_memory, driver_memory : int
        Peak bytes in one worker, and in the calling process. Without a cluster they are one
        process, and both give its peak. Data that are already in memory are not counted.
    output_size, scratch_size : int
        Bytes of the result, and of temporary copies, such as those of badly chunked studies.
    """

    solver: str
    reads: float
    tasks: int
    worker_memory: int
    driver_memory: int
    output_size: int
    scratch_size: int
    _notes: dict[str, str] = field(repr=False, compare=False)

    def __str__(self) -> str:
        rows = {
            "data": self._notes["data"],
            "solver": self.solver,
            "reads": f"about {self.reads:.2g}",
            "tasks": f"about {self.tasks:,}",
            "worker memory": f"up to {format_bytes(self.worker_memory)} {self._notes['worker']}",
            "driver memory": f"up to {format_bytes(self.driver_memory)}",
            "output": f"about {format_bytes(self.output_size)} {self._notes['output']}",
            "scratch": f"{format_bytes(self.scratch_size)}, to rechunk"
            if self.scratch_size
            else "",
        }
        return "\n".join(f"{name:<14}{text}" for name, text in rows.items() if text)


def make_plan(
    studies: Studies,
    costs_for: Callable[[Layout, Resources], Costs],
    begun: Approach | None = None,
    wide: bool | None = None,
) -> tuple[Approach, Plan]:
    """The first plan that fits in memory. Slabs shrink, and "auto" turns, only if they must.

    The approach that an interrupted run has `begun` with is the only one that is tried. A method
    that needs all samples of a gene at once asks for `wide` slabs.
    """
    resources, driver_limit = current_resources(), own_memory()
    worker_limit = math.inf if resources.memory is None else _USABLE_SHARE * resources.memory
    tried = []
    layouts = (
        choose_layout(studies, budget, resources.on_cluster, wide) for budget in SIZES.slab_budgets
    )
    for layout in [begun.layout] if begun else layouts:
        costs = costs_for(layout, resources)
        for solver in [begun.solver] if begun else costs.solvers_by_merit():
            plan = _plan(costs, solver)
            if plan.worker_memory <= worker_limit and plan.driver_memory <= driver_limit:
                return Approach(solver, layout), plan
            excess = max(plan.worker_memory / worker_limit, plan.driver_memory / driver_limit)
            tried.append((excess, plan, costs))
    _, plan, costs = min(tried, key=lambda each: each[0])
    remedy = costs.remedy(plan.solver)
    if plan.driver_memory > driver_limit or not resources.on_cluster:
        raise BlastError(
            f"This run needs about {format_bytes(plan.driver_memory)} in this process, too much of "
            f"the {format_bytes(driver_limit)} here. {remedy}, or use a machine with more memory."
        )
    enough = math.ceil(plan.worker_memory / _USABLE_SHARE / 1e8) * 100
    raise BlastError(
        f"This run needs about {format_bytes(plan.worker_memory)} in each worker of "
        f"{resources.threads} thread(s), and one can use {format_bytes(int(worker_limit))}, which "
        f"is {_USABLE_SHARE:.0%} of its limit. {remedy}, or raise the workers' memory limit "
        f"(--memory-limit) to {enough}MB."
    )


def _plan(costs: Costs, solver: str) -> Plan:
    studies, layout, resources = costs.studies, costs.layout, costs.resources
    size = sum(math.prod(a.shape) * np.dtype(a.dtype).itemsize for a in studies.whole.arrays)
    limit = "" if resources.memory is None else f" of {format_bytes(resources.memory)}"
    notes = {
        "data": f"{len(studies.sizes)} studies, {sum(studies.sizes):,} samples, "
        f"{len(studies.whole.genes):,} genes, {format_bytes(size)}, read in blocks of "
        + ("genes" if layout.wide else "samples"),
        "worker": f"{limit} with {resources.threads} thread(s)".lstrip(),
        "output": "in the store" if costs.stored else "in memory",
    }
    worker, driver = costs.memory(solver)
    driver += costs.label_bytes
    if not resources.on_cluster:
        worker = driver = worker + driver
    return Plan(
        solver,
        costs.reads(solver),
        costs.tasks(solver),
        IDLE_BYTES + worker,
        IDLE_BYTES + driver,
        costs.output_size(),
        costs.scratch_size(),
        notes,
    )
