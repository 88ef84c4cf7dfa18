"""`variance_explained`: how much of each study the factors account for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.posterior.gene_blocks import over_gene_blocks
from blast_dask.blast.posterior.reopening import regressors_in
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.errors import require_choice
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import add, sum_of
from blast_dask.statistics.observed import Regressors, genes_at_a_time, score_grams, times
from blast_dask.store.arrays import behind
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StoreLike
from blast_dask.store.results import study_nodes
from blast_dask.store.scored_samples import loaded

T = TypeVar("T")
_PARTS = ("shared", "specific", "noise")
_GENES_AT_A_TIME = 2**17


def variance_explained(
    fit: "xr.DataTree | StoreLike", by: str = "study", *, basis: str = "model"
) -> xr.Dataset:
    """The shares of the variance that are shared, specific and noise.

    Parameters
    ----------
    fit : fit, or its store
    by : {"study", "factor", "gene"}
        With "factor", a study has 0 for the specific factors beyond its rank.
    basis : {"model", "observed"}
        "model" divides the variance that the fit implies, in which the shared factors are equally
        strong in every study. "observed" divides that of the data: a part's share is how much
        smaller the study's sum of squares gets when that part is subtracted. It can be below 0
        for a shared factor that does not suit a study.

    Returns
    -------
    xarray.Dataset
        ``shared``, ``specific`` and ``noise``, which add up to 1 in each study, or by gene in
        each study and gene. A gene that a study lacks is NaN there, and is left out of its sums.
        Observed shares by factor add up only roughly, since shared factors
        can be correlated within a study. Only the result by gene is lazy.
    """
    require_choice("by", by, ("study", "factor", "gene"))
    require_choice("basis", basis, ("model", "observed"))
    tree = as_fit(fit)
    coords: dict[str, Any] = {"study": list(study_nodes(tree))}
    if by == "gene":
        studies = [_lazy_shares(*inputs) for inputs in _inputs(tree, basis)]
        parts = [(("study", "gene"), np.stack(each)) for each in zip(*studies, strict=True)]
        return xr.Dataset(
            dict(zip(_PARTS, parts, strict=True)), coords | {"gene": tree["gene"].values}
        )
    sums = _over_studies(tree, basis, _summed)
    totals: list[_Variances] = [sums[study] for study in range(len(sums))]
    shared, specific, noise = (
        ("study", np.hstack(each)) for each in zip(*map(_Variances.shares, totals), strict=True)
    )
    if by == "study":
        return xr.Dataset({"shared": shared, "specific": specific, "noise": noise}, coords)
    whole = np.vstack([_nonzero(each.whole) for each in totals])
    own = np.zeros((len(totals), max(each.by_specific_factor.shape[1] for each in totals)))
    for row, each in zip(own, totals, strict=True):
        row[: each.by_specific_factor.shape[1]] = each.by_specific_factor[0]
    common = np.vstack([each.by_shared_factor for each in totals])
    variables = {
        "shared": (("study", "shared_factor"), common / whole),
        "specific": (("study", "specific_factor"), own / whole),
        "noise": noise,
    }
    coords["shared_factor"] = tree["estimates/shared_factor"].to_numpy()
    return xr.Dataset(variables, coords | {"specific_factor": np.arange(own.shape[1])})


def best_explained(fit: xr.DataTree) -> Array:
    """The positions of the genes, by rising share of noise, on average over the studies.

    Those that a study lacks come last.
    """
    blocks = _over_studies(fit, "model", _noise_shares)
    noise = np.concatenate([blocks[start] for start in sorted(blocks)])
    return np.argsort(noise, kind="stable")


@dataclass(frozen=True)
class _Variances:
    """These are each gene's variance in one study, and what each part and factor accounts for."""

    whole: Any
    shared: Any
    specific: Any
    by_shared_factor: Any
    by_specific_factor: Any

    def shares(self) -> tuple[Any, Any, Any]:
        whole = _nonzero(self.whole)
        noise = whole - self.shared - self.specific
        return self.shared / whole, self.specific / whole, noise / whole


# For the observed basis: M'M and F'F, or with scattered gaps the regressors, which give each
# gene its own.
_Grams = tuple[Array, Array] | Regressors | None


