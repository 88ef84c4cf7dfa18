"""Signs that a program is an artefact, whichever method found it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.errors import counted, some_of
from blast_dask.gene_programs.method import FoundPrograms
from blast_dask.gene_programs.names import sure_genes
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.statistics.depth import depth_basis
from blast_dask.studies.gathering import Studies

# Larger cells have more RNA, so a real cell type can come near this correlation with depth. A
# program that follows only the bend of the curve needs less.
_DEPTH_CORRELATION, _BEND_SHARE = 0.8, 0.4
# Normal scores are carried by a third of the samples, so a small study has a lower bar.
_FEW_SAMPLES, _FEW_SHARE = 6, 1 / 6
_LEADING_GENES = 20
_FAMILIES = {
    # The 13 proteins and 2 ribosomal RNAs, also by NCBI's symbols and human Ensembl ids.
    "mitochondrial": re.compile(
        r"MT[-.:_].+|ND([1-6]|4L)|COX[1-3]|ATP[68]|CYTB|RNR[12]"
        r"|ENSG00000(198(888|763|804|712|899|938|840|886|786|695|727)"
        r"|228253|212907|211459|210082)(\.\d+)?",
        re.IGNORECASE,
    ),
    "ribosomal": re.compile(r"RP[LS]\d+([ALX]|AL|Y\d)?|RPLP[012]|RPSA", re.IGNORECASE),
}


@dataclass(frozen=True)
class Cautions:
    """The variables of these names, and a warning for those that a user can mend."""

    carrying_samples: Array
    depth_correlation: Array
    caution: Array
    warnings: list[str]


def find_cautions(found: FoundPrograms, studies: Studies, depth_remedy: str) -> Cautions:
    """`depth_remedy` is a sentence on how to be rid of a program that follows depth."""
    carrying = _carrying_samples(found.scores)
    straight, curved = _depth_correlations(found.scores, studies)
    marks = {
        "depth": (curved > _DEPTH_CORRELATION) | (curved**2 - straight**2 > _BEND_SHARE),
        "few samples": carrying < min(_FEW_SAMPLES, _FEW_SHARE * sum(studies.sizes)),
    }
    leading = list(_leading_genes(found, studies.whole.genes))
    for name, pattern in _FAMILIES.items():
        members = [sum(bool(pattern.fullmatch(gene)) for gene in genes) for genes in leading]
        marks[name] = 2 * np.array(members) > [len(genes) for genes in leading]
    caution = [",".join(name for name in marks if marks[name][k]) for k in range(len(carrying))]
    warnings = []
    if (deep := np.flatnonzero(marks["depth"])).size:
        warnings.append(
            f"The scores of {_listed(deep)} follow sequencing depth, the number of counts that a "
            f"sample happened to get, so they may be no biology at all. {depth_remedy}"
        )
    if (few := np.flatnonzero(marks["few samples"])).size:
        warnings.append(_of_few_samples(few, carrying, found.scores, studies))
    return Cautions(carrying, straight, np.array(caution, object), warnings)


def _carrying_samples(scores: Sequence[Array]) -> Array:
    """(Σx²)²/Σx⁴, which is m if m samples have equal scores and the others none."""
    squares = (np.square(each, dtype=float) for each in scores)
    second, fourth = np.sum([(each.sum(axis=0), squared_norms(each.T)) for each in squares], axis=0)
    return np.asarray(second**2 / np.where(fourth > 0, fourth, np.nan))


def _depth_correlations(scores: Sequence[Array], studies: Studies) -> tuple[Array, Array]:
    """Within studies: with the log library size, and with the best curve in it for each study."""
    products, explained, squares = np.zeros((3, scores[0].shape[1]))
    depth_squares = 0.0
    for own, member in zip(scores, studies.members, strict=True):
        if member.library_sizes is None:
            continue
        depth = np.log(member.library_sizes)
        columns = np.column_stack(
            [depth - depth.mean(), depth_basis(member.library_sizes, len(own))]
        )
        # In the scores' own type, since with a million cells a copy in float64 takes long.
        centred = own - own.mean(axis=0, dtype=float).astype(own.dtype)
        along = centred.T @ columns.astype(own.dtype)
        products += along[:, 0]
        squares += np.einsum("ik,ik->k", centred, centred, dtype=float)
        depth_squares += np.var(depth) * len(depth)
        explained += squared_norms(along[:, 1:])
    squares[(squares == 0) | (depth_squares < 1e-12)] = np.nan
    straight = products / np.sqrt(squares * max(depth_squares, 1e-12))
    return straight, np.sqrt(explained / squares)


def _leading_genes(found: FoundPrograms, genes: Array) -> Iterator[Array]:
    """For each program, the sure genes that rise most with it."""
    for loadings, rates in zip(found.loadings.T, found.lfsr.T, strict=True):
        sure = sure_genes(loadings, rates)
        yield genes[sure[loadings[sure] > 0][:_LEADING_GENES]]


def _of_few_samples(
    programs: Array, carrying: Array, scores: Sequence[Array], studies: Studies
) -> str:
    ends, parts = np.cumsum(studies.sizes), []
    for program in programs[:5].tolist():
        sizes = np.abs(np.concatenate([each[:, program] for each in scores]))
        rows = np.argsort(-sizes, kind="stable")[: round(carrying[program])]
        members = [(studies.members[s], ends[s]) for s in np.searchsorted(ends, rows, "right")]
        labels = [m.obs[row - end] for (m, end), row in zip(members, rows, strict=True)]
        names = dict.fromkeys(member.name for member, _ in members)
        parts.append(f"program {program} on {some_of(labels, _FEW_SAMPLES)} of {some_of(names)}")
    return (
        f"{counted(len(programs), 'program')} rest{'s' * (len(programs) == 1)} on very few "
        f"samples: {'; '.join(parts)}{'; ...' * (len(programs) > 5)}. Those samples may be faulty, "
        "or of a rare kind. If they are faulty, prepare the studies again without them, with "
        "exclude (--exclude)."
    )


def _listed(programs: Array) -> str:
    return f"program{'s' * (len(programs) > 1)} {', '.join(map(str, programs))}"
