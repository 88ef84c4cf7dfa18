"""Entries of a covariance or correlation matrix that allow for misfit, and their intervals.

The model's estimate is moved by the posterior mean of the misfit, and its interval is widened by
the misfit's posterior variance. The functions take what those of `covariance_entries` take.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from blast_dask.blast.mathematics import covariance_entries as model
from blast_dask.blast.mathematics.covariance_entries import GeneParameters, Question
from blast_dask.blast.mathematics.misfit import StudyDesign, StudyPairs, fisher, in_common
from blast_dask.blast.mathematics.shrinkage import posterior
from blast_dask.linalg.dense import Array, squared_norms

_TEMPORARIES = 8


class Moved(NamedTuple):
    """These are entries, and the variance and the factor that widen the model's intervals.

    The variance of a correlation is on Fisher's scale. `centre` is the middle of the interval.
    """

    estimate: Array
    centre: Array
    variance: Array
    tails: Array

    def or_else(self, plain: Array) -> "Moved":
        """Keep the model's entries for a gene that no study of the panel has."""
        estimate, centre = (np.where(np.isnan(each), plain, each) for each in self[:2])
        return Moved(estimate, centre, np.nan_to_num(self.variance), self.tails)


@dataclass(frozen=True)
class MisfitEntries:
    """This works out the entries of one part.

    Attributes
    ----------
    study, priors
        The study of a specific or total part, and its priors.
    panel, shared_prior
        The studies that speak for all, which a total part does without, and their prior.
    """

    question: Question
    study: StudyDesign | None
    priors: Array | None
    panel: Sequence[StudyDesign]
    shared_prior: Array

    @property
    def designs(self) -> list[StudyDesign]:
        return [*self.panel, self.study] if self.study else list(self.panel)

    def estimates(self, left: GeneParameters, right: GeneParameters, paired: bool = False) -> Array:
        return model.by_tile(self._estimates, _TEMPORARIES, left, right, paired)[0]

    def bounds(self, left: GeneParameters, right: GeneParameters, paired: bool = False) -> Array:
        """Return the lower and the upper ends of the intervals, stacked."""
        return model.by_tile(self._bounds, _TEMPORARIES, left, right, paired)

    def observed(self, left: GeneParameters, right: GeneParameters) -> Array:
        """Return the entries that the study's samples show."""
        return model.by_tile(self._observed, _TEMPORARIES, left, right, False)[0]

    def furthest(self, left: GeneParameters, right: GeneParameters) -> Array:
        """Return roughly the absolute correlations if all misfit were taken, at little cost."""
        (rows, weights, a), (columns, others, b) = map(self._screened, (left, right))
        seen = np.abs(rows @ columns.T) / np.maximum(weights @ others.T, 1e-6)
        x, y = (model.estimate_root(self.question, genes).astype("f4") for genes in (left, right))
        plain, spread = np.abs(x @ y.T), np.outer(a, b)
        spread += np.maximum(seen - plain * spread, 0)
        return np.asarray(np.fmax(plain, seen / np.minimum(spread, 1)))

    def _screened(self, genes: GeneParameters) -> tuple[Array, Array, Array]:
        """Return weighted sketches, the studies' weights, and the part's share of the deviation."""
        studies = [(design.samples, design.genes(genes.studies)) for design in self.designs]
        weights, roots = [], []
        for size, own in studies:
            chance = squared_norms(own.specific) ** 2 / max(1, own.specific.shape[1])
            weights.append(np.isfinite(own.observed_variance) / np.sqrt(1 / size + chance))
            factors = weights[-1] * np.sqrt(size / np.maximum(own.counts, 1))
            roots.append(np.hstack([own.own, own.residuals]) * factors[:, None])
        whole = _mean_of_known([own.variance for _, own in studies])
        share = np.sqrt(model.part_variance(self.question, genes) / whole)
        found = np.hstack(roots, dtype="f4"), np.stack(weights, 1, dtype="f4"), share.astype("f4")
        return np.nan_to_num(found[0]), np.nan_to_num(found[1]), found[2]

    def _estimates(self, left: GeneParameters, right: GeneParameters, paired: bool) -> Array:
        return self._moved(left, right, paired).estimate[None]

    def _bounds(self, left: GeneParameters, right: GeneParameters, paired: bool) -> Array:
        question, same = self.question, model.diagonal(left, right, paired)
        ends, moved = model.bounds(question, left, right, paired), self._moved(left, right, paired)
        lower, upper, centre = (*ends, moved.centre)
        if question.correlation:
            lower, upper, centre = map(fisher, (lower, upper, centre))
        reach = moved.tails * ((upper - lower) / 2) ** 2
        reach = np.sqrt(reach + ndtri((1 + question.level) / 2) ** 2 * moved.variance)
        lower, upper = centre - reach, centre + reach
        if question.correlation:
            lower, upper = np.tanh(lower), np.tanh(upper)
        if question.correlation or question.part != "total":
            lower[same], upper[same] = ends[0][same], ends[1][same]
        lower[same] = np.maximum(lower[same], 0)
        return np.stack([np.minimum(lower, moved.estimate), np.maximum(upper, moved.estimate)])

    def _observed(self, left: GeneParameters, right: GeneParameters, paired: bool) -> Array:
        assert self.study is not None
        pairs = _pairs(self.study, left, right, paired)
        values = _with_unit_diagonal(pairs.observed, left, right)
        if not self.question.correlation:
            values *= np.sqrt(np.outer(pairs.left.observed_variance, pairs.right.observed_variance))
        return values[None]

    def _moved(self, left: GeneParameters, right: GeneParameters, paired: bool) -> Moved:
        question, same = self.question, model.diagonal(left, right, paired)
        panel = [_pairs(design, left, right, paired) for design in self.panel]
        if self.study is None:
            moved, units = self._shared(panel, left, right)
        else:
            pairs = _pairs(self.study, left, right, paired)
            moved = self._specific(pairs, panel) if panel else self._total(pairs)
            units = [pairs.down(pairs.left.variance), pairs.right.variance]
            if not panel:
                if not question.correlation:
                    return self._total_covariances(pairs, moved, same)
                moved.estimate[same] = np.where(np.isnan(pairs.model[same]), np.nan, 1)
                return moved
        plain = model.estimates(question, left, right, paired)
        moved = self._in_own_units(moved, plain, units, left, right, paired)
        moved.estimate[same] = plain[same]
        return moved

    def _total(self, pairs: StudyPairs) -> Moved:
        """Return the total correlations."""
        assert self.priors is not None
        shift, variance = pairs.total_misfit(self.priors)
        estimate = np.tanh(fisher(pairs.model) + shift)
        return Moved(estimate, estimate, variance, pairs.tails)

    def _total_covariances(self, pairs: StudyPairs, moved: Moved, same: tuple[Array, ...]) -> Moved:
        """The genes' variances have a misfit of their own."""
        assert self.priors is not None
        (a, a_error), (b, b_error) = (
            posterior(pairs.design.in_variances(genes), self.priors[2])
            for genes in (pairs.left, pairs.right)
        )
        unit = pairs.down(pairs.left.variance * np.exp(a)) * pairs.right.variance * np.exp(b)
        r, errors = moved.estimate, (pairs.down(a_error) + b_error) / 4
        r[same], errors[same] = 1, 2 * errors[same]
        variance = unit * ((1 - r * r) ** 2 * moved.variance + r * r * errors)
        return Moved(r * np.sqrt(unit), r * np.sqrt(unit), variance, moved.tails)

    def _shared(
        self, panel: Sequence[StudyPairs], left: GeneParameters, right: GeneParameters
    ) -> tuple[Moved, list[Array]]:
        """Return the shared covariances as shares of the genes' variances, and those variances."""
        shift, variance = self._shared_misfit(panel)
        first = panel[0]
        units = [first.down(_mean_of_known([each.left.variance for each in panel]))]
        units.append(_mean_of_known([each.right.variance for each in panel]))
        plain = model.inner(left.shared, right.shared, first.paired) / np.sqrt(units[0] * units[1])
        estimate = np.tanh(fisher(plain) + shift)
        tails = np.mean([each.tails for each in panel], axis=0)
        return Moved(estimate, estimate, variance * (1 - estimate**2) ** 2, tails), units

    def _shared_misfit(self, panel: Sequence[StudyPairs]) -> tuple[Array, Array]:
        return posterior(in_common(map(StudyPairs.beyond_shared, panel)), self.shared_prior)

    def _specific(self, pairs: StudyPairs, panel: Sequence[StudyPairs]) -> Moved:
        """Return the total less the shared part, as shares of the genes' variances.

        Misfit can take away from what the study's own factors say, but adds only to the interval.
        So there is no specific edge in a study that was found to need no such factor.
        """
        total, plain = self._total(pairs), pairs.model - pairs.shared
        shift, variance = self._shared_misfit(panel)
        shared = np.tanh(fisher(pairs.shared) + shift)
        centre = total.estimate - shared
        variance = variance * (1 - shared**2) ** 2 + total.variance * (1 - total.estimate**2) ** 2
        estimate = np.clip(centre, np.minimum(plain, 0), np.maximum(plain, 0))
        return Moved(estimate, centre, variance, pairs.tails)

    def _in_own_units(
        self,
        moved: Moved,
        plain: Array,
        units: Sequence[Array],
        left: GeneParameters,
        right: GeneParameters,
        paired: bool,
    ) -> Moved:
        """Turn shares of the genes' whole variances into the entries of a part."""
        unit = np.sqrt(units[0] * units[1])
        if not self.question.correlation:
            scaled = moved.estimate * unit, moved.centre * unit, moved.variance * unit**2
            return Moved(*scaled, moved.tails).or_else(plain)
        a, b = (model.part_variance(self.question, genes) for genes in (left, right))
        a, b = (a if paired else a[:, None]) / units[0], b / units[1]

        def spread(share: Array) -> Array:
            # Covariance that moves into a part takes as much variance with it.
            gained = np.maximum(np.abs(share) - np.abs(plain) * np.sqrt(a * b), 0)
            x, y = (np.minimum(each + gained, np.maximum(each, 1)) for each in (a, b))
            return np.asarray(np.sqrt(x * y))

        estimate = np.clip(moved.estimate / spread(moved.estimate), -1, 1)
        centre = np.clip(moved.centre / (divisor := spread(moved.centre)), -1, 1)
        variance = moved.variance / (divisor * np.maximum(1 - centre**2, 0.01)) ** 2
        return Moved(estimate, centre, variance, moved.tails).or_else(plain)


