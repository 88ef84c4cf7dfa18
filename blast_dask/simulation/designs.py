"""The paper's simulation designs, as functions of position, so that any block can be made alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator

_LARGE = {"studies": 5, "samples": 500, "genes": 500, "shared_rank": 10, "specific_ranks": 5}
_SMALL = {"studies": 3, "samples": 300, "genes": 200, "shared_rank": 5, "specific_ranks": 4}
_SUBSETS = {"studies": 5, "samples": 100, "genes": 2000, "shared_rank": 4, "specific_ranks": 1}
DEFAULTS: dict[str, dict[str, Any]] = {
    "independent": _LARGE,
    "collinear": _LARGE,
    "heteroscedastic": _LARGE,
    "small": _SMALL,
    "strong": _SMALL | {"genes": 1000},
    "subsets": _SUBSETS,
    "dense-subsets": _SUBSETS,
}

_ROWS_PER_STREAM = 1024
_LOADINGS, _CONFOUNDER, _VARIANCES = range(3)
_CONFOUNDED_COLUMNS = 2


@dataclass(frozen=True)
class Truth:
    """The parameters of one simulation. Part 0 is the shared one, and part s + 1 is study s's."""

    design: str
    sizes: Sequence[int]
    genes: int
    ranks: Sequence[int]
    seed: int

    def loadings(self, part: int, genes: slice) -> Array:
        def sparse(random: np.random.Generator, rows: int) -> Array:
            shape = rows, self.ranks[part]
            return random.normal(0, 0.5, shape) * (random.random(shape) < 0.5)

        loadings = self._rows(genes, sparse, Purpose.TRUE_LOADINGS, _LOADINGS, part)
        if self.design == "collinear" and part != 1:
            confounder = self._rows(
                genes,
                lambda random, rows: random.normal(0, 0.3, (rows, _CONFOUNDED_COLUMNS)),
                Purpose.TRUE_LOADINGS,
                _CONFOUNDER,
                0,
            )
            loadings[:, :_CONFOUNDED_COLUMNS] += confounder[:, : self.ranks[part]]
        if self.design == "strong":
            loadings[-genes.start % 4 :: 4] *= 4
        return loadings

    def noise_variance(self, study: int, genes: slice) -> Array:
        place = _VARIANCES, study * (self.design == "heteroscedastic")
        return self._rows(
            genes, lambda random, rows: random.uniform(0.5, 5, rows), Purpose.TRUE_LOADINGS, *place
        )

    def scores(self, study: int, part: int, samples: slice) -> Array:
        return self._rows(
            samples,
            lambda random, rows: random.standard_normal((rows, self.ranks[part])),
            Purpose.TRUE_SCORES,
            study,
            part,
        )

    def expression(self, study: int, samples: slice, genes: slice) -> Array:
        """One chunk of a study. Its noise belongs to the chunk, so chunks must not overlap."""
        random = generator(self.seed, Purpose.TRUE_NOISE, study, samples.start, genes.start)
        shape = samples.stop - samples.start, genes.stop - genes.start
        values = random.standard_normal(shape, np.float32)
        values *= np.sqrt(self.noise_variance(study, genes)).astype(np.float32)
        parts = 0, study + 1
        scores = np.hstack([self.scores(study, part, samples) for part in parts], dtype=np.float32)
        loadings = np.hstack([self.loadings(part, genes) for part in parts], dtype=np.float32)
        values += scores @ loadings.T
        return values

    def _rows(
        self, span: slice, draw: Callable[..., Array], purpose: Purpose, *place: int
    ) -> Array:
        runs = range(span.start // _ROWS_PER_STREAM, (span.stop - 1) // _ROWS_PER_STREAM + 1)
        drawn = [draw(generator(self.seed, purpose, *place, run), _ROWS_PER_STREAM) for run in runs]
        return np.concatenate(drawn)[span.start % _ROWS_PER_STREAM :][: span.stop - span.start]
