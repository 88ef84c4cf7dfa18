"""`evaluate`: the paper's held-out test."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, persist

from blast_dask.blast.mathematics.likelihood import Conditional
from blast_dask.blast.questions.new_samples import NewSamples, unpack
from blast_dask.blast.questions.prediction import log_densities
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.errors import BlastError, require_count, require_positive, some_of
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.studies.gathering import named_studies, opened


def evaluate(
    fit: "xr.DataTree | StoreLike",
    test_studies: Any,
    *,
    level: float = 0.95,
    seed: int = 0,
    standardize: str = "training",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Test a fit on held-out samples, by predicting a random half of the genes from the rest.

    Parameters
    ----------
    fit : fit tree or store
    test_studies : studies store or tree, mapping or sequence
        Samples that the fit never saw, of some or all of its studies, such as the second result
        of `split`. Each study is matched with the fit as `data` is in `project`.
    level : float
        The probability of the predictive intervals.
    seed : int
        Fixes the half. Fits with the same genes are tested on the same half.
    standardize, storage_options
        As for `project`.

    Returns
    -------
    xarray.Dataset
        Over ``study``: ``normalized_error``, the mean over genes of ``gene_error``; ``coverage``,
        the share of values inside their intervals; ``log_likelihood``, summed over the samples,
        on all genes; and ``samples``. Over ``(study, gene)``, for the predicted half:
        ``gene_error``, the mean squared error divided by the gene's variance over the training
        and the test samples together, or NaN if it does not vary or was not tested.

    See Also
    --------
    split, predict, log_likelihood
    """
    fit, level = as_fit(fit, storage_options), require_positive("level", level, below=1)
    studies, names = named_studies(opened(test_studies, storage_options)), fit.attrs["studies"]
    if not studies:
        raise BlastError("There are no test studies. Pass the second result of split.")
    if unknown := [name for name in studies if name not in names]:
        raise BlastError(
            f"The fit has no study {some_of(unknown)}. Name the test studies as in the fit "
            f"({some_of(names, 6)}). For a study that it never saw, use predict and log_likelihood "
            "with study=None."
        )
    genes = fit["gene"].to_numpy()
    random = generator(require_count("seed", seed), Purpose.HELD_OUT)
    hidden = random.permutation(len(genes)) < len(genes) // 2
    found = [
        _test(fit, NewSamples(fit, data, name, standardize), hidden, level)
        for name, data in studies.items()
    ]
    variables = {
        name: (("study", "gene")[: 1 + np.ndim(value)], np.array([each[name] for each in found]))
        for name, value in found[0].items()
    }
    coords = {"study": np.array(list(studies), object), "gene": genes[hidden]}
    return xr.Dataset(variables, coords, {"level": float(level), "seed": int(seed)})


def _test(fit: xr.DataTree, new: NewSamples, hidden: Array, level: float) -> dict[str, Any]:
    known = new.positions >= 0
    targets = known & hidden[new.positions]
    if not 0 < targets.sum() < known.sum():
        raise BlastError(
            f"Study {new.member.name!r} has only {known.sum()} of the fit's genes, too few to "
            "predict one half from the other. Check its gene identifiers."
        )
    given, likelihood = new.given(known & ~targets), log_densities(new.given(known)).sum()
    if new.values.numblocks[1] > 1:
        # Reading twice, since Dask would keep every block until the scores are known.
        given, likelihood = persist(given, likelihood)
        likelihood = likelihood.compute()
    values, mask, table = new.blocks(targets)
    sums = da.blockwise(
        *(_sums, "ivj", values, "ij", mask, "j", table, "jk", given, "i", level, None),
        new_axes={"v": 4},
        adjust_chunks={"i": 1, "j": table.chunks[0]},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )
    training = fit["statistics"].children[str(new.study)]
    samples = fit["estimates"][str(new.study)].sizes["obs"]
    known_counts = training["value_count"].data if "value_count" in training else samples
    likelihood, (counts, inside, errors, squares), known_squares, known_counts = compute(
        likelihood, sums.sum(axis=0), training["sum_squares"].data * new.scale**2, known_counts
    )
    # A few test samples can happen to agree, so their own variance would not do.
    tested = new.positions[targets]
    squares += known_squares[tested]
    variance = squares / (counts + np.broadcast_to(known_counts, len(hidden))[tested])
    varies = (counts > 0) & (variance > 0)
    ratios = errors[varies] / (variance * counts)[varies]
    gene_error = np.full(len(hidden), np.nan)
    gene_error[tested[varies]] = ratios
    return {
        "normalized_error": ratios.mean() if varies.any() else np.nan,
        "coverage": inside.sum() / counts.sum() if counts.any() else np.nan,
        "log_likelihood": likelihood,
        "samples": len(new.member.obs),
        "gene_error": gene_error[hidden],
    }


def _sums(block: Array, mask: Array, table: Array, given: Conditional, level: float) -> Array:
    """Return each gene's values seen and covered, and its squares about prediction and centre."""
    center, loadings, noise = unpack(table)
    gaps = block[:, mask] - center
    with single_threaded_blas():
        mean, reach = given.intervals(loadings, noise, level)
    errors = (gaps - mean) ** 2
    parts = (~np.isnan(gaps), errors <= reach**2, errors, gaps**2)
    return np.array([[np.nansum(part, axis=0) for part in parts]], float)
