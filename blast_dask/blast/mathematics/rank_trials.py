"""The fit at any ranks to the training samples of one fold, and how it does on the held-out ones.

Shared factors are sought within the leading principal axes of all studies together. A trial then
needs only small eigenproblems, whose number is linear in the studies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blast_dask.blast.mathematics.conjugate import Design, GeneStatistics, pooled_estimates
from blast_dask.blast.mathematics.likelihood import Evidence
from blast_dask.linalg.dense import Array, leading_eigenpairs, numerical_rank, squared_norms
from blast_dask.linalg.standardize import standardize
from blast_dask.linalg.sums import sum_of

# Scores leave the leading subspaces a little, so more of them is kept than any rank needs.
_SPARE_DIRECTIONS = 60
_POWER_STEPS = 2
# A study's residual variances are shrunk to those of all studies, which count as so many samples.
_POOLED_SAMPLES = 4


class Candidate(NamedTuple):
    """A shared rank, and a specific rank for each study."""

    shared: int
    specific: tuple[int, ...]


class SpecificEvidence(NamedTuple):
    """What held-out samples say of one study's leading directions beside the shared axes.

    Attributes
    ----------
    own, others
        The squared scores of its own and of the other studies' samples, in units of their noise.
    gains
        For each direction, the log-likelihood that its own samples gain if it becomes a factor.
    """

    own: Array
    others: Array
    gains: Array


class TrainedStudy:
    """A study's training samples as orthogonal rows, and its held-out ones in the same units."""

    def __init__(self, sample: Array, is_held: Array, center: bool, scale: bool) -> None:
        training = sample[~is_held]
        mean, deviation, self.sum_squares = standardize(training, center, scale)
        self.size = len(training)
        # The error of the training mean adds to the variance of held-out samples.
        deviation = deviation * math.sqrt(1 + center / self.size)
        self.held = (sample[is_held] - mean) / deviation
        self.jacobian = 2 * np.log(deviation).sum()
        is_wide = self.size <= training.shape[1]
        gram = training @ training.T if is_wide else training.T @ training
        values, vectors = leading_eigenpairs(gram, len(gram))
        rank = numerical_rank(values)
        self.values, vectors = values[:rank], vectors[:, :rank]
        self.rows = vectors.T @ training if is_wide else (vectors * np.sqrt(self.values)).T


