"""The scores of new samples, on the scale of the training studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import check_workers
from blast_dask.engine.graphs.workers import current_client
from blast_dask.engine.sweeps.slab_sizes import choose_layout
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.linalg.standardize import NotFinite
from blast_dask.linalg.sums import sum_of
from blast_dask.sizes import SIZES
from blast_dask.store.results import study_nodes
from blast_dask.store.scored_samples import loaded
from blast_dask.studies.gathering import Studies
from blast_dask.studies.new_data import ObservedMoments, far_warning, match_genes
from blast_dask.studies.study import Study

OWN = "own"
# Under this share of a program's squared loadings, its score has over twice the error variance.
_LEAST_COVERAGE = 0.5
_FEWEST_FOR_OWN = 10
# In a gene's standard deviations: the most that a reference may be off, and by how much one study
# must be nearer than all together.
_FARTHEST, _CLEARLY_NEARER = 0.6, 0.25
# Cohorts on one platform differ in their spread by up to this log ratio.
_USUAL_LOG_RATIO = 0.2


@dataclass(frozen=True)
class _Scale:
    """Each column is centred and scaled by these. One that does not serve has a NaN centre."""

    center: Array
    scale: Array


def new_scores(
    programs: xr.DataTree, members: Sequence[Study], reference: str | None, executor: Executor
) -> tuple[list[Array], list[str]]:
    """Return the scores and the reference of each study. The studies have the same columns."""
    positions = match_genes(programs, members[0])
    loadings, noise = (loaded(programs[name].variable) for name in ("loadings", "noise_variance"))
    # A gene serves only if its loading on every program is known.
    serves = np.isfinite(loadings).all(axis=1) & (noise > 0)
    deviations = np.sqrt(np.where(serves, noise, 1))
    whitened = np.where(serves[:, None], loadings, 0) / deviations[:, None]
    own = whitened[positions] * (positions >= 0)[:, None]
    genes = programs["gene"].to_numpy() if members[0].genes is None else members[0].genes
    studies = Studies([replace(m, scattered=False) for m in members], genes)
    check_workers(studies.locations(), None, executor)
    layout = choose_layout(studies, SIZES.slab_budgets[2], current_client() is not None, wide=False)
    references = _training_scales(programs, positions)
    if reference not in (None, OWN, *study_nodes(programs)):
        raise BlastError(
            f"reference={reference!r} is no study of these programs. Give one of "
            f"{some_of(study_nodes(programs), 6)}, or 'own' to centre the samples on themselves."
        )
    if reference is None and programs.attrs.get("studies_settings", {}).get("rank_normal"):
        reference = OWN
    variances = (noise + squared_norms(np.nan_to_num(loadings)))[positions]
    with open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        sums, scales, chosen = sweeper.total("Means", _moments), [], []
        for study, member in enumerate(members):
            found = ObservedMoments(*sums[study])
            name = reference or _fitting_reference(member, found, references, variances)
            if name == OWN:
                used = _own_scale(member, found, programs.attrs["settings"]["scale"])
            else:
                used = references[name]
            if reference not in (None, OWN):
                spreads, remedy = variances * used.scale**2, "Leave reference out."
                for message in far_warning(member.name, found, used.center, spreads, remedy):
                    warn(message)
            seen = found.counts / len(member.obs) * np.isfinite(used.center)
            _warn_if_uncovered(member.name, seen @ own**2, squared_norms(whitened.T), programs)
            scales.append(used)
            chosen.append(name or "all")
        pieces = sweeper.total("Scores", partial(_scores, own, deviations[positions], scales))
    gains = programs["score_gain"].to_numpy()
    return [
        np.vstack([pieces[key] for key in sorted(pieces) if key[0] == study]) / gains
        for study in range(len(members))
    ], chosen


def _training_scales(programs: xr.DataTree, positions: Array) -> dict[str | None, _Scale]:
    """Return each training study's scale, and under None their mean, weighted by their samples."""
    scales: dict[str | None, _Scale] = {}
    sums = np.zeros((3, len(positions)))
    for name, node in study_nodes(programs).items():
        center, scale = (loaded(node.variables[each])[positions] for each in ("center", "scale"))
        scales[name] = _Scale(center := np.where(positions >= 0, center, np.nan), scale)
        sums += node.sizes["obs"] * np.nan_to_num([center * 0 + 1, center, scale**2])
    center, squares = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    return {None: _Scale(center, np.sqrt(squares))} | scales


