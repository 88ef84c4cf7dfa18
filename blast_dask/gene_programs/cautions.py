"""Signs that a program is an artefact, whichever method found it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import counted, some_of
from blast_dask.gene_programs.method import FoundPrograms
from blast_dask.gene_programs.names import leading_genes
from blast_dask.gene_programs.recurrence import ONE_STUDY
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.statistics.depth import depth_basis
from blast_dask.studies.gathering import Studies

# Larger cells have more RNA, so a real cell type can come near this correlation with depth. A
# program that follows only the bend of the curve needs less.
_DEPTH_CORRELATION, _BEND_SHARE = 0.8, 0.4
# Normal scores are carried by a third of the samples, so a small study has a lower bar.
_FEW_SAMPLES, _FEW_SHARE = 6, 1 / 6
# A study with less than this share of the strongest one's variance or prevalence has only a trace.
_TRACE = 0.2
_LEADING_GENES = 20
# Each family's labels, and how many of a program's five strongest genes suffice to mark it.
_FAMILIES = {
    # The 13 proteins and 2 ribosomal RNAs, also by NCBI's symbols and human Ensembl ids, and the
    # pseudogenes that their reads are mapped to.
    "mitochondrial": (
        r"MT[-.:_].+|ND([1-6]|4L)|COX[1-3]|ATP[68]|CYTB|RNR[12]|MT(ND|CO|ATP|CYB|RNR)\w*[PL]\d+"
        r"|ENSG00000(198(888|763|804|712|899|938|840|886|786|695|727)"
        r"|228253|212907|211459|210082)(\.\d+)?",
        4,
    ),
    "ribosomal": (r"RP[LS]\d+([ALX]|AL|Y\d)?|RPLP[012]|RPSA", 4),
    "spike-in": (r"ERCC[-._]?\d{5}|SIRV[-._]?\d+|AFFX[-._].+", 3),
    # Few genes tell the sexes apart, and a panel may have only two of them.
    "sex": (
        r"XIST|TSIX|RPS4Y[12]|DDX3Y|EIF1AY|EIF2S3Y|KDM5D|JARID1D|UTY|USP9Y|ZFY|PRKY|NLGN4Y|TMSB4Y"
        r"|TXLNGY|CYorf15[AB]|TTTY1[45]"
        r"|ENSG00000(229807|129824|067048|198692|012817|183878|114374|067646)(\.\d+)?",
        2,
    ),
}
_VERY_STRONGEST = 5


@dataclass(frozen=True)
class Cautions:
    """This holds the variables of these names, and warnings of what a user can mend."""

    carrying_samples: Array
    depth_correlation: Array
    caution: Array
    warnings: list[str]


def find_cautions(
    found: FoundPrograms, studies: Studies, depth_remedy: str, executor: Executor
) -> Cautions:
    """Mark the doubtful programs. `depth_remedy` says how to be rid of one of depth."""
    given = zip(found.scores, (member.library_sizes for member in studies.members), strict=True)
    second, fourth, *of_depth = np.sum(executor.each("Cautions", _score_sums, list(given)), axis=0)
    # This is m if m samples have equal scores, and the others none.
    carrying = second**2 / np.where(fourth > 0, fourth, np.nan)
    straight, curved = _depth_correlations(*of_depth)
    marks = {
        "depth": (curved > _DEPTH_CORRELATION) | (curved**2 - straight**2 > _BEND_SHARE),
        "few samples": carrying < min(_FEW_SAMPLES, _FEW_SHARE * sum(studies.sizes)),
        ONE_STUDY: _is_of_one_study(found.strengths, found.variables["status"] == "active"),
        **_families(found, studies.whole.genes),
    }
    caution = [",".join(name for name in marks if marks[name][k]) for k in range(len(carrying))]
    warnings = []
    if (deep := np.flatnonzero(marks["depth"])).size:
        warnings.append(
            f"The scores of {_listed(deep)} follow sequencing depth, the number of counts that a "
            f"{'cell' if studies.are_cells else 'sample'} happened to get, so they may be no "
            f"biology at all. {depth_remedy}"
        )
    if (few := np.flatnonzero(marks["few samples"])).size:
        warnings.append(_of_few_samples(few, carrying, found.scores, studies))
    return Cautions(carrying, straight, np.array(caution, object), warnings)


def _score_sums(study: tuple[Array, Array | None]) -> Array:
    """Sum a study's scores squared, to the fourth power, and for `_depth_correlations`."""
    scores, sizes = study[0][:].astype(float, order="C"), study[1]
    sums = np.zeros((6, scores.shape[1]))
    sums[:2] = squared_norms(scores.T), squared_norms(scores.T**2)
    if sizes is not None:
        depth, centred = np.log(sizes) - np.log(sizes).mean(), scores - scores.mean(axis=0)
        sums[2:4] = depth @ centred, squared_norms(centred.T @ depth_basis(sizes, len(sizes)))
        sums[4], sums[5] = squared_norms(centred.T), depth @ depth
    return sums


