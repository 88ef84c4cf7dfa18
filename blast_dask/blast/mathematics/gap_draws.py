"""Posterior draws for a block of genes with gaps. `draws.py` is the complete case.

Each gene has its own small matrices here, so work arrays are (gene, draw, factor).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.mathematics.draws import Calibration, Drawn
from blast_dask.blast.mathematics.gap_estimates import GapConditionals
from blast_dask.blast.mathematics.gap_posterior import GeneEquations, Regression, is_coupled
from blast_dask.blast.mathematics.gibbs import run_chain
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import GeneStreams
from blast_dask.statistics.observed import among_all


def draw_pooled_with_gaps(
    equations: GeneEquations,
    noise_scale: Array,
    prior: Prior,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """Independent draws from each gene's normal-inverse-gamma posterior."""
    posterior, dof = equations.posterior(prior), equations.noise_dof(prior, calibration.is_joint)
    chi_square = streams.chi_square_by_gene(dof, calibration.draws)
    noise = (dof * noise_scale / chi_square).astype(np.float32)
    yield None, "noise_variance", noise
    deviation, covariance = np.sqrt(noise.T), np.linalg.inv(posterior.precision)
    errors = _normal(covariance, calibration.shared_inflation * deviation, streams)
    deviations = [deviation] * len(posterior.parts)
    yield from _draw_loadings(posterior, errors, deviations, calibration, streams)


def draw_per_study_with_gaps(
    equations: GeneEquations,
    corrections: Sequence[Array] | None,
    prior: Prior,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """One Gibbs chain for each gene."""
    model = GapConditionals(equations, prior, corrections)
    shared, noise = run_chain(model, calibration, streams)
    shares = np.where(equations.sizes > 0, model.shares, np.nan).astype(np.float32)
    yield None, "noise_variance", np.einsum("sj,sdj->dj", shares, noise)
    for study, each in enumerate(equations.studies):
        drawn = among_all(noise[study][:, each.genes], each.genes, equations.genes, axis=1)
        yield study, "noise_variance", drawn
    errors = np.ascontiguousarray(shared.transpose(2, 0, 1))
    errors -= model.conjugate.shared[:, None].astype(np.float32)
    errors[equations.sizes == 0] = np.nan
    yield from _draw_loadings(model.conjugate, errors, np.sqrt(noise).mT, calibration, streams)


def _draw_loadings(
    posterior: Regression,
    errors: Array,
    deviations: Sequence[Array] | Array,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """Given how far the shared loadings are from their mean, draw the others and calibrate."""
    shared = np.add(errors.swapaxes(0, 1), posterior.shared.astype(np.float32), order="C")
    yield None, "shared_loadings", shared @ calibration.shared_root
    for study, part in enumerate(posterior.parts):
        genes = slice(None) if len(part.genes) == len(errors) else part.genes
        inflation = calibration.specific_inflations[study]
        own = streams.branch(study, part.genes)
        spread = _normal(part.inverse, inflation * deviations[study][genes], own)
        if is_coupled(part):
            coupling = part.coupling.mT * (inflation / calibration.shared_inflation)
            spread -= errors[genes] @ np.ascontiguousarray(coupling, np.float32)
        mean = posterior.specific[study].astype(np.float32)
        specific = np.add(spread.swapaxes(0, 1), mean, order="C")
        if calibration.leaks is not None:
            specific += (shared @ calibration.leaks[study].mT)[:, genes]
        specific = specific @ calibration.specific_roots[study]
        yield study, "specific_loadings", among_all(specific, part.genes, len(errors), axis=1)


def _normal(covariance: Array, deviation: Array, streams: GeneStreams) -> Array:
    """Draw with each gene's covariance, times a deviation for each gene and draw."""
    root = np.ascontiguousarray(np.linalg.cholesky(covariance).mT, np.float32)
    values = streams.normal_by_gene(deviation.shape[1], root.shape[1]) @ root
    values *= deviation[..., None]
    return values
