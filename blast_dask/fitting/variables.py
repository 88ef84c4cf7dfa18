"""Reading a fit's per-gene variables in tasks, as the model's own types."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from blast_dask.fitting.settings import Settings
from blast_dask.fitting.slabs import Slabs
from blast_dask.model.linalg import Matrix
from blast_dask.model.posterior import Design, GeneStatistics, Prior

SUFFICIENT = (
    "statistics/*/sum_squares",
    "statistics/*/shared_products",
    "statistics/*/specific_products",
)
STUDY_STATISTICS = (*SUFFICIENT, "estimates/*/center", "estimates/*/scale")


def study_columns(design: Design, study: int) -> list[tuple[int, ...]]:
    """The shapes, after the gene axis, of a study's `STUDY_STATISTICS`."""
    return [(), (design.shared_rank,), (design.specific_ranks[study],), (), ()]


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
        return self.paths(*SUFFICIENT, *["statistics/whitening"] * self.settings.whiten)

    def statistics(self, block: Mapping[str, Matrix]) -> GeneStatistics:
        """In the units that the prior speaks of: whitened, if the fit is."""
        raw = GeneStatistics(self.design, *(self.each(block, pattern) for pattern in SUFFICIENT))
        return raw.divided_by(block.get("statistics/whitening"))

    def each(self, block: Mapping[str, Matrix], pattern: str) -> list[Matrix]:
        return [block[path] for path in self.paths(pattern)]


def by_path(paths: Sequence[str], slabs: Slabs) -> Iterator[tuple[slice, dict[str, Matrix]]]:
    for span, blocks in slabs:
        yield span, dict(zip(paths, blocks, strict=True))
