"""`covariance` and `correlation`: lazy gene-by-gene matrices, with intervals."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import GeneParameters
from blast_dask.blast.mathematics.misfit_entries import Differences, MisfitEntries
from blast_dask.blast.posterior.gene_blocks import over_gene_blocks
from blast_dask.blast.questions.blocks import gene_index
from blast_dask.blast.questions.differences import checked_differences
from blast_dask.blast.questions.parts import Part, study_variables
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StorageOptions, StoreLike

_DIMS = ("gene", "other_gene")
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
    misfit: bool = True,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Return the covariances between genes, with an interval for each.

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
        the fit's calibration. "auto" is analytic with `misfit`, and otherwise takes the draws if
        five or more fall in each tail, which is 200 draws for 95%. With None there are no bounds.
    misfit : bool
        Allow for what the factors cannot express. Each entry then moves towards what the samples
        show, as far as the model has proved wrong for pairs like it, and its interval widens.
        False gives the model's own posterior, as in the paper; only then is a matrix of estimates
        sure to be positive semi-definite.
    storage_options : mapping, optional
        Passed to fsspec when `fit` is a URL.

    Returns
    -------
    xarray.Dataset
        Lazy ``estimate``, ``lower`` and ``upper`` over (gene, other_gene).
        With `misfit`, a total part also has ``observed``, the value in the study's samples.
        ``attrs["interval"]`` says how the intervals are made.

    Examples
    --------
    >>> covariance(fit, ["Zap70", "Cd28"], part="total", study="a").compute()  # doctest: +SKIP
    >>> covariance(fit, "Zap70", fit["gene"]).compute()  # doctest: +SKIP
    """
    tree = as_fit(fit, storage_options)
    chosen = Part(
        tree, part, study, correlation=False, level=level, interval=interval, misfit=misfit
    )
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
    misfit: bool = True,
    versus: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Return the correlations between genes, with an interval for each.

    Every part is taken together with the noise, as in the paper. So the diagonal is 1, and a gene
    with weak loadings in the part has weak correlations.

    Parameters
    ----------
    fit, genes, other_genes, level, interval, misfit, storage_options
        As for `covariance`.
    part : {"shared", "specific", "total"}
        The correlation matrix of ΛΛ' + Σ, of ΓΓ' + Σ, or of ΛΛ' + ΓΓ' + Σ. Only the last is the
        correlation that the study's data show.
    study : str, optional
        Whose Γ and Σ to use. Without one, "shared" uses the noise over all studies.
    versus : str, optional
        A second study, to be compared with `study`. Only total correlations are compared, each
        from the study's own samples. These must be independent, so for cells, or several samples
        of a donor, there is only the difference, with ``interval=None``.

    Returns
    -------
    xarray.Dataset
        As for `covariance`. With `versus`, ``estimate`` is ``observed`` less ``observed_versus``,
        and ``p_value`` tests each pair alone for a difference.

    Examples
    --------
    >>> row = correlation(fit, "Zap70", fit["gene"]).squeeze("gene").compute()  # doctest: +SKIP
    >>> row.sortby("lower", ascending=False).head(10)  # doctest: +SKIP
    >>> correlation(fit, "ESR1", fit["gene"], study="a", versus="b").compute()  # doctest: +SKIP
    """
    tree = as_fit(fit, storage_options)
    if versus is not None:
        compared = checked_differences(tree, part, study, versus, level, interval, misfit)
        return _differences(tree, compared, genes, other_genes, tested=interval is not None)
    chosen = Part(
        tree, part, study, correlation=True, level=level, interval=interval, misfit=misfit
    )
    return _matrix(tree, chosen, genes, other_genes)


def _matrix(fit: xr.DataTree, part: Part, genes: Any, other_genes: Any) -> xr.Dataset:
    indices, coords = _rows_and_columns(fit, genes, other_genes)
    question, entries = part.question, part.entries
    ends = [part.genes(index, intervals=False) for index in indices]
    variables = _over_blocks(entries.estimates, ["estimate"], *ends)
    attrs: dict[str, Any] = {"part": question.part} | ({"study": part.study} if part.study else {})
    if question.interval:
        variables |= _over_blocks(entries.bounds, ["lower", "upper"], *map(part.genes, indices))
        attrs |= {"interval": question.interval, "level": question.level}
    if isinstance(entries, MisfitEntries) and question.part == "total":
        variables |= _over_blocks(entries.observed, ["observed"], *ends)
    return xr.Dataset(variables, coords, attrs)


def _differences(
    fit: xr.DataTree, compared: Differences, genes: Any, other_genes: Any, tested: bool
) -> xr.Dataset:
    indices, coords = _rows_and_columns(fit, genes, other_genes)
    positions, designs = np.arange(fit.sizes["gene"]), [compared.study, compared.versus]
    ends = [GeneParameters(positions[i], studies=study_variables(fit, designs, i)) for i in indices]
    found = xr.Dataset(_over_blocks(compared.all_variables, compared.VARIABLES, *ends), coords)
    found.attrs = {"part": "total", "study": compared.study.name, "versus": compared.versus.name}
    if not tested:
        return found.drop_vars(["lower", "upper", "p_value"])
    return found.assign_attrs(interval="analytic", level=compared.level)


def _rows_and_columns(fit: xr.DataTree, genes: Any, other_genes: Any) -> tuple[Any, dict[str, Any]]:
    rows, labels = gene_index(fit, genes), fit["gene"].to_numpy()
    columns = rows if other_genes is None else gene_index(fit, other_genes)
    return (rows, columns), {"gene": labels[rows], "other_gene": labels[columns]}


def _over_blocks(
    kernel: Callable[..., Array], names: Sequence[str], left: GeneParameters, right: GeneParameters
) -> dict[str, Any]:
    """Return the variables that a kernel stacks, with one task for each pair of pieces."""
    most = SIZES.covariance_block_values // math.ceil(len(names) / 2)
    height, width = _piece_length(left), _piece_length(right)
    height = min(height, max(math.isqrt(most), most // width))
    rows, columns = (
        over_gene_blocks(partial(GeneParameters.of, tuple(genes.studies)), genes.arrays, length)
        for genes, length in ((left, height), (right, min(width, most // height)))
    )
    stacked = da.blockwise(
        *(partial(_block, kernel), "eij", rows, "i", columns, "j"),
        new_axes={"e": len(names)},
        align_arrays=False,
        token=kernel.__name__,
        meta=np.empty((0, 0, 0)),
    )
    # Plain indexing would spell out a task for every block at once.
    return {
        name: (_DIMS, da.map_blocks(getitem, stacked, at, drop_axis=0, meta=np.empty((0, 0))))
        for at, name in enumerate(names)
    }


def _piece_length(genes: GeneParameters) -> int:
    """Return the genes that a task takes: a stored chunk of the largest array, or 8 MB in all."""
    arrays, count = [a for a in genes.arrays if a is not None], len(genes.position)
    largest = max(arrays, key=lambda array: array.nbytes)
    gene_bytes = int(sum(array.nbytes for array in arrays)) // count
    length = max(1, _PIECE_BYTES // gene_bytes)
    if isinstance(largest, da.Array):
        stored = int(largest.chunksize[0])
        if stored * gene_bytes <= _LARGEST_STORED_PIECE_BYTES:
            length = max(1, length // stored) * stored
    return int(min(count, length))


def _block(kernel: Callable[..., Array], left: GeneParameters, right: GeneParameters) -> Array:
    with single_threaded_blas():
        return kernel(left, right).reshape(-1, len(left.position), len(right.position))
