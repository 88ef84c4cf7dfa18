"""Which matrix of a fit is meant, and the arrays that its entries are made from."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import GeneParameters, ModelEntries, Question
from blast_dask.blast.mathematics.misfit import StudyDesign, panel_of
from blast_dask.blast.mathematics.misfit_entries import MisfitEntries
from blast_dask.blast.questions.blocks import read_genes
from blast_dask.errors import BlastError, require_choice, require_positive, some_of, warn
from blast_dask.linalg.dense import Array
from blast_dask.store.fits import effective_sizes, has_gaps, has_sketches, require_study

_DRAWS_PER_TAIL = 5


class Part:
    """These are the checked arguments of `covariance` or `correlation`.

    Attributes
    ----------
    question
        For the kernels in `blast_dask.blast.mathematics.covariance_entries`.
    entries
        Works out the entries, with or without misfit.
    study
        The study's name; None for the shared part of no study in particular.
    """

    def __init__(
        self,
        fit: xr.DataTree,
        part: str,
        study: str | None,
        *,
        correlation: bool,
        level: float = 0.95,
        interval: str | None = "auto",
        misfit: bool = False,
    ) -> None:
        require_choice("misfit", misfit, (True, False))
        if misfit and not has_sketches(fit):
            warn(
                "This fit is from an earlier release, so its estimates and intervals take the "
                "model as exact, and are too narrow on real data. Make the fit again for ones that "
                "allow for misfit, or pass misfit=False."
            )
            misfit = False
        require_choice("part", part, ("shared", "specific", "total"))
        require_choice("interval", interval, ("auto", "draws", "analytic", None))
        level = require_positive("level", level, below=1)
        self._fit, settings = fit, fit.attrs["settings"]
        self._sizes = effective_sizes(fit)
        self._per_study = settings["noise"] == "per-study"
        self.study = _study(fit, part, study)
        self.question = Question(
            part,
            correlation,
            "analytic" if misfit and interval == "auto" else _interval(fit, interval, level),
            level,
            sum(self._sizes.values()),
            self._sizes[self.study] if self.study else 0,
            None if settings["calibration"] == "joint" else self._inflation(),
            self._ranks() if misfit or has_gaps(fit) else (0, 0),
        )
        self.entries = self._misfit_entries() if misfit else ModelEntries(self.question)

    def genes(self, index: Any = slice(None), *, intervals: bool = True) -> GeneParameters:
        """Return what `entries` needs of the genes at these positions, lazily if the fit is."""
        found = self.model_genes(index, intervals=intervals)
        if isinstance(self.entries, MisfitEntries):
            return found._replace(studies=study_variables(self._fit, self.entries.designs, index))
        return found

    def model_genes(self, index: Any, *, intervals: bool) -> GeneParameters:
        question = self.question
        interval = question.interval if intervals else None

        def read(path: str) -> Any:
            return _in_one_chain(self._by_gene(path)[index], path)

        def noises(group: str, study: str | None) -> tuple[Any, Array, Array]:
            """The variances whose weighted mean is the noise, their weights and their samples."""
            sizes = self._noise_sizes(group, study)
            values = self._stacked(list(sizes), index)
            samples = np.array(list(sizes.values()), values.dtype)
            return values, samples / samples.sum(), samples

        def noise(group: str) -> Any:
            if has_gaps(self._fit):
                return self._noise_with_gaps(read, group)
            values, shares, _ = noises(group, self.study)
            return (shares * values).sum(axis=-1)

        found = {"position": np.arange(self._fit.sizes["gene"])[index]}
        for group, suffix in [("estimates", ""), ("posterior", "_draws")]:
            if question.part != "specific":
                found[f"shared{suffix}"] = read(f"{group}/shared_loadings")
            if question.part != "shared":
                found[f"specific{suffix}"] = self._specific(read, group)
            if question.has_noise:
                found[f"noise{suffix}"] = noise(group)
            if interval != "draws":
                break
        if interval == "analytic":
            found["shared"], found["noise"] = read("estimates/shared_loadings"), noise("estimates")
        if interval == "analytic" and has_gaps(self._fit):
            found["shared_noise"] = question.samples * read("statistics/shared_error")
            if question.part != "shared":
                error = read(f"statistics/{self.study}/specific_error")
                found["specific_noise"] = question.study_samples * error
            counts = sum(self._counts(read).values())
            found["noise_error"] = 2 * found["noise"] ** 2 / np.maximum(counts, 1)
        elif interval == "analytic":
            # The shared loadings weigh each study by its precision, hence a harmonic mean.
            values, shares, _ = noises("estimates", None)
            found["shared_noise"] = 1 / (shares / values).sum(axis=-1)
            values, shares, samples = noises("estimates", self.study)
            found["noise_error"] = (2 * (shares * values) ** 2 / samples).sum(axis=-1)
        return GeneParameters(**found)

    def _misfit_entries(self) -> MisfitEntries:
        fit, part, found = self._fit, self.question.part, self._fit["diagnostics"].to_dataset()
        designs, study, priors = study_designs(fit), None, None
        if part != "shared" and self.study:
            study, priors = designs[self.study], found["misfit_priors"].sel(study=self.study).values
        panel = [] if part == "total" else panel_of(list(designs.values()))
        shared_prior = found["shared_misfit_prior"].to_numpy()
        return MisfitEntries(self.question, study, priors, panel, shared_prior)

    def _by_gene(self, path: str) -> Any:
        variable = self._fit[path].variable
        return variable.transpose(
            "gene", *(("chain", "draw") if _has_draws(path) else ()), ...
        ).data

    def _stacked(self, paths: Sequence[str], index: Any) -> Any:
        """These variables of the genes at `index`, along a new last axis."""
        arrays = list(map(self._by_gene, paths))
        if isinstance(arrays[0], da.Array):
            # Each operation on a lazy array takes a millisecond, so many studies share them.
            return _in_one_chain(da.stack(arrays, -1)[index], paths[0])
        return _in_one_chain(np.stack([array[index] for array in arrays], -1), paths[0])

    def _specific(self, read: Callable[[str], Any], group: str) -> Any:
        values = read(f"{group}/{self.study}/specific_loadings")
        if values.shape[-1] or not has_gaps(self._fit):
            return values
        # Without specific factors, a column of zeros must carry the NaN of the absent genes.
        zeros = 0 * read(f"estimates/{self.study}/scale")[:, None]
        return zeros if values.ndim == 2 else zeros[:, None] * np.ones((values.shape[1], 1), "f4")

    def _counts(self, read: Callable[[str], Any]) -> dict[str, Any]:
        """Each gene's number of values, in the studies that its noise variance comes from."""
        names = [self.study] if self.study and self._per_study else self._sizes
        return {name: read(f"statistics/{name}/value_count") for name in names}

    def _noise_with_gaps(self, read: Callable[[str], Any], group: str) -> Any:
        if not self._per_study or (group == "estimates" and not self.study):
            return read(f"{group}/noise_variance")
        if self.study:
            return read(f"{group}/{self.study}/noise_variance")
        counts = {name: count[:, None] for name, count in self._counts(read).items()}
        total: Any = sum(counts.values())
        parts = (n * np.nan_to_num(read(f"{group}/{s}/noise_variance")) for s, n in counts.items())
        return sum(parts) / np.where(total > 0, total, np.nan)

    def _noise_sizes(self, group: str, study: str | None) -> dict[str, int]:
        """By the path of each variance that is part of the noise, its number of samples."""
        if not self._per_study:
            return {f"{group}/noise_variance": self.question.samples}
        sizes = {study: self._sizes[study]} if study else self._sizes
        return {f"{group}/{name}/noise_variance": size for name, size in sizes.items()}

    def _ranks(self) -> tuple[int, int]:
        settings = self._fit.attrs["settings"]
        return settings["shared_rank"], settings["specific_ranks"].get(self.study, 0)

    def _inflation(self) -> tuple[float, float]:
        if self._fit.attrs["settings"]["calibration"] == "none":
            return 1.0, 1.0
        found = self._fit["diagnostics"].to_dataset()
        specific = found["specific_inflation"].sel(study=self.study) if self.study else 1
        return float(found["shared_inflation"]), float(specific)


