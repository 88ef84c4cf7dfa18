"""The lowest, middle and highest third of each program's scores, for survival curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from blast_dask.interpretation.endpoints import checked_endpoint, survival_columns
from blast_dask.interpretation.samples import Samples
from blast_dask.linalg.dense import Array

THIRDS = "Low", "Middle", "High"


@dataclass(frozen=True)
class Thirds:
    """`thirds` holds positions in `THIRDS`, as patients by programs. Each study has its own."""

    times: Array
    events: Array
    thirds: Array

    @classmethod
    def of(
        cls, samples: Samples, survival: Sequence[str], unit: str | None = None
    ) -> "Thirds | None":
        """None if there are too few patients."""
        endpoint = checked_endpoint(*map(samples.trait, survival_columns(survival)))
        found = samples.comparison(endpoint, unit=None if unit is None else samples.trait(unit))
        if found is None or len(found.pooled.scores) < len(THIRDS):
            return None
        rows = found.pooled
        scores = pd.DataFrame(rows.scores).groupby(rows.strata)
        thirds = len(THIRDS) * (scores.rank() - 0.5) // scores.transform("count")
        return cls(rows.values[:, 0], rows.values[:, 1] == 1, thirds.to_numpy())
