"""The keywords of a fit, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.errors import BlastError, require_choice, require_count, require_positive, some_of
from blast_dask.studies.gathering import Shapes

SpecificRanks: TypeAlias = int | Sequence[int] | Mapping[str, int] | None


@dataclass(frozen=True)
class FitSettings:
    """Everything but the data that decides a fit. The fields are documented in `fit`."""

    shared_rank: int | None = None
    # Once checked, None or a rank for each study by name.
    specific_ranks: Any = None
    max_rank: int | None = None
    tau: float = 0.2
    weights: str = "equal"
    center: bool = True
    scale: bool = False
    whiten: bool = False
    noise: str = "pooled"
    calibration: str = "joint"
    draws: int = 500
    seed: int = 0
    solver: str = "auto"
    prior_dof: float = 1.0
    prior_variance: float = 1.0
    tolerance: float = 5e-4
    max_sweeps: int = 30

    def checked(self, names: Sequence[str]) -> "FitSettings":
        """These settings for the studies with these names, as plain values that JSON can hold."""
        values = dict(vars(self))
        require_choice("weights", values["weights"], ("equal", "size"))
        require_choice("noise", values["noise"], ("pooled", "per-study"))
        require_choice("calibration", values["calibration"], ("joint", "mean", "max", "none"))
        require_choice("solver", values["solver"], ("auto", "randomized", "exact"))
        for name in ("center", "scale", "whiten"):
            if isinstance(values[name], np.bool_):
                values[name] = bool(values[name])
            require_choice(name, values[name], (True, False))
        for name, least in (("draws", 0), ("seed", 0), ("max_sweeps", 2)):
            values[name] = require_count(name, values[name], least)
        for name, least in (("shared_rank", 0), ("max_rank", 1)):
            if values[name] is not None:
                values[name] = require_count(name, values[name], least)
        for name in ("tau", "tolerance"):
            values[name] = require_positive(name, values[name], below=1)
        for name in ("prior_dof", "prior_variance"):
            values[name] = require_positive(name, values[name])
        values["specific_ranks"] = _by_study(values["specific_ranks"], names)
        return replace(self, **values)

    @property
    def per_study(self) -> bool:
        return self.noise == "per-study"

    @property
    def reweights(self) -> bool:
        """Whether the scores are found once more, with each study's own weights."""
        return self.whiten and self.per_study

    @property
    def joint(self) -> bool:
        return self.calibration == "joint"

    @property
    def inflates(self) -> bool:
        return self.calibration in ("mean", "max")

    def rank_rule(self, shapes: Shapes) -> RankRule:
        specific = self.specific_ranks and list(self.specific_ranks.values())
        return RankRule(
            shapes.names,
            shapes.sizes,
            shapes.genes,
            self.center,
            self.shared_rank,
            specific or None,
            self.max_rank,
            self.tau,
            by_size=self.weights == "size",
        )


def _by_study(ranks: Any, names: Sequence[str]) -> dict[str, int] | None:
    if ranks is None:
        return None
    if hasattr(ranks, "keys"):
        ranks = dict(ranks)
        if set(ranks) != set(names):
            raise BlastError(
                f"specific_ranks names {some_of(ranks, 6)}, but the studies are "
                f"{some_of(names, 6)}. Give one rank for each study."
            )
        ranks = [ranks[name] for name in names]
    elif isinstance(ranks, str) or np.ndim(ranks) == 0:
        ranks = [ranks] * len(names)
    if len(ranks) != len(names):
        raise BlastError(
            f"specific_ranks has {len(ranks)} entries for {len(names)} studies. "
            "Give one number for all, or one for each study."
        )
    return {name: require_count("specific_ranks", r) for name, r in zip(names, ranks, strict=True)}
