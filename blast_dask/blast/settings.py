"""The keywords of a fit, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from blast_dask.blast.mathematics.ranks import PAPER_TAU, RankRule
from blast_dask.errors import BlastError, require_choice, require_count, require_positive, some_of
from blast_dask.studies.gathering import Shapes

SpecificRanks: TypeAlias = int | Sequence[int] | Mapping[str, int] | None

PAPER_SETTINGS: dict[str, Any] = {
    "tau": PAPER_TAU,
    "center": False,
    "scale": False,
    "noise": "pooled",
    "prior_variance": 1.0,
    "calibration": "mean",
}


@dataclass(frozen=True)
class FitSettings:
    """Everything but the data that decides a fit. The fields are documented in `fit`.

    `fitting/choice.py` fills in what is None before any solver or model sees them.
    """

    shared_rank: int | None = None
    # Once checked, None or a rank for each study by name.
    specific_ranks: Any = None
    max_rank: int | None = None
    tau: float | None = None
    weights: str = "equal"
    center: bool = True
    scale: bool | None = None
    whiten: bool = False
    noise: str | None = None
    calibration: str = "joint"
    draws: int = 500
    seed: int = 0
    solver: str = "auto"
    prior_dof: float = 1.0
    prior_variance: float | None = None
    tolerance: float = 5e-4
    max_sweeps: int = 30

    def checked(self, names: Sequence[str]) -> "FitSettings":
        """These settings for the studies with these names, as plain values that JSON can hold."""
        values = dict(vars(self))
        require_choice("weights", values["weights"], ("equal", "size"))
        require_choice("noise", values["noise"], ("pooled", "per-study", None))
        require_choice("calibration", values["calibration"], ("joint", "mean", "max", "none"))
        require_choice("solver", values["solver"], ("auto", "randomized", "exact"))
        for name in ("center", "scale", "whiten"):
            if isinstance(values[name], np.bool_):
                values[name] = bool(values[name])
            require_choice(
                name, values[name], (True, False, None) if name == "scale" else (True, False)
            )
        for name, least in (("draws", 0), ("seed", 0), ("max_sweeps", 2)):
            values[name] = require_count(name, values[name], least)
        for name, least in (("shared_rank", 0), ("max_rank", 1)):
            if values[name] is not None:
                values[name] = require_count(name, values[name], least)
        for name in ("tau", "tolerance"):
            if name == "tolerance" or values[name] is not None:
                values[name] = require_positive(name, values[name], below=1)
        for name in ("prior_dof", "prior_variance"):
            if name == "prior_dof" or values[name] is not None:
                values[name] = require_positive(name, values[name])
        values["specific_ranks"] = _by_study(values["specific_ranks"], names)
        return replace(self, **values)

    @property
    def has_open_ranks(self) -> bool:
        """Whether a rank is neither given nor left to the paper's rule."""
        return self.tau is None and (self.shared_rank is None or self.specific_ranks is None)

    @property
    def is_open(self) -> bool:
        """Whether anything is still to be chosen from the data."""
        return self.has_open_ranks or None in (self.scale, self.noise, self.prior_variance)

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
        specific = self.specific_ranks and [self.specific_ranks[name] for name in shapes.names]
        return RankRule(
            shapes.names,
            shapes.sizes,
            shapes.genes,
            self.center,
            self.shared_rank,
            specific or None,
            self.max_rank,
            self.tau or PAPER_TAU,
            by_size=self.weights == "size",
            hides_samples=self.tau is None,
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
