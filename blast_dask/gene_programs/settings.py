"""The keywords of `programs`, checked once."""

from dataclasses import dataclass, replace

import numpy as np

from blast_dask.errors import BlastError, require_choice, require_count, require_positive


@dataclass(frozen=True)
class ProgramSettings:
    """Everything but the data that decides the programs. `programs` documents the fields."""

    count: int | None = None
    max_count: int = 50
    scale: bool = True
    covariates: list[str] | None = None
    missing: str = "error"
    threshold: float = 0.05
    level: float = 0.95
    seed: int = 0
    recurrence: bool = True
    batch: str | None = None

    def checked(self) -> "ProgramSettings":
        """These settings as plain values that JSON can hold."""
        if not isinstance(self.batch, str | None):
            raise BlastError(
                "batch takes the name of one column of the cells' metadata, such as 'chemistry'. "
                "To combine several, join their values in a column of the sample sheet."
            )
        return replace(
            self,
            count=None if self.count is None else require_count("count", self.count),
            max_count=require_count("max_count", self.max_count, 1),
            scale=_flag("scale", self.scale),
            recurrence=_flag("recurrence", self.recurrence),
            threshold=require_positive("threshold", self.threshold, below=1),
            level=require_positive("level", self.level, below=1),
            seed=require_count("seed", self.seed),
        )

    @property
    def most(self) -> int:
        """The most singular vectors that can be needed."""
        return max(self.max_count, self.count or 0)


def _flag(name: str, value: bool) -> bool:
    value = bool(value) if isinstance(value, np.bool_) else value
    require_choice(name, value, (True, False))
    return value
