"""Which matrix of a fit is meant, and the arrays that its entries are made from."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import GeneParameters, ModelEntries, Question
from blast_dask.blast.mathematics.misfit import StudyDesign, panel_of
from blast_dask.blast.mathematics.misfit_entries import MisfitEntries
from blast_dask.blast.questions.blocks import read_genes
from blast_dask.errors import BlastError, require_choice, require_positive, some_of, warn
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

        def noise(group: str) -> Any:
            is_own = self.study and self._per_study
            return read(
                f"{group}/{self.study}/noise_variance" if is_own else f"{group}/noise_variance"
            )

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
            found["shared_noise"] = self._shared_noise(read, index)
            if question.part != "shared" and has_gaps(self._fit):
                error = read(f"statistics/{self.study}/specific_error")
                found["specific_noise"] = question.study_samples * error
            found["noise_error"] = 2 * found["noise"] ** 2 / np.maximum(self._counts(read), 1)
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

    def _shared_noise(self, read: Callable[[str], Any], index: Any) -> Any:
        """Return the noise variance that the shared loadings were estimated against."""
        if has_gaps(self._fit):
            return self.question.samples * read("statistics/shared_error")
        if not self._per_study:
            return read("estimates/noise_variance")
        # The shared loadings weigh each study by its precision, hence a harmonic mean.
        noises = [self._by_gene(f"estimates/{name}/noise_variance") for name in self._sizes]
        weights = np.array(list(self._sizes.values())) / self.question.samples
        return 1 / (weights / np.stack(noises, -1)[index]).sum(axis=-1)

    def _specific(self, read: Callable[[str], Any], group: str) -> Any:
        values = read(f"{group}/{self.study}/specific_loadings")
        if values.shape[-1] or not has_gaps(self._fit):
            return values
        # Without specific factors, a column of zeros must carry the NaN of the absent genes.
        zeros = 0 * read(f"estimates/{self.study}/scale")[:, None]
        return zeros if values.ndim == 2 else zeros[:, None] * np.ones((values.shape[1], 1), "f4")

    def _counts(self, read: Callable[[str], Any]) -> Any:
        """Return each gene's number of values, in the studies that its noise variance is from."""
        names = [self.study] if self.study and self._per_study else self._sizes
        if not has_gaps(self._fit):
            return sum(self._sizes[name] for name in names)
        return sum(read(f"statistics/{name}/value_count") for name in names)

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
