"""What a study's own values say of a pair of genes, and how far the model is from that.

All is on Fisher's scale. A pair's *model* correlation comes from the estimates, its *own* from the
study's regression on its scores, and the *observed* one adds the correlation of the residuals.
Each step from one to the next is a misfit plus sampling noise.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blast_dask.blast.mathematics.covariance_entries import inner
from blast_dask.blast.mathematics.shrinkage import Discrepancy, posterior
from blast_dask.blast.mathematics.sketch import SKETCH_LENGTH, sketch_variance, tail_terms
from blast_dask.linalg.dense import Array, squared_norms

_LARGEST_CORRELATION = 1 - 1e-6
# The overlap of two genes' gaps is counted in at most so many bytes of samples.
_OVERLAP_BYTES = 128
_FEWEST_SAMPLES = 4
_TINY = 1e-9
# The expected spread between studies counts as this many studies beside the one that is seen.
_SPREAD_DOF = 4
_PANEL_STUDIES = 16


def fisher(correlation: Array) -> Array:
    return np.asarray(np.arctanh(np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)))


class StudyGenes(NamedTuple):
    """This holds some genes in one study. Those that it lacks, or that are constant, are NaN.

    Attributes
    ----------
    variance, observed_variance
        The model's, and the samples'.
    shared, specific
        The model's loadings, for a variance of 1.
    own, residuals
        Rows whose inner products add up to the sample correlations.
    counts, present
        The values of each gene; and with gaps, rows of length 1 that mark where these are.
    """

    variance: Array
    observed_variance: Array
    shared: Array
    specific: Array
    own: Array
    residuals: Array
    kurtosis: Array
    counts: Array
    present: Array | None


class BeyondShared(NamedTuple):
    """This is one study's `step` from the `shared` part of some pairs to their observed values.

    Its `variance` counts the study's own factors as chance, and `specific` is their share.
    """

    step: Array
    variance: Array
    specific: Array
    shared: Array


@dataclass(frozen=True)
class StudyDesign:
    """This is what the genes of one study have in common.

    Attributes
    ----------
    samples, spent
        Their number, and the degrees of freedom that the mean and the covariates take.
    weight
        Its share of all studies' samples.
    tails
        The weights of `tail_terms`.
    """

    name: str
    samples: int
    spent: int
    weight: float
    has_gaps: bool
    tails: Array

    @property
    def paths(self) -> list[str]:
        """These are the variables that `genes` reads."""
        statistics = ["sum_squares", "sketch", "kurtosis"]
        statistics += ["value_count", "gap_bits"] if self.has_gaps else []
        return [
            "estimates/shared_loadings",
            *(f"estimates/{self.name}/{each}" for each in ("specific_loadings", "noise_variance")),
            *(f"statistics/{self.name}/{each}" for each in statistics),
        ]

    def genes(self, block: Mapping[str, Array]) -> StudyGenes:
        shared, specific, noise, squares, sketch, kurtosis, *gaps = map(
            block.__getitem__, self.paths
        )
        counts, present = np.full(len(squares), self.samples), None
        if self.has_gaps:
            (counts, bits), stride = gaps, 1 + self.samples // (8 * _OVERLAP_BYTES)
            real = np.packbits(np.ones(self.samples, bool))
            present = np.unpackbits((~bits & real)[:, ::stride], axis=1).astype(float)
            present /= np.sqrt(np.maximum(present.sum(axis=1, keepdims=True), 1))
        squares = np.where(squares > 0, squares, np.nan)
        variance = squared_norms(shared) + squared_norms(specific) + noise
        deviation = np.sqrt(np.where(variance > 0, variance, np.nan))[:, None]
        sketch = sketch * np.where(squares > 0, 1 / SKETCH_LENGTH, np.nan)[:, None]
        own, residuals = np.hsplit(sketch, [shared.shape[1] + specific.shape[1]])
        seen = squares / np.maximum(counts - self.spent, 1)
        shared, specific = shared / deviation, specific / deviation
        return StudyGenes(
            variance, seen, shared, specific, own, residuals, kurtosis, counts, present
        )

    def in_variances(self, genes: StudyGenes) -> Discrepancy:
        """Return the step from the model's variances to the samples', in logs."""
        noise = np.maximum(genes.kurtosis - 1, 1) / np.maximum(genes.counts - self.spent, 1)
        seen = np.log(genes.observed_variance / genes.variance)
        return Discrepancy(seen, noise, [np.ones(1), squared_norms(genes.shared)])


@dataclass(frozen=True)
class StudyPairs:
    """These are all combinations of two sets of genes, or if `paired` the first of each and so on.

    A pair that has under four samples in the study is NaN.
    """

    design: StudyDesign
    left: StudyGenes
    right: StudyGenes
    paired: bool = False

    def down(self, values: Array) -> Array:
        """Return a number for each gene on the left, shaped to go with those on the right."""
        return values if self.paired else values[:, None]

    @cached_property
    def shared(self) -> Array:
        return self._inner("shared")

    @cached_property
    def model(self) -> Array:
        return self.shared + self._inner("specific")

    @cached_property
    def own(self) -> Array:
        return self._inner("own") / self._overlap

    @cached_property
    def observed(self) -> Array:
        return np.asarray(np.clip(self.own + self._residual, -1, 1))

    @cached_property
    def tails(self) -> Array:
        """This is the factor by which heavy tails raise the sampling variance."""
        terms = tail_terms(self.down(self.left.kurtosis), self.right.kurtosis, self.observed)
        factor = 1 + sum(w * term for w, term in zip(self.design.tails, terms, strict=True))
        return np.asarray(np.nan_to_num(factor, nan=1))

    def sampling_variance(self, tails: Array) -> Array:
        """Return the variance of `observed` on Fisher's scale, given a factor like `tails`."""
        unexplained = np.maximum(self._unexplained, _TINY)
        apart = np.maximum(1 - self._residual**2 / unexplained, 0) ** 2 * unexplained
        of_sketch = self._sketch_variance * apart * _slope(self.observed)
        return tails / self._dof + of_sketch + self._gap_variance

    @property
    def in_factors(self) -> Discrepancy:
        """This is the step from the model's correlation to the study's own."""
        r, (x, y) = self.model, (1 - each for each in self._shares("specific"))
        u, v = (each - own for each, own in zip((x, y), self._shares("shared"), strict=True))
        c = self.shared
        # Only the shared loadings differ, which the model estimates from all studies.
        with_shared = x * y + c * c + r * (r * ((x * x + y * y) / 2 + c * c) - 2 * c * (x + y))
        pooled = with_shared - u * v - r * r * (u * u + v * v) / 2
        pooled += u * v * self.left.own.shape[1] / self._dof
        noise = np.maximum((1 - self.design.weight) * pooled * _slope(r), 0.05)
        a, b = self._shares("own")
        terms = [(1 - a) * (1 - b), a * (1 - b) + b * (1 - a), a * b, fisher(r) ** 2]
        noise = noise * self.tails / self._dof + self._gap_variance
        return Discrepancy(fisher(self.own) - fisher(r), noise, terms)

    @property
    def in_residuals(self) -> Discrepancy:
        """This is the step from the study's own correlation to the observed one."""
        own, unexplained = fisher(self.own), self._unexplained * _slope(self.own)
        free = np.maximum(self._dof + 2 - self.left.own.shape[1], 1)
        noise = unexplained * (np.minimum(self.tails, 2) / free + self._sketch_variance)
        return Discrepancy(fisher(self.observed) - own, noise + _TINY, [unexplained, own**2])

    def total_misfit(self, priors: Array) -> tuple[Array, Array]:
        """Return what is to be added to the model's correlation, and to its variance."""
        # This step's noise is independent of the model's error only where the model holds.
        first = posterior(self.in_factors, priors[0], wary=True)
        second = posterior(self.in_residuals, priors[1])
        return first[0] + second[0], first[1] + second[1]

    def beyond_shared(self) -> BeyondShared:
        specific = np.multiply(*self._shares("specific"))
        chance = specific / max(1, self.left.specific.shape[1]) * _slope(self.shared)
        step = fisher(self.observed) - fisher(self.shared)
        return BeyondShared(
            step, self.sampling_variance(self.tails) + chance, specific, self.shared
        )

    @cached_property
    def _residual(self) -> Array:
        return self._inner("residuals") / self._overlap

    @cached_property
    def _unexplained(self) -> Array:
        a, b = self._shares("own")
        return np.asarray(np.maximum(1 - a, 0) * np.maximum(1 - b, 0))

    @cached_property
    def _overlap(self) -> Array:
        """Gaps were filled with the mean, which shrinks a correlation by this factor."""
        if not self.design.has_gaps:
            return np.array(1 if self.design.samples >= _FEWEST_SAMPLES else np.nan)
        overlap = self._inner("present")
        return np.where(overlap * self._mean_count > _FEWEST_SAMPLES - 0.5, overlap, np.nan)

    @cached_property
    def _mean_count(self) -> Array:
        if not self.design.has_gaps:
            return np.array(self.design.samples)
        return np.asarray(np.sqrt(self.down(self.left.counts.astype(float)) * self.right.counts))

    @cached_property
    def _dof(self) -> Array:
        return np.asarray(np.maximum(self._overlap * self._mean_count - self.design.spent - 2, 1))

    @cached_property
    def _gap_variance(self) -> Array | float:
        """Each gene's variance comes from all its values, and not from those of the pair."""
        if not self.design.has_gaps:
            return 0.0
        both = self._overlap * self._mean_count
        ends = (self.down(self.left.counts), self.right.counts)
        excess = np.maximum(sum(1 / both - 1 / np.maximum(count, 1) for count in ends), 0)
        squared = np.minimum(self.observed**2, 0.95)
        return np.asarray(excess * self.tails * squared / 2 / (1 - squared) ** 2)

    @property
    def _sketch_variance(self) -> Array:
        return sketch_variance(self.design.samples, self.left.residuals.shape[1]) / self._overlap**2

    def _shares(self, field: str) -> tuple[Array, Array]:
        left, right = (squared_norms(getattr(genes, field)) for genes in (self.left, self.right))
        return self.down(left), right

    def _inner(self, field: str) -> Array:
        return inner(getattr(self.left, field), getattr(self.right, field), self.paired)