def _lazy_shares(grams: _Grams, arrays: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(grams, Regressors) or not any(isinstance(a, da.Array) for a in arrays):
        return _variances(grams, arrays).shares()
    length = genes_at_a_time([grams], [True])
    blocks = over_gene_blocks(_block_shares, arrays, length, dask.delayed(grams, traverse=False))
    return tuple(
        da.blockwise(np.asarray, "pj", blocks, "j", new_axes={"p": 3}, meta=np.empty((0, 0)))
    )


def _block_shares(grams: _Grams, *arrays: Array) -> tuple[Any, ...]:
    return _variances(grams, arrays).shares()


def _with_own_grams(regressors: Regressors, arrays: Sequence[Array]) -> _Variances:
    parts, step = [], genes_at_a_time([regressors], [True])
    for start in range(0, len(arrays[0]), step):
        *block, missing = (array[start : start + step] for array in arrays)
        gram, rank = score_grams(regressors, missing, len(missing))[0], block[0].shape[1]
        parts.append(
            vars(_variances((gram[:, :rank, :rank], gram[:, rank:, rank:]), block)).values()
        )
    return _Variances(*map(np.concatenate, zip(*parts, strict=True)))


def _variances(grams: _Grams, arrays: Sequence[Any]) -> _Variances:
    """Work them out from NumPy or Dask arrays, as `_inputs` lists them."""
    if isinstance(grams, Regressors):
        return _with_own_grams(grams, arrays)
    shared, specific, *rest = arrays
    if grams is None:
        parts = (shared**2).sum(1), (specific**2).sum(1)
        return _Variances(rest[0] + sum(parts), *parts, shared**2, specific**2)
    squares, *products = rest
    pairs = list(zip((shared, specific), products, grams, strict=True))
    together = [
        (own * (2 * p - times(g, own))).sum(1) if g.size else 0 * squares for own, p, g in pairs
    ]
    alone = [own * (2 * p - own * np.einsum("jkk->jk", gram)) for own, p, gram in pairs]
    return _Variances(squares, *together, *alone)


def _inputs(fit: xr.DataTree, basis: str) -> list[tuple[_Grams, list[Any]]]:
    """Return each study's `_Grams`, and its arrays over genes."""

    def by_gene(node: Any, *names: str) -> list[Any]:
        return [node.variables[name].transpose("gene", ...).data for name in names]

    shared, found = by_gene(fit["estimates"], "shared_loadings"), list[tuple[_Grams, list[Any]]]()
    for name, node in study_nodes(fit).items():
        loadings = [*shared, *by_gene(node, "specific_loadings")]
        if basis == "model":
            found.append((None, [*loadings, *by_gene(node, "noise_variance")]))
            continue
        m, f = (loaded(node.variables[f"{part}_scores"]) for part in _PARTS[:2])
        names = "sum_squares", "shared_products", "specific_products"
        statistics = by_gene(fit["statistics"].children[name], *names)
        if "gap_bits" in fit["statistics"].children[name].data_vars:
            bits = by_gene(fit["statistics"].children[name], "gap_bits")
            found.append((regressors_in(fit, name), [*loadings, *statistics, *bits]))
        else:
            found.append((((m.T @ m)[None], (f.T @ f)[None]), [*loadings, *statistics]))
    return found


def _over_studies(
    fit: xr.DataTree, basis: str, reduce: Callable[[int, slice, _Variances], dict[int, T]]
) -> dict[int, T]:
    """The sum of ``reduce(study, genes, variances)``. Tasks read stored arrays themselves."""
    grams, arrays = zip(*_inputs(fit, basis), strict=True)
    slicings = [
        Slicing(
            [behind(a) or a if isinstance(a, da.Array) else a for a in own], 0, _GENES_AT_A_TIME
        )
        for own in arrays
    ]
    shares = [
        Share(study, [slab])
        for study, slicing in enumerate(slicings)
        for slab in range(len(slicing.spans))
    ]
    kernel = partial(_reduce_slabs, reduce, grams)
    return map_slabs(Executor(progress=False), "Variance", kernel, slicings, shares, add)[0]


def _reduce_slabs(
    reduce: Callable[[int, slice, _Variances], T], grams: Sequence[_Grams], slabs: Slabs
) -> T:
    return sum_of(
        reduce(slabs.slicing, span, _variances(grams[slabs.slicing], a)) for span, a in slabs
    )


def _summed(study: int, _: slice, genes: _Variances) -> dict[int, _Variances]:
    """Sum over the genes that the study measured."""
    known = ~np.isnan(genes.whole)
    return {
        study: _Variances(*(part[known].sum(0, keepdims=True) for part in vars(genes).values()))
    }


def _noise_shares(_: int, span: slice, genes: _Variances) -> dict[int, Array]:
    return {span.start: genes.shares()[2]}


def _nonzero(values: Any) -> Any:
    return np.where(values > 0, values, np.nan)
