"""Reading a fit's per-gene variables in tasks, as the model's own types."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.model.conjugate import Design, GeneStatistics, Prior
from blast_dask.model.gap_posterior import GeneEquations
from blast_dask.model.linalg import Matrix
from blast_dask.model.observed import NormalEquations, Regressors, genes_at_a_time, score_grams
from blast_dask.model.settings import Settings
from blast_dask.store.fits import effective_sizes, has_gaps
from blast_dask.sweeps.slabs import Slabs

_SUFFICIENT = (
    "statistics/*/sum_squares",
    "statistics/*/shared_products",
    "statistics/*/specific_products",
)


@dataclass(frozen=True)
class GapDesign:
    """Each study's regressors, and whether the fit has the bits of its scattered gaps."""

    regressors: Sequence[Regressors]
    scattered: Sequence[bool]

    @classmethod
    def of_fit(cls, fit: xr.DataTree) -> "GapDesign":
        names = fit.attrs["studies"]
        scattered = ["gap_bits" in fit["statistics"].children[name].data_vars for name in names]
        return cls([regressors_in(fit, name) for name in names], scattered)


def regressors_in(fit: xr.DataTree, study: str) -> Regressors:
    node = fit["estimates"].children[study]
    scores = np.hstack([node["shared_scores"], node["specific_scores"]])
    values = fit["statistics"].children[study].data_vars.get("covariate_values")
    covariates = None if values is None else values.to_numpy()
    return Regressors.of(scores, covariates, fit.attrs["settings"]["center"])


def equations_in(
    block: Mapping[str, Matrix], study: str, regressors: Regressors
) -> NormalEquations:
    """From a block of one study's statistics, in their units."""
    squares, *products = (block[pattern.replace("*", study)] for pattern in _SUFFICIENT)
    genes, bits = np.flatnonzero(~np.isnan(squares)), block.get(f"statistics/{study}/gap_bits")
    gram, sizes = score_grams(regressors, None if bits is None else bits[genes], len(genes))
    return NormalEquations(genes, gram, np.hstack(products)[genes], squares[genes], sizes)


@dataclass(frozen=True)
class StoredStatistics:
    """How to read the statistics of a block of genes. `gaps` is None if the studies had none."""

    names: Sequence[str]
    settings: Settings
    design: Design
    gaps: GapDesign | None

    def paths(self, *patterns: str) -> list[str]:
        """The patterns with each * replaced by each study's name."""
        return [
            pattern.replace("*", name)
            for pattern in patterns
            for name in (self.names if "*" in pattern else [""])
        ]

    def statistics_paths(self) -> list[str]:
        """What `statistics` reads, or with gaps `equations`."""
        if self.gaps is None:
            return self.paths(*_SUFFICIENT, *["statistics/whitening"] * self.settings.whiten)
        bits = zip(self.paths("statistics/*/gap_bits"), self.gaps.scattered, strict=True)
        return [*self.paths(*_SUFFICIENT), *(path for path, is_stored in bits if is_stored)]

    def statistics(self, block: Mapping[str, Matrix]) -> GeneStatistics:
        """In the units that the prior speaks of: whitened, if the fit is."""
        raw = GeneStatistics(self.design, *(self.each(block, pattern) for pattern in _SUFFICIENT))
        return raw.divided_by(block.get("statistics/whitening"))

    def equations(self, block: Mapping[str, Matrix]) -> GeneEquations:
        """In the units of the stored statistics."""
        assert self.gaps is not None
        pairs = zip(self.names, self.gaps.regressors, strict=True)
        studies = [equations_in(block, name, regressors) for name, regressors in pairs]
        return GeneEquations(self.design, len(next(iter(block.values()))), studies)

    def genes_at_a_time(self) -> int:
        assert self.gaps is not None
        return genes_at_a_time(self.gaps.regressors, self.gaps.scattered)

    def each(self, block: Mapping[str, Matrix], pattern: str) -> list[Matrix]:
        return [block[path] for path in self.paths(pattern)]


@dataclass(frozen=True)
class Model(StoredStatistics):
    """What every block of genes needs to know about the whole fit."""

    prior: Prior

    @classmethod
    def of_fit(cls, fit: xr.DataTree) -> "Model":
        names, keywords = fit.attrs["studies"], fit.attrs["settings"]
        settings = Settings(**{field.name: keywords[field.name] for field in fields(Settings)})
        nodes = [fit["estimates"].children[name] for name in names]
        scores = [node["shared_scores"].to_numpy() for node in nodes]
        design = Design(
            list(effective_sizes(fit).values()),
            [each.T @ each for each in scores],
            [node.sizes["specific_factor"] for node in nodes],
            settings.center,
            settings.reweights,
        )
        total = sum(map(np.trace, design.score_grams))
        if abs(total - design.samples * design.shared_rank) > 1e-3 * design.samples:
            raise BlastError("This fit has lost some of its samples. Use the fit as it was made.")
        gaps = GapDesign.of_fit(fit) if has_gaps(fit) else None
        return cls(names, settings, design, gaps, Prior(**fit.attrs["prior"]))


def by_path(paths: Sequence[str], slabs: Slabs) -> Iterator[tuple[slice, dict[str, Matrix]]]:
    for span, blocks in slabs:
        yield span, dict(zip(paths, blocks, strict=True))


def in_parts(block: Mapping[str, Matrix], genes: int) -> Iterator[tuple[slice, dict[str, Matrix]]]:
    """A block in parts of at most so many genes, each with its span within the block."""
    count = len(next(iter(block.values())))
    for start in range(0, count, genes):
        span = slice(start, min(start + genes, count))
        yield span, {path: values[span] for path, values in block.items()}