@dataclass(frozen=True)
class Differences:
    """This compares the correlations that the samples of two studies show."""

    study: StudyDesign
    versus: StudyDesign
    level: float
    VARIABLES = ("estimate", "observed", "observed_versus", "lower", "upper", "p_value")

    def all_variables(self, left: GeneParameters, right: GeneParameters) -> Array:
        return model.by_tile(self._of_tile, _TEMPORARIES, left, right, False)

    def _of_tile(self, left: GeneParameters, right: GeneParameters, paired: bool) -> Array:
        both = [_pairs(design, left, right, paired) for design in (self.study, self.versus)]
        r = np.stack([_with_unit_diagonal(each.observed, left, right) for each in both])
        # A study that happens to lack outliers shows lighter tails than its population has.
        usual = (both[0].tails + both[1].tails) / 2
        variances = np.stack(
            [each.sampling_variance(np.maximum(each.tails, usual)) for each in both]
        )
        z = fisher(r)
        reach = ndtri((1 + self.level) / 2) * np.sqrt(variances)
        below, above = r - np.tanh(z - reach), np.tanh(z + reach) - r
        # Each end of a difference comes from one end of each study's own interval.
        lower, upper = -np.hypot(below[0], above[1]), np.hypot(above[0], below[1])
        p_value = 2 * ndtr(-np.abs(z[0] - z[1]) / np.sqrt(variances.sum(axis=0)))
        same, difference = model.diagonal(left, right, paired), r[0] - r[1]
        lower[same], upper[same], p_value[same] = 0, 0, np.nan
        return np.stack([difference, *r, difference + lower, difference + upper, p_value])


def _pairs(
    design: StudyDesign, left: GeneParameters, right: GeneParameters, paired: bool
) -> StudyPairs:
    return StudyPairs(design, design.genes(left.studies), design.genes(right.studies), paired)


def _with_unit_diagonal(values: Array, left: GeneParameters, right: GeneParameters) -> Array:
    same, values = model.diagonal(left, right, False), values.copy()
    values[same] = np.where(np.isnan(values[same]), np.nan, 1)
    return values


def _mean_of_known(rows: Sequence[Array]) -> Array:
    counts = np.isfinite(rows).sum(axis=0)
    return np.asarray(np.nansum(rows, axis=0) / np.where(counts > 0, counts, np.nan))
