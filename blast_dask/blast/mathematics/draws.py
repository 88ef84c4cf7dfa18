"""Posterior draws for a block of genes, under pooled noise, and their calibration.

Work arrays are (draw, factor, gene), so that NumPy's inner loops are long. The calibrating
matrix product also turns them into the stored (draw, gene, factor).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blast_dask.blast.mathematics.conjugate import Design, Estimates, Prior, noise_dof
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import GeneStreams, Purpose, generator

# The study (None for all), the variable's name, and its draws.
Drawn: TypeAlias = tuple[int | None, str, Array]


@dataclass(frozen=True)
class Calibration:
    """What widens the conjugate draws: inflation factors, or matrices that all genes share.

    Attributes
    ----------
    shared_inflation, specific_inflations
        ρ and ρ_s.
    shared_root, specific_roots
        W^(-1/2) for each draw; the identity unless the calibration is joint.
    leaks
        Z_s'/√n_s for each draw, which mixes shared into specific loadings; None unless joint.
    """

    draws: int
    shared_inflation: float
    specific_inflations: Sequence[float]
    shared_root: Array
    specific_roots: Sequence[Array]
    leaks: Sequence[Array] | None

    @classmethod
    def inflating(
        cls, design: Design, draws: int, shared: float, specific: Sequence[float]
    ) -> "Calibration":
        ranks = [design.shared_rank, *design.specific_ranks]
        identities = [np.eye(rank, dtype=np.float32) for rank in ranks]
        return cls(draws, shared, specific, identities[0], identities[1:], None)

    @classmethod
    def joint(cls, design: Design, draws: int, seed: int) -> "Calibration":
        random = generator(seed, Purpose.JOINT)
        shared_root = _inverse_wishart_root(random, draws, design.shared_rank, design.samples)
        roots, leaks = [], []
        for size, rank in zip(design.sizes, design.specific_ranks, strict=True):
            roots.append(_inverse_wishart_root(random, draws, rank, size))
            leak = random.standard_normal((draws, rank, design.shared_rank)) / np.sqrt(size)
            leaks.append(leak.astype(np.float32))
        return cls(draws, 1.0, [1.0] * len(roots), shared_root, roots, leaks)

    @property
    def is_joint(self) -> bool:
        return self.leaks is not None


def draw_pooled(
    estimates: Estimates,
    design: Design,
    prior: Prior,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """Independent draws from the normal-inverse-gamma posterior, one variable at a time."""
    dof = noise_dof(design, prior, calibration.is_joint)
    noise = dof * estimates.noise[0] / streams.chi_square(dof, calibration.draws)
    yield None, "noise_variance", noise.astype(np.float32)
    deviation = np.sqrt(noise).astype(np.float32)
    width = calibration.shared_inflation / (design.samples + prior.shared_precision) ** 0.5
    shared = streams.normal_around(estimates.shared, width * deviation)
    deviations = [deviation] * len(design.sizes)
    yield from draw_loadings(
        shared, estimates.specific, deviations, design, prior, calibration, streams
    )


def draw_loadings(
    shared: Array,
    specific_means: Sequence[Array],
    deviations: Sequence[Array],
    design: Design,
    prior: Prior,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """Given the shared loadings and each study's noise, draw the specific ones and calibrate."""
    yield None, "shared_loadings", _calibrated(shared, calibration.shared_root)
    for study, size in enumerate(design.sizes):
        precision = size + prior.specific_precisions[study]
        width = calibration.specific_inflations[study] / precision**0.5
        leaked = None if calibration.leaks is None else calibration.leaks[study] @ shared
        specific = streams.normal_around(specific_means[study], width * deviations[study], leaked)
        yield study, "specific_loadings", _calibrated(specific, calibration.specific_roots[study])


def _calibrated(values: Array, root: Array) -> Array:
    """``values.mT @ root``. With both factors transposed, BLAS is up to three times as fast."""
    return np.asarray(values.mT @ np.ascontiguousarray(root.mT).mT)


def _inverse_wishart_root(random: np.random.Generator, draws: int, rank: int, dof: int) -> Array:
    """W^(-1/2) for W ~ Wishart(dof, I/dof), by Bartlett's decomposition."""
    factor = np.tril(random.standard_normal((draws, rank, rank)), -1)
    diagonal = np.arange(rank)
    factor[:, diagonal, diagonal] = np.sqrt(random.chisquare(dof - diagonal, (draws, rank)))
    values, vectors = np.linalg.eigh(factor @ factor.mT / dof)
    return ((vectors / np.sqrt(values)[:, None, :]) @ vectors.mT).astype(np.float32)
