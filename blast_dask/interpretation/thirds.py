"""An earlier way to `Thirds`."""

from typing import Any

from blast_dask.interpretation import tested_values
from blast_dask.interpretation.questions import TraitQuestions

THIRDS = tested_values.THIRDS


class Thirds:
    @staticmethod
    def of(samples: Any, survival: Any, unit: Any = None) -> Any:
        questions = TraitQuestions.of(unit=unit, survival=survival)
        return tested_values.Thirds.of(*questions.designs(questions.table(samples.result), []))