def _depth_correlations(
    products: Array, explained: Array, squares: Array, depth_squares: Array
) -> tuple[Array, Array]:
    """Correlate scores with the log library size within studies, as a line and as a curve."""
    squares = np.where((squares == 0) | (depth_squares < 1e-12), np.nan, squares)
    return products / np.sqrt(squares * depth_squares.clip(1e-12)), np.sqrt(explained / squares)


def _is_of_one_study(strengths: Array, is_active: Array) -> Array:
    """Mark the programs that one study has, and the others at most a trace of."""
    if len(strengths) < 2:
        return np.zeros(strengths.shape[1], bool)
    strongest = np.max(strengths * is_active, axis=0)
    carriers = np.sum(is_active & (strengths > _TRACE * strongest), axis=0)
    # Studies that are too small for a verdict may still show together that they have it.
    elsewhere = (strengths.sum(axis=0) - strongest) / (len(strengths) - 1)
    return np.asarray((carriers == 1) & (elsewhere < _TRACE * strongest))


def _families(found: FoundPrograms, genes: Array) -> dict[str, Array]:
    """Mark, for each family, the programs whose leading genes are mostly of it."""
    marks = {name: np.zeros(found.loadings.shape[1], bool) for name in _FAMILIES}
    for program, (loadings, rates) in enumerate(zip(found.loadings.T, found.lfsr.T, strict=True)):
        leading = leading_genes(loadings, rates)
        rising = genes[leading[loadings[leading] > 0][:_LEADING_GENES]]
        for name, (pattern, enough) in _FAMILIES.items():
            of_strongest, of_rising = (
                sum(bool(re.fullmatch(pattern, gene, re.IGNORECASE)) for gene in some)
                for some in (genes[leading[:_VERY_STRONGEST]], rising)
            )
            marks[name][program] = of_strongest >= enough or 2 * of_rising > len(rising)
    return marks


def _of_few_samples(
    programs: Array, carrying: Array, scores: Sequence[Array], studies: Studies
) -> str:
    ends, parts = np.cumsum(studies.sizes), []
    for program in programs[:5].tolist():
        sizes = np.abs(np.concatenate([each[:][:, program].copy() for each in scores]))
        rows = np.argsort(-sizes, kind="stable")[: round(carrying[program])]
        members = [(studies.members[s], ends[s]) for s in np.searchsorted(ends, rows, "right")]
        labels = [m.obs[row - end] for (m, end), row in zip(members, rows, strict=True)]
        names = dict.fromkeys(member.name for member, _ in members)
        parts.append(f"program {program} on {some_of(labels, _FEW_SAMPLES)} of {some_of(names)}")
    if len(programs) > len(parts):
        parts.append("...")
    verb = "rests" if len(programs) == 1 else "rest"
    noun = "cells" if studies.are_cells else "samples"
    return (
        f"{counted(len(programs), 'program')} {verb} on very few "
        f"{noun}: {'; '.join(parts)}. Those {noun} may be faulty, "
        "or of a rare kind. If they are faulty, prepare the studies again without them, with "
        "exclude (--exclude)."
    )


def _listed(programs: Array) -> str:
    return f"program{'s' if len(programs) > 1 else ''} {', '.join(map(str, programs))}"
