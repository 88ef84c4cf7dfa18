"""The output of programs that quantify one sample: how each is known, and what it measures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.source import Request
from blast_dask.preparing.text.table import Table
from blast_dask.preparing.vocabulary import squeezed

STRANDS = ("unstranded", "forward", "reverse")
# Libraries that keep the strand have about 95% of their reads on one; the others have half.
_STRANDED_SHARE = 0.8


@dataclass(frozen=True)
class Quantifier:
    """A format: its columns of counts and of TPM, and the further headings that mark it."""

    name: str
    counts: str | None
    abundance: str | None
    marks: tuple[str, ...] = ()

    def measures(self, place: str, columns: Sequence[str], request: Request) -> list[str]:
        """The columns to read. STAR's strand cannot be chosen until all files are read."""
        if request.layer is not None:
            if request.layer not in columns:
                raise BlastError(
                    f"{place} has no column {request.layer!r}; it has {some_of(columns, 8)}. "
                    "Name one with layer= (--layer)."
                )
            return [request.layer]
        if request.usual_layer and request.usual_layer in columns:
            return [request.usual_layer]
        if self == STAR:
            return list(STRANDS)
        by_word = {squeezed(name): name for name in columns}
        wanted = (self.abundance, self.counts) if request.log else (self.counts, self.abundance)
        return [next(by_word[squeezed(name)] for name in wanted if name)]


STAR = Quantifier("STAR", None, None)
STRINGTIE = Quantifier("StringTie", None, "TPM", ("Coverage", "FPKM"))
_BY_HEADER = (
    Quantifier("salmon", "NumReads", "TPM", ("EffectiveLength",)),
    Quantifier("kallisto", "est_counts", "tpm", ("eff_length",)),
    Quantifier("RSEM", "expected_count", "TPM", ("effective_length",)),
    Quantifier("GDC", "unstranded", "tpm_unstranded", ("stranded_first",)),
    STRINGTIE,
)
# Once `squeezed`, one of these is near the top of every such file.
MARKS = ("nunmapped", *(squeezed(quantifier.marks[0]) for quantifier in _BY_HEADER))
# How the programs end the names of their files. If a folder has several, the first is read.
_ENDINGS = (
    *("quant.sf", "quant.genes.sf", ".sf", "abundance.tsv", "genes.results", "isoforms.results"),
    *("ReadsPerGene.out.tab", "star_gene_counts.tsv"),
)
_ENDING = re.compile(
    rf"(.*?)(rna_seq\.augmented_)?({'|'.join(map(re.escape, _ENDINGS))})(\.(gz|bz2|xz))?"
)


def quantifier_of(table: Table) -> Quantifier | None:
    layout = table.layout
    if layout.header is None:
        is_star = layout.first_label == "N_unmapped" and len(layout.value_columns) == len(STRANDS)
        return STAR if is_star else None
    headings = set(map(squeezed, layout.header))
    return next(
        (q for q in _BY_HEADER if _is_marked(q, headings)),
        None,
    )


def _is_marked(quantifier: Quantifier, headings: set[str]) -> bool:
    needed = (quantifier.counts, quantifier.abundance, *quantifier.marks)
    return all(squeezed(name) in headings for name in needed if name)


def named_as_output(names: Sequence[str], request: Request) -> list[str]:
    """Pick the files of a folder that one of the programs seems to have written."""
    endings = {name: found[3] for name in names if (found := _ENDING.fullmatch(name))}
    if not endings:
        return []
    best = min(endings.values(), key=_ENDINGS.index)
    # salmon -g has summed the transcripts already. A user's own table of names is for those.
    if best == "quant.sf" and "quant.genes.sf" in endings.values() and not request.renames_genes:
        best = "quant.genes.sf"
    return [name for name, ending in endings.items() if ending == best]


def sample_name(file_name: str) -> str | None:
    """What stands before a program's ending, which may be nothing. None for other names."""
    found = _ENDING.fullmatch(file_name)
    return None if found is None else found[1].rstrip("._-")


def choose_strand(totals: NDArray[np.float64]) -> tuple[int, str, bool]:
    """From each sample's reads in STAR's three columns: the column, the reason, and any doubt."""
    stranded = totals[:, 1] + totals[:, 2]
    shares = totals[stranded > 0, 1] / stranded[stranded > 0]
    votes = set(np.select([shares > _STRANDED_SHARE, shares < 1 - _STRANDED_SHARE], [1, 2]))
    if len(votes) > 1:
        spread = f"{shares.min():.0%} to {shares.max():.0%}"
        reason = (
            f"since the samples' libraries differ, with {spread} of reads on the forward strand"
        )
        return 0, reason, True
    forward = totals[:, 1].sum() / max(stranded.sum(), 1)
    return (
        int(max(votes, default=0)),
        f"since {forward:.0%} of reads are on the forward strand",
        False,
    )