def study_designs(fit: xr.DataTree) -> dict[str, StudyDesign]:
    """Return what the genes of each study have in common."""
    sizes = {name: fit["estimates"].children[name].sizes for name in fit.attrs["studies"]}
    total, designs = sum(each["obs"] for each in sizes.values()), {}
    tails = fit["diagnostics/tail_weights"].sel(study=list(sizes)).to_numpy()
    for (name, own), weights in zip(sizes.items(), tails, strict=True):
        spent = fit.attrs["settings"]["center"] + own.get("covariate", 0)
        scattered = "gap_bits" in fit["statistics"].children[name].data_vars
        designs[name] = StudyDesign(name, own["obs"], spent, own["obs"] / total, scattered, weights)
    return designs


def study_variables(fit: xr.DataTree, designs: Sequence[StudyDesign], index: Any) -> dict[str, Any]:
    return read_genes(fit, list(dict.fromkeys(p for d in designs for p in d.paths)), index)


def _has_draws(path: str) -> bool:
    return path.startswith("posterior/")


def _in_one_chain(values: Any, path: str) -> Any:
    if not _has_draws(path):
        return values
    chains = [values[:, chain] for chain in range(values.shape[1])]
    return chains[0] if len(chains) == 1 else np.concatenate(chains, axis=1)


def _study(fit: xr.DataTree, part: str, study: object) -> str | None:
    if study is not None:
        return require_study(fit, study)
    names = fit.attrs["studies"]
    if part != "shared" and len(names) > 1:
        raise BlastError(
            f"part={part!r} differs from study to study. Name one of {some_of(names, 6)} "
            "with study=."
        )
    return None if part == "shared" else names[0]


def _interval(fit: xr.DataTree, interval: str | None, level: float) -> str | None:
    sizes = fit["posterior"].sizes if "posterior" in fit.children else {}
    draws = sizes.get("chain", 0) * sizes.get("draw", 0)
    enough = math.ceil(round(2 * _DRAWS_PER_TAIL / (1 - level), 6))
    if interval == "auto":
        return "draws" if draws >= enough else "analytic"
    remedy = f"Make {enough} or more with sample(fit), or pass interval='analytic'."
    if interval == "draws" and not draws:
        raise BlastError(f"interval='draws' needs draws, and this fit has none. {remedy}")
    if interval == "draws" and draws * _DRAWS_PER_TAIL < enough:
        warn(f"{draws} draws cannot reach the tails of a {100 * level:g}% interval. {remedy}")
    return interval
