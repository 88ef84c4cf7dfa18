"""Where each study lies on each program, although its scores are measured from its own mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.store.results import is_programs, study_nodes

# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# Cohorts on different arrays have offsets of 2 to 6, batches on one array under 0.7, and the
# donors of one atlas under 0.2.
_LARGEST_OFFSET = 1.0


@dataclass(frozen=True)
class StudyPlaces:
    """`scores` are studies by programs.

    A study's offset says how far its typical gene's mean lies from the other studies' beyond what
    the programs and chance explain, in standard deviations of the gene's noise.
    """

    scores: Array
    offsets: Array

    @classmethod
    def of(cls, result: xr.DataTree) -> "StudyPlaces":
        """Fit the studies' centres to the loadings, by weighted least squares.

        It uses the genes that every study has, each divided by its mean scale over the studies.
        """

        def by_gene(node: xr.DataTree, name: str) -> da.Array:
            return da.asarray(node.variables[name].transpose("gene", ...).data)

        node = result if is_programs(result) else result.children["estimates"]
        loadings = by_gene(node, "loadings" if is_programs(result) else "shared_loadings")
        noise, studies = by_gene(node, "noise_variance"), study_nodes(result).values()
        centers, scales = (
            da.stack([by_gene(s, name) for s in studies]) for name in ("center", "scale")
        )
        shifts = (centers - centers.mean(axis=0)) / scales.mean(axis=0)
        usable = (noise > 0) & da.isfinite(loadings.sum(axis=1) + shifts.sum(axis=0))
        spread = da.sqrt(da.where(usable, noise, 1))
        loadings = da.where(usable[:, None], loadings, 0) / spread[:, None]
        shifts = da.where(usable, shifts, 0) / spread
        products, gram, genes = dask.compute(shifts @ loadings, loadings.T @ loadings, usable.sum())
        if genes <= len(gram):
            raise BlastError(
                f"Only {genes} genes are known in every study, too few to compare whole studies on "
                f"{len(gram)} programs. Use the result with all its genes."
            )
        scores = np.asarray(products @ pseudo_inverse(gram))
        left = da.where(usable, abs(shifts - da.asarray(scores) @ loadings.T), np.nan)
        typical = da.nanmedian(left, axis=1).compute() / _NORMAL_MEDIAN
        chance = np.array([1 / study.sizes["obs"] for study in studies])
        return cls(scores, np.sqrt(np.maximum(typical**2 - chance, 0)))

    def require_one_platform(self, trait: str, studies: Sequence[str], compared: Array) -> None:
        if apart := [studies[at] for at in compared if self.offsets[at] > _LARGEST_OFFSET]:
            raise BlastError(
                f"{trait!r} is constant within every study, so only whole studies could be "
                f"compared. But most genes have other levels in study {some_of(apart)} than in the "
                "rest, as between platforms, and that would pass for the trait's effect. Leave the "
                "trait out, or prepare the studies of one platform alone."
            )
