"""Survival curves of the lowest, middle and highest third of each program's scores."""

from dataclasses import dataclass

import numpy as np

from blast_dask.interpretation.tested_values import THIRDS, Thirds
from blast_dask.linalg.dense import Array
from blast_dask.reporting.cells import Numbers, rounded
from blast_dask.reporting.contents import Contents
from blast_dask.statistics.survival import kaplan_meier

_MOST_STEPS = 120


@dataclass(frozen=True)
class Curve:
    """`at_risk` counts those who are still followed at each step's time."""

    name: str
    events: int
    times: Numbers
    heights: Numbers
    at_risk: list[int]

    @classmethod
    def of(cls, name: str, times: Array, events: Array) -> "Curve":
        steps, heights = kaplan_meier(times, events)
        kept = np.unique(np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int))
        at_risk = len(times) - np.searchsorted(np.sort(times), steps[kept])
        return cls(
            name,
            int(events.sum()),
            rounded(steps[kept], 4),
            rounded(heights[kept]),
            at_risk.tolist(),
        )


@dataclass(frozen=True)
class Survival:
    """`curves` are by program and third."""

    time: str
    curves: list[list[Curve]]

    @classmethod
    def of(cls, contents: Contents) -> "Survival | None":
        timed = [design for design in contents.designs if design.is_survival]
        if not timed or not len(timed[-1].table.programs):
            return None
        if (found := Thirds.of(timed[-1])) is None:
            return None
        curves = [
            [
                Curve.of(name, found.times[own == at], found.events[own == at])
                for at, name in enumerate(THIRDS)
                if (own == at).any()
            ]
            for own in found.thirds.T
        ]
        return cls(timed[-1].trait.name, curves)
