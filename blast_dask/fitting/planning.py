"""The plan of a fit."""

from functools import partial

from blast_dask.fitting.costs import FitCosts
from blast_dask.model.settings import Settings
from blast_dask.store.location import Location
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps import planning
from blast_dask.sweeps.planning import Plan
from blast_dask.sweeps.slab_sizes import Approach


def make_plan(
    studies: Studies, settings: Settings, target: Location | None, begun: Approach | None = None
) -> tuple[Approach, Plan]:
    """The solver and slabs that suit a fit, or those that an interrupted one has `begun` with."""
    costs_for = partial(FitCosts, studies, settings, stored=target is not None)
    return planning.make_plan(studies, costs_for, begun)
