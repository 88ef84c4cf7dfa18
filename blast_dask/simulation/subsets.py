"""Our designs, in which a factor may belong to any subset of the studies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.simulation.designs import Truth

_IN_SOME_STUDIES = 5
_MEAN_SQUARE, _SPARSE_SHARE = 0.1, 0.2
_LEAST_VARIANCE, _MOST_VARIANCE = 1.0, 3.0
# Places among the streams of loadings, after those that the paper's designs use.
_PROGRAM_LOADINGS, _MEMBERS = 3, 4


@dataclass(frozen=True)
class SubsetTruth(Truth):
    """Programs of all studies come first, then those of some, then those of one.

    A study's specific part holds all its programs that not every study has.

    Attributes
    ----------
    variances
        Of each study's scores on each program; 0 where the study lacks it.
    """

    variances: Array

    @classmethod
    def drawn(
        cls, design: str, sizes: Sequence[int], genes: int, ranks: Sequence[int], seed: int
    ) -> "SubsetTruth":
        random, studies = generator(seed, Purpose.TRUE_LOADINGS, _MEMBERS), len(sizes)
        columns = [np.ones(studies, bool)] * ranks[0]
        for _ in range(_IN_SOME_STUDIES * (studies > 2)):
            columns.append(random.permutation(studies) < random.integers(2, studies))
        columns += [np.arange(studies) == s for s, own in enumerate(ranks[1:]) for _ in range(own)]
        members = np.array(columns, bool).reshape(-1, studies).T
        logs = random.uniform(np.log(_LEAST_VARIANCE), np.log(_MOST_VARIANCE), members.shape)
        specific = members[:, ranks[0] :].sum(axis=1).tolist()
        return cls(design, sizes, genes, [ranks[0], *specific], seed, members * np.exp(logs))

    def program_loadings(self, programs: Sequence[int], genes: slice) -> Array:
        def column(random: np.random.Generator, rows: int) -> Array:
            values = random.normal(0, _MEAN_SQUARE**0.5, rows)
            if self.design == "dense-subsets":
                return values
            return np.asarray(values * (random.random(rows) < _SPARSE_SHARE) / _SPARSE_SHARE**0.5)

        place = Purpose.TRUE_LOADINGS, _PROGRAM_LOADINGS
        columns = [self._rows(genes, column, *place, program) for program in programs]
        return np.array(columns).reshape(len(programs), genes.stop - genes.start).T

    def loadings(self, part: int, genes: slice) -> Array:
        return self.program_loadings(self._programs(part), genes)

    def scores(self, study: int, part: int, samples: slice) -> Array:
        deviations = np.sqrt(self.variances[study, self._programs(part)])
        return np.asarray(super().scores(study, part, samples) * deviations)

    def _programs(self, part: int) -> list[int]:
        shared = self.ranks[0]
        if part == 0:
            return list(range(shared))
        return list((shared + np.flatnonzero(self.variances[part - 1, shared:])).tolist())
