"""Headings and labels that have a usual meaning in genomics tables."""

import re

_GENE_HEADING = re.compile(
    r"(ensembl|entrez|ncbi|hgnc|hugo|mgi|refseq)?"
    r"(gene|feature|probe|probeset|transcript|protein|cpg|symbol|tracking|target)s?"
    r"(stable)?(id|name|symbol)?s?|(ensembl|entrez|refseq|ilmn)(id)?|idref"
)
_SAMPLE_HEADING = re.compile(
    r"(sample|cell|barcode|cellbarcode|patient|subject|donor|obs|individual)s?(id|name)?s?"
)
# No pattern may match a real gene: IDS, GC and the fly's "row" are near misses.
_PLAIN_HEADING = re.compile(r"id|names?|index|labels?|rownames?|rowid|identifier|unnamed0")
_ANNOTATION = re.compile(
    r"(gene|transcript|effective|exon|feature)?(length|width)|(gene)?(start|end|stop)(position|bp)?"
    r"|chr|chrom|chromosome(name)?|seqnames?|strand|(gene)?description|(gene)?(bio)?type"
    r"|gc(content|percent)|position|mapinfo"
)

# What HTSeq, STAR and spreadsheets add below or above the genes.
SUMMARY_ROWS = frozenset(
    {
        *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"),
        *("__alignment_not_unique", "no_feature", "ambiguous", "too_low_aQual", "not_aligned"),
        *("alignment_not_unique", "N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
        *("Total", "TOTAL", "total", "Grand Total"),
    }
)


def genes_in_by_heading(heading: str) -> str | None:
    """Where the genes are, going by the heading of the row labels."""
    word = _word(heading)
    if _GENE_HEADING.fullmatch(word):
        return "rows"
    return "columns" if _SAMPLE_HEADING.fullmatch(word) else None


def heads_labels(heading: str) -> bool:
    """Whether a column with this heading holds labels, even if they are all digits."""
    return bool(genes_in_by_heading(heading) or _PLAIN_HEADING.fullmatch(_word(heading)))


def is_annotation(heading: str) -> bool:
    """Whether a column with this heading describes the rows, even if it holds numbers."""
    if heading[-1:].isdigit():  # A quick way out for the ids in a header of a million.
        return heading == "Unnamed: 0"
    return heads_labels(heading) or bool(_ANNOTATION.fullmatch(_word(heading)))


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())
