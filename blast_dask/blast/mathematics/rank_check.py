"""Whether a sample of the studies follows the paper's model: a few factors, and then only noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh
from scipy.special import polygamma

from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.linalg.dense import Array, leading_eigenpairs, numerical_rank, squared_norms
from blast_dask.linalg.standardize import standardize
from blast_dask.statistics.jic import jic_curve, jic_sums

# The paper's designs leave about 1.0, and real studies 1.4 or more.
_MOST_LEFTOVER = 1.1
# In a small study, weak factors pass for noise. Then the singular values have no such gap.
_LEAST_GAP, _FEWEST_SAMPLES = 1.25, 20
# Noise is alike in all studies if its logarithm varies little more than sampling explains.
_SAMPLING_ALLOWANCE, _NEGLIGIBLE_SPREAD = 1.25, 0.01
# Small studies underrate their own noise, and predict better under a prior that is a little high.
_PRIOR_OVER_NOISE = 2
_ROUNDING_ERROR, _LEAST_NOISE_SHARE = 1e-14, 1e-6


@dataclass(frozen=True)
class StudyCheck:
    """What JIC's factors leave of one study.

    Attributes
    ----------
    rank, dof
        JIC's rank, and the degrees of freedom of the residuals.
    leftover
        The largest singular value of the standardised residuals, over that of pure noise.
    is_clear
        Whether JIC has a true minimum, and its weakest factor stands clear of the rest.
    noise, variance
        Each gene's variance after and before the factors are taken out.
    """

    rank: int
    dof: int
    leftover: float
    is_clear: bool
    noise: Array
    variance: Array


def check_study(rule: RankRule, scale: bool, study: int, sample: Array) -> StudyCheck:
    """Take JIC's factors out of the sample of one study. `rule` has the shapes of the samples."""
    values = np.array(sample, float)
    squares = standardize(values, rule.center, scale).sum_squares
    limit, wider = 0, rule.first_limit(study)
    while wider > limit:
        limit = wider
        left, rows = _leading_factors(values, limit + 1)
        curve = jic_curve(jic_sums(squares, rows[:limit]), len(values))
        wider = rule.wider(study, limit, curve)
    rank, free = min(rule.total(study, limit, curve), len(rows)), len(values) - rule.center
    residuals, dof = values - left[:, :rank] @ rows[:rank], max(1, free - rank)
    residuals[:, squared_norms(residuals.T) < _ROUNDING_ERROR * squares] = 0
    lengths = np.append(np.sqrt(squared_norms(rows)), 0)
    leftover = _leftover(residuals, dof, rank)
    has_gap = rank > 0 and lengths[rank - 1] >= _LEAST_GAP * lengths[rank]
    if rank > 0 and not has_gap and leftover <= _MOST_LEFTOVER:
        # A few noisy genes can fill the gap, which then shows once the genes are standardised.
        with_weakest = residuals + np.outer(left[:, rank - 1], rows[rank - 1])
        has_gap = _leftover(with_weakest, dof + 1, rank - 1) >= _LEAST_GAP * max(1, leftover)
    is_clear = has_gap and rank < rule.ceiling(study)
    variance = squares / max(1, free)
    noise = np.maximum(squared_norms(residuals.T) / dof, _LEAST_NOISE_SHARE * variance)
    return StudyCheck(rank, dof, leftover, is_clear, noise if rank < free else variance, variance)


def follows_model(checks: Sequence[StudyCheck], sizes: Sequence[int]) -> bool:
    """Whether JIC's factors leave only noise, and all studies are large enough to show that."""
    if min(sizes) < _FEWEST_SAMPLES:
        return False
    return all(check.is_clear and check.leftover <= _MOST_LEFTOVER for check in checks)


def has_common_noise(checks: Sequence[StudyCheck]) -> bool:
    """Whether each gene has the same noise variance in all studies."""
    noise = np.array([check.noise for check in checks])
    logs = np.log(noise[:, (noise > 0).all(axis=0)])
    if len(checks) == 1 or logs.size == 0:
        return True
    # The logarithm of a chi-square has this variance.
    expected = polygamma(1, [check.dof / 2 for check in checks]).mean()
    found = logs.var(axis=0, ddof=1).mean()
    return bool(found <= _SAMPLING_ALLOWANCE * expected + _NEGLIGIBLE_SPREAD)


def noise_prior(checks: Sequence[StudyCheck], scale: bool) -> float:
    """The scale of the prior on noise variances, which follows the units of the data."""
    weights = [check.dof for check in checks]
    noise = np.average([check.noise for check in checks], 0, weights)
    variance = np.average([check.variance for check in checks], 0, weights)
    noise, variance = noise[variance > 0], variance[variance > 0]
    if not noise.size:
        return 1.0
    return _PRIOR_OVER_NOISE * float(np.median(noise / variance if scale else noise))


def _leading_factors(values: Array, count: int) -> tuple[Array, Array]:
    """The leading left singular vectors, and the data's projections on them."""
    is_wide = len(values) <= values.shape[1]
    squares, vectors = leading_eigenpairs(
        values @ values.T if is_wide else values.T @ values, count
    )
    rank = numerical_rank(squares)
    left = vectors[:, :rank] if is_wide else values @ vectors[:, :rank] / np.sqrt(squares[:rank])
    return left, left.T @ values


def _leftover(residuals: Array, dof: int, rank: int) -> float:
    lengths = np.sqrt(squared_norms(residuals.T))
    unit = (residuals[:, lengths > 0] / lengths[lengths > 0]).astype(np.float32)
    genes = unit.shape[1]
    if genes <= rank:
        return 0.0
    gram = unit @ unit.T if len(unit) <= genes else unit.T @ unit
    largest = np.sqrt(eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2, driver="evx")[-1])
    # Noise of the same total size would fill dof × (genes − rank) dimensions evenly.
    of_noise = (np.sqrt(dof) + np.sqrt(genes - rank)) * np.sqrt(genes / (dof * (genes - rank)))
    return float(largest / of_noise)
