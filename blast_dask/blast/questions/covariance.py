"""`covariance` and `correlation`: lazy gene-by-gene matrices, with intervals."""

import math
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import Genes, Question, bounds, estimates
from blast_dask.blast.questions.blocks import gene_index, over_gene_blocks
from blast_dask.blast.questions.parts import Part
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StorageOptions, StoreLike

_PIECE_BYTES = 8 * 2**20
_LARGEST_STORED_PIECE_BYTES = 64 * 2**20


def covariance(
    fit: "xr.DataTree | StoreLike",
    genes: Any = None,
    other_genes: Any = None,
    *,
    part: str = "shared",
    study: str | None = None,
    level: float = 0.95,
    interval: str | None = "auto",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """The fitted covariances between genes, with an interval for each.

    Nothing is read until the result is computed, and then only what it needs: ``estimate`` alone
    reads no draws. Values are in the units of ``(data - center) / scale``.

    Parameters
    ----------
    fit : fit, or its store
    genes : str or sequence of str, optional
        The rows. By default, all genes.
    other_genes : str or sequence of str, optional
        The columns. By default, the same as `genes`. For all genes, pass ``fit["gene"]``.
    part : {"shared", "specific", "total"}
        ΛΛ', the study's ΓΓ', or their sum with the study's noise variances on the diagonal.
    study : str, optional
        Needed for "specific" and "total", unless the fit has one study.
    level : float
        The probability of each equal-tailed interval.
    interval : {"auto", "draws", "analytic", None}
        Quantiles of the posterior draws, or a normal approximation that needs none. Both follow
        the fit's calibration. "auto" takes the draws if five or more fall in each tail, which is
        200 draws for 95%. With None there is only ``estimate``.
    storage_options : mapping, optional
        Passed to fsspec when `fit` is a URL.

    Returns
    -------
    xarray.Dataset
        Lazy ``estimate``, ``lower`` and ``upper`` over (gene, other_gene).
        ``attrs["interval"]`` says how the intervals are made.

    Examples
    --------
    >>> covariance(fit, ["Zap70", "Cd28"], part="total", study="a").compute()  # doctest: +SKIP
    >>> covariance(fit, "Zap70", fit["gene"]).compute()  # doctest: +SKIP
    """
    tree = as_fit(fit, storage_options)
    chosen = Part(tree, part, study, correlation=False, level=level, interval=interval)
    return _matrix(tree, chosen, genes, other_genes)


def correlation(
    fit: "xr.DataTree | StoreLike",
    genes: Any = None,
    other_genes: Any = None,
    *,
    part: str = "shared",
    study: str | None = None,
    level: float = 0.95,
    interval: str | None = "auto",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """The fitted correlations between genes, with an interval for each.

    Every part is taken together with the noise, as in the paper. So the diagonal is 1, and a gene
    with no loadings in the part is uncorrelated with all others. A study's ``part="total"`` holds
    the shared part in full, so it is drawn towards the other studies' correlations.

    Parameters
    ----------
    fit, genes, other_genes, level, interval, storage_options
        As for `covariance`.
    part : {"shared", "specific", "total"}
        The correlation matrix of ΛΛ' + Σ, of ΓΓ' + Σ, or of ΛΛ' + ΓΓ' + Σ. Only the last is the
        correlation that the study's data show.
    study : str, optional
        Whose Γ and Σ to use. Without one, "shared" uses the noise over all studies.

    Returns
    -------
    xarray.Dataset
        As for `covariance`.

    Examples
    --------
    >>> row = correlation(fit, "Zap70", fit["gene"]).squeeze("gene").compute()  # doctest: +SKIP
    >>> row.sortby("lower", ascending=False).head(10)  # doctest: +SKIP
    """
    tree = as_fit(fit, storage_options)
    chosen = Part(tree, part, study, correlation=True, level=level, interval=interval)
    return _matrix(tree, chosen, genes, other_genes)


def _matrix(fit: xr.DataTree, part: Part, genes: Any, other_genes: Any) -> xr.Dataset:
    rows = gene_index(fit, genes)
    columns = rows if other_genes is None else gene_index(fit, other_genes)
    question, dims = part.question, ("gene", "other_gene")
    left, right = (part.genes(index, intervals=False) for index in (rows, columns))
    variables = {"estimate": (dims, _over_blocks(estimates, question, left, right))}
    attrs: dict[str, Any] = {"part": question.part} | ({"study": part.study} if part.study else {})
    if question.interval:
        both = _over_blocks(bounds, question, part.genes(rows), part.genes(columns), ends=2)
        for end, name in enumerate(("lower", "upper")):
            # Plain indexing would spell out a task for every block at once.
            picked = da.map_blocks(getitem, both, end, drop_axis=0, meta=np.empty((0, 0)))
            variables[name] = dims, picked
        attrs |= {"interval": question.interval, "level": question.level}
    labels = fit["gene"].to_numpy()
    return xr.Dataset(variables, {"gene": labels[rows], "other_gene": labels[columns]}, attrs)


def _over_blocks(kernel: Any, question: Question, left: Genes, right: Genes, ends: int = 0) -> Any:
    """One task for each pair of pieces. Dask makes only the tasks that a result needs."""
    height, width = _piece_length(left), _piece_length(right)
    height = min(
        height,
        max(math.isqrt(SIZES.covariance_block_values), SIZES.covariance_block_values // width),
    )
    width = min(width, SIZES.covariance_block_values // height)
    rows, columns = over_gene_blocks(Genes, left, height), over_gene_blocks(Genes, right, width)
    axes = "eij" if ends else "ij"
    return da.blockwise(
        _block,
        axes,
        *(kernel, None, question, None, rows, "i", columns, "j"),
        new_axes={"e": ends} if ends else None,
        align_arrays=False,
        token=kernel.__name__,
        meta=np.empty((0,) * len(axes)),
    )


def _piece_length(genes: Genes) -> int:
    """How many genes a task takes: a stored chunk of the largest array, or 8 MB of it."""
    largest = max((field for field in genes if field is not None), key=lambda field: field.nbytes)
    count = len(genes.position)
    gene_bytes = largest.nbytes // count
    length = max(1, _PIECE_BYTES // gene_bytes)
    if isinstance(largest, da.Array):
        stored = largest.chunksize[0]
        if stored * gene_bytes <= _LARGEST_STORED_PIECE_BYTES:
            length = max(1, length // stored) * stored
    return int(min(count, length))


def _block(kernel: Any, question: Question, left: Genes, right: Genes) -> Array:
    with single_threaded_blas():
        return np.asarray(kernel(question, left, right))
