"""Headings and labels that have a usual meaning in genomics tables."""

import re
from collections.abc import Iterable

_GENE_HEADING = re.compile(
    r"(ensembl|entrez|ncbi|hgnc|hugo|mgi|refseq)?"
    r"(gene|feature|probe|probeset|transcript|protein|cpg|symbol|tracking|target)s?"
    r"(stable)?(id|name|symbol)?s?|(ensembl|entrez|refseq|ilmn)(id)?|idref|proteingroups?"
)
_SAMPLE_HEADING = re.compile(
    r"(sample|cell|barcode|cellbarcode|patient|subject|donor|obs|individual)s?(id|name)?s?"
    r"|cell(index|label|number|num|no)|entityid"
)
# No pattern may match a real gene: IDS, GC and the fly's "row" are near misses.
_PLAIN_HEADING = re.compile(r"id|names?|index|labels?|rownames?|rowid|identifier|unnamed0")
_ANNOTATION = re.compile(
    r"(gene|transcript|effective|exon|feature)?(length|width)|(gene)?(start|end|stop)(position|bp)?"
    r"|chr|chrom|chromosome(name)?|seqnames?|strand|(gene)?description|(gene)?(bio)?type"
    r"|gc(content|percent)|position|mapinfo|efflength|locuslink(id)?|cytoband"
    # Of proteins and of methylation probes.
    r"|(n|num|numberof|unique|razorunique)(proteotypic|unique|razor)?(sequences|peptides|proteins)"
    r"|peptides|psms|molweight(kda)?|mwkda|sequence(length|coverage)s?|\w+description"
    r"|(genomic)?coordinate|(probe|protein|combined)(length|probability|totalpeptides)|genomebuild"
    r"|referenceintensity|numberpsms?|maxpepprob"
)
_TRAIT = re.compile(
    r"age|sex|gender|batch|plate|lane|stage|grade|replicate|dose|timepoint|condition|treatment"
    r"|group|cluster|study|lib(rary)?size|sizefactors?|totalcounts|n(count|feature)rna|ngenes"
    r"|ncounts|(percent|pctcounts)(mt|mito)"
)
# In lower case these are genes of the fly.
_TRAITS_IN_CAPITALS = ("RIN", "BMI", "PMI")
P_VALUE = (
    r"(adj|adjusted|raw|corrected|detection)?[pq]val(ue)?s?(adj|adjusted)?|padj(usted)?|adjp|fdr"
)
EFFECT = r"log[0-9]*(fc|foldchange)|foldchange|lfc(se)?|basemean[ab]?|aveexpr|logcpm"
_STATISTIC = re.compile(f"{P_VALUE}|{EFFECT}")
_SUMMARY = re.compile(
    r"(grand|row|col|column|overall)?(total|sum|mean|average|avg|median|stdev|stddev|variance)s?"
    r"(counts?|reads|expr|expression|tpm)?|lib(rary)?size|standarddeviation"
)
_COUNT = re.compile(r"(raw|read|est|expected|num)?(counts?|reads)")
_ABUNDANCE = re.compile(
    r"tpm|abundance|scaledestimate|[fr]pkm|cpm|normali[sz]edcounts?|(avg)?signal"
)
# What proteomics and methylation tools measure, from the best to the last resort.
_INTENSITIES = [
    re.compile(pattern)
    for pattern in (
        r"(pg)?(max)?lfq(intensity)?",
        r"reporterintensitycorrected",
        r"abundances?normali[sz]ed|normali[sz]ed(abundance|intensity|area)|pgquantity|npx",
        r"(avg|average)beta|betavalues?",
        r"(reporter)?intensity",
        r"(pg)?ibaq|(peak)?area|beta|mvalues?",
    )
]
# Measures that stand beside those, and are never taken unasked.
_SIDE_MEASURE = re.compile(
    r"(razorunique|unique|razor)?peptides|(msms|(unique|total)?spectral|abundances|reporterintensity)"
    r"counts?|(sequence)?coverage|(un)?meth(ylated)?(signal|intensity|counts?|reads)?"
    r"|signal[ab]|(maxlfq)?(unique|total)intensity|abundancesscaled|num[ct]s|detp"
)

