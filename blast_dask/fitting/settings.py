"""The keywords of a fit, checked once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from blast_dask.errors import BlastError, require_choice, require_count, some_of
from blast_dask.fitting.studies import Studies
from blast_dask.model.ranks import RankRule

SpecificRanks: TypeAlias = int | Sequence[int] | Mapping[str, int] | None


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit. The fields are documented in `fit`."""

    shared_rank: int | None
    specific_ranks: dict[str, int] | None
    max_rank: int | None
    tau: float
    weights: str
    center: bool
    scale: bool
    whiten: bool
    noise: str
    calibration: str
    draws: int
    seed: int
    solver: str
    prior_dof: float
    prior_variance: float
    tolerance: float
    max_sweeps: int

    @classmethod
    def checked(cls, names: Sequence[str], given: Mapping[str, Any]) -> "Settings":
        """Take the fields from `given`, as plain values that JSON can hold."""
        values = {name: given[name] for name in cls.__dataclass_fields__}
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
        return cls(**values)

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

    def rank_rule(self, studies: Studies) -> RankRule:
        specific = self.specific_ranks and list(self.specific_ranks.values())
        return RankRule(
            studies.names,
            studies.sizes,
            len(studies.genes),
            self.center,
            self.shared_rank,
            specific or None,
            self.max_rank,
            self.tau,
            by_size=self.weights == "size",
        )


def require_positive(name: str, value: object, below: float = math.inf) -> float:
    """Return a setting as a float, or refuse it if it is not above 0 and under `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        span = "above 0" if below == math.inf else f"between 0 and {below}"
        raise BlastError(f"{name}={value!r} is not valid. Give a number {span}.")
    return float(value)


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
