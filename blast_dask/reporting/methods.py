"""A paragraph on what was done, for a paper's methods."""

from collections.abc import Iterator

import xarray as xr

from blast_dask.errors import counted
from blast_dask.reporting.cells import in_words
from blast_dask.reporting.contents import Contents


def methods_paragraph(contents: Contents) -> str:
    attrs, samples = contents.main.attrs, sum(map(len, contents.samples.scores))
    version = attrs.get("versions", {}).get("blast-dask", "")
    sentences = [
        f"We analysed {counted(contents.main.sizes['gene'], 'gene')} in {samples:,} samples of "
        f"{counted(len(contents.studies), 'study')} with blast-dask {version}.",
        *_preparation(contents.main),
    ]
    if contents.programs is not None:
        sentences += _programs(contents.programs)
    if contents.enrichment is not None:
        sentences.append(
            "The strongest genes of each program with a local false sign rate under 0.05 were "
            "tested against the gene sets by the hypergeometric law."
        )
    if contents.traits:
        adjusted = f", adjusting for {in_words(contents.adjust)}" * bool(contents.adjust)
        averaged = f", after averaging by {contents.unit}" * bool(contents.unit)
        sentences.append(
            f"Scores were regressed on {in_words(contents.traits)} with an intercept for each "
            f"study{adjusted}{averaged}."
        )
    if contents.enrichment is not None or contents.traits:
        sentences.append("P-values were adjusted by the method of Benjamini and Hochberg (1995).")
    if contents.fit is not None:
        sentences.append(_fit(contents.fit))
    return " ".join(sentences)


def _preparation(result: xr.DataTree) -> Iterator[str]:
    settings = result.attrs.get("studies_settings") or {}
    if settings.get("counts"):
        yield f"Counts were scaled to {settings['library_size']:,g} in each sample, and logged."
    if settings.get("log"):
        yield "Values were transformed as log2(x + 1)."
    if settings.get("top_genes") or settings.get("top_fraction"):
        yield "The most variable genes were kept."
    if settings.get("rank_normal"):
        yield "Each gene was replaced by the normal scores of its ranks within each study."


def _programs(programs: xr.DataTree) -> Iterator[str]:
    settings = programs.attrs["settings"]
    yield (
        f"Genes were {_standardised(programs)}, and {counted(settings['count'], 'program')} found "
        "by rotating the leading singular vectors of the stacked studies towards sparse loadings "
        "and scores that are uncorrelated within each study."
    )
    yield "Loadings were estimated by adaptive shrinkage (Stephens, 2017)."
    yield (
        f"A program was called absent from a study if the {100 * settings['level']:g}% Bayesian "
        f"bootstrap interval of its variance lay below {100 * settings['threshold']:g}% of that in "
        "its strongest study, and active if it lay above and the study's own loadings agreed with "
        "those of the others."
    )


def _fit(fit: xr.DataTree) -> str:
    settings = fit.attrs["settings"]
    noise = "for each study" if settings["noise"] == "per-study" else "common to all studies"
    return (
        "The covariance was split into shared and study-specific parts by BLAST (Mauri, Anceschi "
        'and Dunson, "Spectral decomposition-assisted multi-study factor analysis"), with '
        f"{counted(settings['shared_rank'], 'shared factor')}, noise variances {noise}, and genes "
        f"{_standardised(fit)}."
    )


def _standardised(result: xr.DataTree) -> str:
    settings = result.attrs["settings"]
    covariates = settings.get("covariates")
    steps = ["centred"] * settings.get("center", True)
    steps += [f"adjusted for {in_words(covariates or ())}"] * bool(covariates)
    steps += ["scaled"] * settings["scale"]
    return f"{in_words(steps)} within each study" if steps else "as they were given"
