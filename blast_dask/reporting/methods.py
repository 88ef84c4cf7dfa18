"""A paragraph on what was done, for a paper's methods."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.comparison.genes import AXES
from blast_dask.errors import counted
from blast_dask.gene_programs.names import SURE_LFSR
from blast_dask.gene_programs.recurrence import RECURRING, recurs
from blast_dask.reporting.cells import SURE_Q, in_words
from blast_dask.reporting.contents import Contents
from blast_dask.store.results import study_nodes
from blast_dask.store.scored_samples import loaded


def methods_paragraph(contents: Contents) -> str:
    samples = counted(sum(contents.sizes), contents.sample_noun)
    version = contents.main.attrs.get("versions", {}).get("blast-dask", "")
    studies = contents.study.counted(len(contents.studies))
    sentences = [f"We analysed {samples} from {studies} with blast-dask {version}."]
    if contents.programs is not None and contents.are_cells:
        sentences += _cell_programs(contents.programs)
    else:
        sentences += [*_preparation(contents.main), *_genes(contents.main)]
    if contents.programs is not None:
        sentences += () if contents.are_cells else _programs(contents.programs)
        sentences += _recurrence(contents.programs, contents.sample_noun)
    if contents.enrichment is not None and len(contents.enrichment):
        sentences.append(_enrichment(contents.enrichment))
    if contents.associations is not None and len(contents.associations):
        sentences += _associations(contents, contents.associations)
    if contents.comparison is not None:
        sentences += _comparison(contents.comparison)
    if contents.fit is not None:
        sentences.append(_fit(contents.fit))
    return " ".join(sentences)


def _preparation(result: xr.DataTree) -> Iterator[str]:
    settings = result.attrs.get("studies_settings") or {}
    if "pseudobulk" in settings:
        yield "The counts of single cells were summed into pseudobulk samples."
    if settings.get("counts") and settings["library_size"] == 10**6:
        yield (
            "Counts were transformed as log2(1 + counts per million), with library sizes "
            "estimated by the median of ratios, as in DESeq2."
        )
    elif settings.get("counts"):
        yield (
            f"Counts were scaled to a total of {settings['library_size']:,g} per sample and "
            "transformed as log(x + 1)."
        )
    if settings.get("log"):
        yield "Unlogged values were transformed as log2(x + 1)."
    if top := settings.get("top_genes"):
        yield f"Up to {top:,} genes were kept, by their variance within studies."
    if fraction := settings.get("top_fraction"):
        yield f"Genes were kept if among the {100 * fraction:g}% most variable in every study."
    if settings.get("rank_normal"):
        yield "Each gene was replaced by the normal scores of its ranks within each study."


def _genes(result: xr.DataTree) -> Iterator[str]:
    total, settings = result.sizes["gene"], result.attrs.get("studies_settings") or {}
    is_common = np.ones(total, bool)
    for node in study_nodes(result).values():
        is_common &= ~np.isnan(loaded(node.variables["center"]))
    if (common := int(is_common.sum())) == total:
        yield f"Scores and loadings were estimated from {counted(total, 'gene')}."
    else:
        yield (
            f"Scores were estimated from the {common:,} genes measured in every study. Loadings "
            f"were also estimated for {counted(total - common, 'further gene')}, from the studies "
            "that measured them."
        )
    if "keep" in (settings.get("missing"), result.attrs["settings"].get("missing")):
        yield (
            "Any missing values were replaced by the gene's expected value in that study to "
            "estimate scores, and omitted to estimate loadings."
        )
    elif settings.get("missing") == "mean":
        yield "Any missing values were replaced by the gene's mean in that study."
    elif settings.get("missing") == "drop":
        yield "Genes with missing values were excluded."


def _programs(programs: xr.DataTree) -> Iterator[str]:
    settings = programs.attrs["settings"]
    yield (
        f"Genes were {_standardised(programs)}. We identified {_count(programs)} by rotating the "
        "leading singular vectors of the stacked studies towards sparse loadings and scores that "
        "are uncorrelated within each study."
    )
    yield (
        "Loadings were estimated by adaptive shrinkage (Stephens, 2017), and a gene was assigned "
        f"to a program if its local false sign rate was below {SURE_LFSR}."
    )
    yield (
        f"A program was called absent from a study if the {100 * settings['level']:g}% Bayesian "
        f"bootstrap interval of its variance lay below {100 * settings['threshold']:g}% of that in "
        "its strongest study, and active if it lay above and the study's own loadings agreed with "
        "those of the others."
    )


def _cell_programs(programs: xr.DataTree) -> Iterator[str]:
    settings, total = programs.attrs["settings"], programs.sizes["gene"]
    used = int((programs["mixture/gene_weights"].to_numpy() > 0).sum())
    if least := (programs.attrs.get("studies_settings") or {}).get("min_counts"):
        yield f"Cells with fewer than {least:,g} counts were excluded."
    yield (
        "Each cell's raw counts were modelled as a non-negative mixture of expression profiles. "
        f"We identified {_count(programs)} by non-negative factorisation of a truncated singular "
        f"value decomposition of the variance-scaled counts of the {used:,} most overdispersed "
        f"of {counted(total, 'gene')}."
    )
    if batch := settings.get("batch"):
        yield f"A multiplicative effect of {batch} on each gene was estimated and removed."
    yield (
        "Usages were estimated by non-negative least squares and scaled to sum to 1 in each cell. "
        "Every gene's rate was then regressed on the usages, and a gene was assigned to a program "
        "if the probability that its rate there was under 1.5 times its mean was below "
        f"{SURE_LFSR}."
    )
    yield (
        f"A program was called active in a study if the {100 * settings['level']:g}% "
        "Clopper-Pearson interval for the share of cells with high usage lay above both 0.2% and "
        f"{100 * settings['threshold']:g}% of the highest study's share, and absent if it lay "
        f"below either 0.2% or {200 * settings['threshold']:g}% of that share."
    )


def _count(programs: xr.DataTree) -> str:
    settings = programs.attrs["settings"]
    how = "a number set in advance"
    if "count" in programs.attrs.get("estimated", ()):
        how = f"the number of components above the noise level, at most {settings['max_count']}"
    return f"{counted(settings['count'], 'program')} ({how})"


def _recurrence(programs: xr.DataTree, noun: str) -> Iterator[str]:
    if programs["recurrence"].notnull().any():
        yield (
            f"Programs were estimated again in two disjoint halves of the {noun}s, and called "
            f"recurrent if all three estimates correlated above {RECURRING} and they were not "
            f"confined to one study ({recurs(programs).sum()} of {programs.sizes['program']})."
        )


def _enrichment(table: pd.DataFrame) -> str:
    sets = counted(table["gene_set"].nunique(), "gene set")
    return (
        "The strongest assigned genes of each program and sign (at most 200, or a tenth of all "
        f"genes) were tested for over-representation in {sets} with at least five analysed genes, "
        "by one-sided hypergeometric tests against the analysed genes, with the false discovery "
        f"rate controlled at {SURE_Q:.0%} (Benjamini and Hochberg, 1995)."
    )


def _associations(contents: Contents, table: pd.DataFrame) -> Iterator[str]:
    designs = contents.designs
    scores = "Scores"
    if contents.are_cells:
        scores = "Shares of the programs' summed, unconstrained least-squares amounts"
    plain = [each for each in designs if not each.is_survival]
    if varying := [each.trait.name for each in plain if not each.of_whole_studies]:
        yield (
            f"{scores} were regressed on {_each_of(varying)} by least squares, with an intercept "
            "for each study."
        )
    if constant := [each.trait.name for each in plain if each.of_whole_studies]:
        yield (
            f"{scores} were regressed on {_each_of(constant)} by least squares, with one mean for "
            "each study as the observation."
        )
    if any(each.trait.width > 2 for each in plain):
        yield "A trait with several levels was judged by the F test of all of them."
    for design in (each for each in designs if each.is_survival):
        strata = "" if design.of_whole_studies else ", stratified by study"
        yield (
            f"Survival ({in_words(each.name for each in design.tested)}) was related to each "
            f"{contents.noun} by a Cox model with Efron's method for ties{strata}."
        )
    if held := dict.fromkeys(trait.name for each in designs for trait in each.adjust):
        yield f"Models were adjusted for {in_words(held)}."
    if units := dict.fromkeys(each.unit.name for each in designs if each.unit):
        yield f"{contents.sample_noun.capitalize()}s were first averaged by {in_words(units)}."
    elif contents.are_cells and not contents.units:
        yield "Within studies, cells were treated as independent observations."
    if contents.within:
        yield f"Tests were made separately in each level of {contents.within}."
    if table["random_effect"].notna().any():
        yield "The studies' own estimates were also combined by random-effects meta-analysis."
    yield (
        f"The false discovery rate was controlled at {SURE_Q:.0%} over all "
        f"{table['q_value'].count():,} tests, pooled and by study (Benjamini and Hochberg, 1995)."
    )


def _each_of(traits: list[str]) -> str:
    return f"each of {in_words(traits)}" if len(traits) > 1 else in_words(traits)


def _comparison(comparison: xr.Dataset) -> Iterator[str]:
    dealt = f"values of {unit}" if (unit := comparison.attrs["unit"]) else "samples"
    yield (
        "Differences in co-expression were tested for each gene by score tests of its regression, "
        f"as normal scores of ranks, on up to {AXES} principal components, against "
        f"{comparison.attrs['deals'] - 1} permutations of the {dealt}, pooled over genes."
    )
    if "gene_set" in comparison:
        yield "The mean signed correlation within each gene set was compared by permutation too."


def _fit(fit: xr.DataTree) -> str:
    settings = fit.attrs["settings"]
    noise = "for each study" if settings["noise"] == "per-study" else "common to all studies"
    is_searched = settings["tau"] is None and "shared_rank" in fit.attrs["estimated"]
    chosen = " (chosen by held-out likelihood)" if is_searched else ""
    return (
        "The covariance was split into shared and study-specific parts by BLAST (Mauri, Anceschi "
        'and Dunson, "Spectral decomposition-assisted multi-study factor analysis"), with '
        f"{counted(settings['shared_rank'], 'shared factor')}{chosen}, noise variances {noise}, "
        f"and genes {_standardised(fit)}."
    )


def _standardised(result: xr.DataTree) -> str:
    settings = result.attrs["settings"]
    covariates = settings.get("covariates")
    possible = {
        "centred": settings.get("center", True),
        f"adjusted for {in_words(covariates or ())}": covariates,
        "scaled": settings["scale"],
    }
    steps = [step for step, is_taken in possible.items() if is_taken]
    return f"{in_words(steps)} within each study" if steps else "used as they were given"
