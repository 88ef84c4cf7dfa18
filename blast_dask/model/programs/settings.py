"""The keywords of `programs`, checked once."""

from dataclasses import dataclass, replace

import numpy as np

from blast_dask.errors import require_choice, require_count, require_positive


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

    def checked(self) -> "ProgramSettings":
        """These settings as plain values that JSON can hold."""
        scale = bool(self.scale) if isinstance(self.scale, np.bool_) else self.scale
        require_choice("scale", scale, (True, False))
        return replace(
            self,
            count=None if self.count is None else require_count("count", self.count),
            max_count=require_count("max_count", self.max_count, 1),
            scale=scale,
            threshold=require_positive("threshold", self.threshold, below=1),
            level=require_positive("level", self.level, below=1),
            seed=require_count("seed", self.seed),
        )

    @property
    def most(self) -> int:
        """The most singular vectors that can be needed."""
        return max(self.max_count, self.count or 0)
