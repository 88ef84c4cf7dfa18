"""Reading a fit's per-gene variables in tasks, as the model's own types."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from blast_dask.model.conjugate import Design, GeneStatistics, Prior
from blast_dask.model.linalg import Matrix
from blast_dask.model.settings import Settings
from blast_dask.sweeps.slabs import Slabs

_SUFFICIENT = (
    "statistics/*/sum_squares",
    "statistics/*/shared_products",
    "statistics/*/specific_products",
)


@dataclass(frozen=True)
class Model:
    """What every block of genes needs to know about the whole fit."""

    names: Sequence[str]
    settings: Settings
    design: Design
    prior: Prior

    def paths(self, *patterns: str) -> list[str]:
        """The patterns with each * replaced by each study's name."""
        return [
            pattern.replace("*", name)
            for pattern in patterns
            for name in (self.names if "*" in pattern else [""])
        ]

    def statistics_paths(self) -> list[str]:
        return self.paths(*_SUFFICIENT, *["statistics/whitening"] * self.settings.whiten)

    def statistics(self, block: Mapping[str, Matrix]) -> GeneStatistics:
        """In the units that the prior speaks of: whitened, if the fit is."""
        raw = GeneStatistics(self.design, *(self.each(block, pattern) for pattern in _SUFFICIENT))
        return raw.divided_by(block.get("statistics/whitening"))

    def each(self, block: Mapping[str, Matrix], pattern: str) -> list[Matrix]:
        return [block[path] for path in self.paths(pattern)]


def by_path(paths: Sequence[str], slabs: Slabs) -> Iterator[tuple[slice, dict[str, Matrix]]]:
    for span, blocks in slabs:
        yield span, dict(zip(paths, blocks, strict=True))
