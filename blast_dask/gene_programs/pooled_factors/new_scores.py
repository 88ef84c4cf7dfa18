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
from blast_dask.store.results import loaded, study_nodes
from blast_dask.studies.gathering import Studies
from blast_dask.studies.new_data import ObservedMoments, far_warning, match_genes
from blast_dask.studies.study import Study

OWN = "own"
# Under this share of a program's squared loadings, its score has over twice the error variance.
_LEAST_COVERAGE = 0.5
_FEWEST_FOR_OWN = 10


@dataclass(frozen=True)
class _Scale:
    """For each column of the data. A column that does not serve has a NaN centre."""

    center: Array
    scale: Array


def new_scores(
    programs: xr.DataTree, members: Sequence[Study], reference: str | None, executor: Executor
) -> list[Array]:
    """For each study, samples by programs. The studies have the same columns."""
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
    with open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        if reference == OWN:
            sums = sweeper.total("Means", _moments)
            is_scaled = programs.attrs["settings"]["scale"]
            scales = [
                _own_scale(m, ObservedMoments(*sums[s]), is_scaled) for s, m in enumerate(members)
            ]
        else:
            center, scale = _training_scale(programs, reference)
            scales = [
                _Scale(np.where(positions >= 0, center[positions], np.nan), scale[positions])
            ] * len(members)
        kernel = partial(_scores, own, deviations[positions], scales)
        pieces, sums = sweeper.total("Scores", kernel)
    gains = programs["score_gain"].to_numpy()
    scores = [
        np.vstack([pieces[key] for key in sorted(pieces) if key[0] == s]) / gains
        for s in range(len(members))
    ]
    variances = (noise + squared_norms(np.nan_to_num(loadings)))[positions]
    for study, (member, used) in enumerate(zip(members, scales, strict=True)):
        found = ObservedMoments(*sums[study])
        seen = found.counts / len(member.obs) * np.isfinite(used.center)
        _warn_if_uncovered(member.name, seen @ own**2, squared_norms(whitened.T), programs)
        remedy = "Name the study that they are like as reference, or pass reference='own'."
        for message in far_warning(
            member.name, found, used.center, variances * used.scale**2, remedy
        ):
            warn(message)
    return scores


def _training_scale(programs: xr.DataTree, reference: str | None) -> tuple[Array, Array]:
    """Of one study, or the mean over all that have the gene, each counted by its samples."""
    nodes = study_nodes(programs)
    if reference is not None and reference not in nodes:
        raise BlastError(
            f"reference={reference!r} is no study of these programs. Give one of "
            f"{some_of(nodes, 6)}, or 'own' to centre the new samples on themselves."
        )
    sums = np.zeros((3, programs.sizes["gene"]))
    for node in nodes.values() if reference is None else [nodes[reference]]:
        center, scale = (loaded(node.variables[name]) for name in ("center", "scale"))
        sums += node.sizes["obs"] * np.nan_to_num([center * 0 + 1, center, scale**2])
    center, squares = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    return center, np.sqrt(squares)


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
) -> tuple[dict[tuple[int, int], Array], dict[int, ObservedMoments]]:
    """The scores by study and first row, and the moments of the values."""
    used, pieces = scales[slabs.slicing], {}
    moments: list[ObservedMoments] = []
    for span, (block,) in slabs:
        if np.isinf(block).any():
            row, column = np.argwhere(np.isinf(block))[0]
            raise NotFinite(slabs.slicing, span.start + row, column, float(block[row, column]))
        moments = [sum_of([*moments, ObservedMoments.of(block)])]
        pieces[slabs.slicing, span.start] = least_squares(
            (block - used.center) / (used.scale * deviations), loadings
        )
    return pieces, {slabs.slicing: moments[0]}


def least_squares(values: Array, loadings: Array) -> Array:
    """Each sample on the genes that it has. A program with none of its genes there gets NaN."""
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