def panel_of(designs: Sequence[StudyDesign]) -> list[StudyDesign]:
    """Return the studies that speak for all: the largest, so that the work stays bounded."""
    return sorted(designs, key=lambda design: -design.samples)[:_PANEL_STUDIES]


def in_common(studies: Iterable[BeyondShared]) -> Discrepancy:
    """Return the step from the shared part to the mean of what the studies show.

    Its noise grows with the differences between the studies, as in a meta-analysis.
    """
    steps, variances, specific, shared = map(np.stack, zip(*studies, strict=True))
    is_seen = np.isfinite(steps + variances)
    weights, steps = np.where(is_seen, 1 / variances, 0), np.where(is_seen, steps, 0)
    total = np.where(is_seen.any(axis=0), weights.sum(axis=0), np.nan)
    mean = (weights * steps).sum(axis=0) / total
    squares = (weights * (steps - mean) ** 2).sum(axis=0)
    spread = (_SPREAD_DOF + squares) / (_SPREAD_DOF - 1 + is_seen.sum(axis=0))
    everywhere = np.where(is_seen, specific, 1).min(axis=0)
    shared = np.fmax.reduce(np.abs(shared))
    return Discrepancy(mean, spread / total, [np.ones(1), everywhere, everywhere**2, shared**2])


def _slope(correlation: Array) -> Array:
    """Return the factor that takes a correlation's variance to Fisher's scale."""
    return np.asarray(1 / np.maximum(1 - correlation**2, 1e-4) ** 2)
