"""The figure with a point for each donor: the very values that a trait's test compared."""

from dataclasses import dataclass

import numpy as np

from blast_dask.interpretation.designs import Design
from blast_dask.interpretation.tested_values import points_of
from blast_dask.reporting.cells import Numbers, rounded
from blast_dask.reporting.contents import Contents

_MOST_SCORES, _MOST_POINTS = 120_000, 3000


@dataclass(frozen=True)
class UnitFigure:
    """Each point has a unit, a position among `parts`, and a number or a position among `levels`.

    `parts` are the levels of ``within``. `scores` are by program and point. Of very many units
    only some are shown, with all their points.
    """

    trait: str
    unit: str
    levels: list[str] | None
    parts: list[str | None]
    is_paired: bool
    all_points: int
    units: list[str]
    part_of: list[int]
    values: Numbers
    scores: Numbers

    @classmethod
    def of(cls, contents: Contents) -> "list[UnitFigure]":
        designs = [
            each
            for each in contents.designs
            if (each.unit or each.of_whole_studies) and not each.is_survival
        ]
        numbers = len(designs) * contents.main.sizes.get("program", 50)
        return [
            cls._of(each, min(_MOST_POINTS, _MOST_SCORES // (numbers or 1))) for each in designs
        ]

    @classmethod
    def _of(cls, design: Design, room: int) -> "UnitFigure":
        parts = points_of(design)
        units = np.concatenate([part.units for part in parts])
        names, codes, sizes = np.unique(units, return_inverse=True, return_counts=True)
        order = np.random.default_rng(0).permutation(len(names))
        shown = np.isin(codes, order[np.cumsum(sizes[order]) <= room])
        return cls(
            design.trait.name,
            design.unit.name if design.unit else "study",
            design.trait.levels,
            [part.level for part in parts],
            design.is_paired,
            len(units),
            units[shown].tolist(),
            np.repeat(range(len(parts)), [len(part.units) for part in parts])[shown].tolist(),
            rounded(np.concatenate([part.values for part in parts])[shown], 6),
            rounded(np.concatenate([part.scores for part in parts])[shown].T.round(4)),
        )