_OF_PROTEINS = re.compile(
    r"^#|^(intensity|pep|mass|charge|calc\W+pi)$|\b(score|psms?|peptides|coverage|ms/ms)\b", re.I
)

# The gene metadata in which readers keep the kind of each feature, and those kinds, `squeezed`.
FEATURE_TYPE = "feature_type"
EXPRESSION_TYPES = ("geneexpression", "gex")
OTHER_FEATURE_TYPES = (
    *("antibodycapture", "antibody", "adt", "ab", "abseq", "hto", "prot", "antigencapture"),
    *("multiplexingcapture", "crisprguidecapture", "peaks", "atac"),
)

# What HTSeq, STAR and spreadsheets add below or above the genes.
SUMMARY_ROWS = frozenset(
    {
        *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"),
        *("__alignment_not_unique", "no_feature", "ambiguous", "too_low_aQual", "not_aligned"),
        *("alignment_not_unique", "N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
        *("Total", "TOTAL", "total", "Grand Total", "Sum", "SUM", "Mean", "Average", "Median"),
        *("Total counts", "Total reads", "Library size"),
    }
)


def genes_in_by_heading(heading: str) -> str | None:
    """Where the genes are, going by the heading of the row labels."""
    word = squeezed(heading)
    if _GENE_HEADING.fullmatch(word):
        return "rows"
    return "columns" if _SAMPLE_HEADING.fullmatch(word) else None


def heads_labels(heading: str) -> bool:
    """Whether a column with this heading holds labels, even if they are all digits."""
    return bool(genes_in_by_heading(heading) or _PLAIN_HEADING.fullmatch(squeezed(heading)))


def is_annotation(heading: str) -> bool:
    """Whether a column with this heading describes the rows, even if it holds numbers."""
    if heading[-1:].isdigit():  # A quick way out for the ids in a header of a million.
        return heading == "Unnamed: 0"
    word = squeezed(heading)
    is_known = any(kind.fullmatch(word) for kind in (_ANNOTATION, _STATISTIC))
    return is_known or heads_labels(heading) or is_trait(heading)


def is_trait(heading: str) -> bool:
    """Whether this names something that is known of samples, and is often a number."""
    return heading in _TRAITS_IN_CAPITALS or bool(_TRAIT.fullmatch(squeezed(heading)))


def is_statistic(heading: str) -> bool:
    """Whether this heads a result of a test for differential expression."""
    return bool(_STATISTIC.fullmatch(squeezed(heading)))


def is_summary(heading: str) -> bool:
    return bool(_SUMMARY.fullmatch(squeezed(heading)))


def is_measure(name: str) -> bool:
    return any(kind.fullmatch(squeezed(name)) for kind in (_COUNT, _ABUNDANCE, *_INTENSITIES))


def names_measures(names: Iterable[str]) -> bool:
    """Whether these are surely measures. Alone, "beta" may be a cell type, and "area" a place."""
    known = {squeezed(name) for name in names if is_measure(name) or is_side_measure(name)}
    return len(known) > 1 or bool(known - {"beta", "area", "coverage", "peptides", "meth"})


def describes_proteins(heading: str) -> bool:
    """Whether a search engine may have written this. Samples have such names too, but rarely."""
    return bool(_OF_PROTEINS.search(heading))


def is_intensity(name: str) -> bool:
    """Whether this is a measure of proteins or of methylation."""
    return any(kind.fullmatch(squeezed(name)) for kind in _INTENSITIES)


def is_side_measure(name: str) -> bool:
    return bool(_SIDE_MEASURE.fullmatch(squeezed(name)))


def best_measure(names: Iterable[str], *, counts: bool) -> str | None:
    """Pick a sample's counts among its measures if those are wanted, and else an abundance."""
    # TPM, unlike FPKM, adds up to the same in every sample.
    ordered = sorted(names, key=lambda name: squeezed(name) != "tpm")
    usual = (_COUNT, _ABUNDANCE) if counts else (_ABUNDANCE, _COUNT)
    kinds = (*_INTENSITIES[:-2], *usual, *_INTENSITIES[-2:])
    return next((n for kind in kinds for n in ordered if kind.fullmatch(squeezed(n))), None)


def squeezed(heading: str) -> str:
    """In lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.lower())