class Fold:
    """One division of the studies into training and held-out samples."""

    def __init__(
        self,
        studies: Sequence[TrainedStudy],
        weights: Sequence[float],
        center: bool,
        most: int,
        random: np.random.Generator,
    ) -> None:
        self.studies, self._weights, self._center = studies, weights, center
        self._depth = most + _SPARE_DIRECTIONS
        self._basis = _principal_axes([study.rows for study in studies], self._depth, random)
        self._along = [study.rows @ self._basis for study in studies]
        self._gram = sum_of(each.T @ each for each in self._along)
        self.rank = numerical_rank(leading_eigenpairs(self._gram, most + 1)[0])

    def mean_projector(self, totals: Sequence[int], count: int) -> tuple[Array, Array]:
        """Its leading eigenvalues and axes, if each study has this total rank."""
        parts = zip(self.studies, self._along, self._weights, totals, strict=True)
        directions = np.vstack(
            [along[:k] * np.sqrt(w / study.values[:k, None]) for study, along, w, k in parts]
        )
        return leading_eigenpairs(directions.T @ directions, count)

    def specific_evidence(
        self, shared: int, totals: Sequence[int], counts: Sequence[int]
    ) -> list[SpecificEvidence]:
        """Score all held-out samples on so many directions of each study."""
        axes = self.mean_projector(totals, shared)[1]
        over_genes = self._basis @ axes
        rests = [
            study.rows - along @ axes @ over_genes.T
            for study, along in zip(self.studies, self._along, strict=True)
        ]
        squares = [squared_norms(rest.T) for rest in rests]
        pooled = sum(squares) / sum(study.size for study in self.studies)
        deviations, held = [], []
        for study, own in zip(self.studies, squares, strict=True):
            variance = (own + _POOLED_SAMPLES * pooled) / (study.size + _POOLED_SAMPLES)
            deviations.append(np.sqrt(np.where(variance > 0, variance, np.inf)))
            held.append((study.held - study.held @ over_genes @ over_genes.T) / deviations[-1])
        owners = np.repeat(np.arange(len(held)), list(map(len, held)))
        all_held, found = np.vstack(held), []
        for index, (study, count) in enumerate(zip(self.studies, counts, strict=True)):
            loadings = rests[index].T @ self._specific_scores(index, axes, count)
            directions, triangle = np.linalg.qr(loadings / deviations[index][:, None])
            scores = np.zeros((len(all_held), count))
            scores[:, : len(triangle)] = (all_held @ directions) ** 2
            variances = np.ones(count)
            variances[: len(triangle)] = np.maximum(np.diag(triangle) ** 2 / study.size, 1)
            own = scores[owners == index]
            gains = (own * (1 - 1 / variances) - np.log(variances)).sum(axis=0) / 2
            found.append(SpecificEvidence(own, scores[owners != index], gains))
        return found

    def log_likelihood(
        self, candidate: Candidate, per_study: bool, prior_dof: float, prior_variance: float
    ) -> float:
        """The sum over held-out samples, in the units of the data."""
        statistics = self._statistics(candidate)
        totals = statistics.totals(False)
        prior = totals.prior(statistics.design, prior_dof, prior_variance)
        estimates = pooled_estimates(statistics, prior, totals, joint=True)
        own_totals, total = statistics.totals(True) if per_study else None, 0.0
        for index, (study, own) in enumerate(zip(self.studies, estimates.specific, strict=True)):
            noise = estimates.noise[0]
            if own_totals is not None:
                squares = study.size * statistics.corrected_variance(own_totals, index)
                share = candidate.shared * study.size / statistics.design.samples
                dof = prior_dof + max(1, study.size - own.shape[1] - share - self._center)
                noise = (prior_dof * prior_variance + squares) / dof
            evidence = Evidence.of(study.held, np.hstack([estimates.shared, own]), noise)
            total += (evidence.conditional().log_likelihood - study.jacobian / 2).sum()
        return float(total)

    def _specific_scores(self, study: int, axes: Array, rank: int) -> Array:
        """Find a study's leading scores beside the axes, as coordinates on its rows."""
        values = self.studies[study].values
        on_axes = self._along[study][: self._depth] @ axes
        leading = leading_eigenpairs(np.diag(values[: self._depth]) - on_axes @ on_axes.T, rank)[1]
        return np.pad(leading, ((0, len(values) - len(leading)), (0, 0)))

    def _statistics(self, candidate: Candidate) -> GeneStatistics:
        """The steps of `find_factors`, and then the scores' products with each gene."""
        shared, ranks = candidate
        axes = self.mean_projector([shared + rank for rank in ranks], shared)[1]
        own = [self._specific_scores(study, axes, rank) for study, rank in enumerate(ranks)]
        taken = np.vstack([u.T @ along for u, along in zip(own, self._along, strict=True)])
        squares, rotation = leading_eigenpairs(self._gram - taken.T @ taken, shared)
        rank, sizes = numerical_rank(squares), [study.size for study in self.studies]
        rotation = rotation[:, :rank] * np.sqrt(sum(sizes) / squares[:rank])
        common = [along @ rotation for along in self._along]
        common = [each - u @ (u.T @ each) for each, u in zip(common, own, strict=True)]
        design = Design(sizes, [m.T @ m for m in common], [u.shape[1] for u in own], self._center)
        return GeneStatistics(
            design,
            [study.sum_squares for study in self.studies],
            [study.rows.T @ m for study, m in zip(self.studies, common, strict=True)],
            [s.rows.T @ u * math.sqrt(s.size) for s, u in zip(self.studies, own, strict=True)],
        )


def _principal_axes(studies: Sequence[Array], count: int, random: np.random.Generator) -> Array:
    """Orthonormal columns over genes that nearly span the leading axes of the stacked studies."""
    leading = np.vstack([rows[:count] for rows in studies])
    # The stack's strongest rows are a far better start than random ones, which make up the rest.
    order = np.argsort(-squared_norms(leading), kind="stable")
    start = leading[order[:count]]
    weaker = leading[order[count:]]
    basis = (start + random.normal(size=(len(start), len(weaker))) @ weaker / count).T
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(basis)[0]
        basis = sum_of(rows.T @ (rows @ basis) for rows in studies)
    return np.linalg.qr(basis)[0]