def _fitting_reference(
    member: Study, found: ObservedMoments, references: dict[str | None, _Scale], variances: Array
) -> str | None:
    """Choose all training studies if they fit, else the one that fits best, or else its own."""
    misfits = {name: _misfit(found, scale, variances) for name, scale in references.items()}
    best = min(misfits, key=misfits.__getitem__)
    if misfits[None] <= min(_FARTHEST, max(misfits[best], 0) + _CLEARLY_NEARER):
        return None
    if misfits[best] <= _FARTHEST:
        warn(
            f"Study {member.name!r} is scored with reference={best!r}, since its genes' levels fit "
            "that training study, and not all of them together."
        )
        return best
    cause = f"Study {member.name!r} fits no training study, as on another platform or scale"
    if len(member.obs) < _FEWEST_FOR_OWN:
        raise BlastError(
            f"{cause}, and that shift would be taken for biology. Score {_FEWEST_FOR_OWN} samples "
            "or more together, which can be centred on themselves. If the samples really differ so "
            "much, name a training study as reference (--reference)."
        )
    warn(
        f"{cause}, so it is centred and scaled on itself. Its scores compare its samples with each "
        "other, and not with the training studies."
    )
    return OWN


def _misfit(found: ObservedMoments, reference: _Scale, variances: Array) -> float:
    """Return how far the typical gene's mean lies from the reference, in standard deviations.

    A cohort whose genes vary much more or less than the reference's is as far as their log ratio.
    """
    variances = variances * reference.scale**2
    usable = (found.counts > 0) & (variances > 0) & np.isfinite(reference.center)
    if not usable.any():
        return np.inf
    counts, sums, squares = (each[usable] for each in found)
    shifts = np.abs(sums / counts - reference.center[usable]) / np.sqrt(variances[usable])
    # The mean of a few samples is some way off by chance.
    shift = float(np.median(shifts - 1 / np.sqrt(counts)))
    if np.median(counts) < _FEWEST_FOR_OWN:
        return shift
    ratio = np.median((squares - sums**2 / counts) / np.maximum(counts - 1, 1) / variances[usable])
    return max(shift, abs(float(np.log(max(ratio, 1e-12)))) / 2 - _USUAL_LOG_RATIO)


def _own_scale(member: Study, found: ObservedMoments, is_scaled: bool) -> _Scale:
    if len(member.obs) < _FEWEST_FOR_OWN:
        raise BlastError(
            f"reference='own' needs {_FEWEST_FOR_OWN} samples or more, and study {member.name!r} "
            f"has {len(member.obs)}. Name the training study that they are like as reference."
        )
    counts = np.where(found.counts > 1, found.counts, np.nan)
    center = found.sums / counts
    variance = (found.squares - found.sums * center) / (counts - 1)
    varies = variance > 1e-12 * center**2
    return _Scale(
        np.where(varies, center, np.nan), np.sqrt(np.where(varies & is_scaled, variance, 1))
    )


def _moments(slabs: Slabs) -> dict[int, ObservedMoments]:
    return {slabs.slicing: sum_of(ObservedMoments.of(blocks[0]) for _, blocks in slabs)}


def _scores(
    loadings: Array, deviations: Array, scales: Sequence[_Scale], slabs: Slabs
) -> dict[tuple[int, int], Array]:
    """Return the scores by study and first row."""
    used, pieces = scales[slabs.slicing], {}
    for span, (block,) in slabs:
        if np.isinf(block).any():
            row, column = np.argwhere(np.isinf(block))[0]
            raise NotFinite(slabs.slicing, span.start + row, column, float(block[row, column]))
        pieces[slabs.slicing, span.start] = least_squares(
            (block - used.center) / (used.scale * deviations), loadings
        )
    return pieces


def least_squares(values: Array, loadings: Array) -> Array:
    """Fit each sample on the genes that it has. A program with no gene there gets NaN."""
    missing = np.isnan(values)
    products = np.where(missing, 0, values) @ loadings
    always = ~missing.any(axis=0)
    sometimes, common = ~always & ~missing.all(axis=0), loadings[always].T @ loadings[always]
    patterns, which = np.unique(
        np.packbits(missing[:, sometimes], axis=1), axis=0, return_inverse=True
    )
    scores, others = np.empty(products.shape), loadings[sometimes]
    for pattern in range(len(patterns)):
        rows = np.flatnonzero(which.ravel() == pattern)
        seen = others[~missing[rows[0], sometimes]]
        gram = common + seen.T @ seen
        scores[rows] = np.where(np.diag(gram) > 0, products[rows] @ pseudo_inverse(gram), np.nan)
    return scores


def _warn_if_uncovered(study: str, seen: Array, whole: Array, programs: xr.DataTree) -> None:
    if (poor := seen < _LEAST_COVERAGE * whole).any():
        numbers = ", ".join(map(str, programs["program"].to_numpy()[poor]))
        warn(
            f"Study {study!r} lacks most of the genes of program {numbers}, so those scores are "
            "rough, and are NaN where it has none. Check its gene identifiers."
        )
