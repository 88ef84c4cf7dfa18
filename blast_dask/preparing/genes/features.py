"""Leaving out the features that are no genes, and must not count towards a sample's total."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import counted, some_of
from blast_dask.preparing.report import Report
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import (
    EXPRESSION_TYPES,
    FEATURE_TYPE,
    OTHER_FEATURE_TYPES,
    squeezed,
)
from blast_dask.studies.labels import Labels, text_labels

_TYPE_HEADINGS = ("featuretype", "featuretypes", "modality", "type", "assay")
# Parts of labels, where a line break stands for either end. In lower case, adt-1 is a worm's gene.
_ANTIBODY = (
    *("|pAbO\n", " (Ab)\n", "TotalSeq", "totalseq", "Totalseq", "TOTALSEQ", "\nHashtag"),
    *(f"\n{word}{mark}" for word in ("ADT", "HTO", "CITE") for mark in "-_:"),
    *(f"{mark}{word}\n" for word in ("ADT", "HTO", "PROT") for mark in "-_."),
)
# What the search engines of proteomics add to the proteins that they look for.
_DECOY = ("\nREV__", "\nCON__", "\nrev_", "\ncontam_", "\nDECOY_", "\ncRAP-")
_FLAG_HEADINGS = ("reverse", "decoy", "contaminant", "potentialcontaminant", "onlyidentifiedbysite")
_NO_GENES = {
    "spike-ins": re.compile(r"^(?:ERCC[-_.]\d{5}|SIRV\d+|gSpikein_\w+).*", re.M),
    "peaks": re.compile(r"^(?:chr\w+|\d\d?|[XY])[-:_.]\d{3,}[-_.]\d{3,}$", re.M),
}


def leave_out_other_features(sources: Mapping[str, Source], report: Report) -> None:
    """A source that holds nothing else, such as a panel of antibodies, stays whole."""
    remarks = []
    for name, source in sources.items():
        for is_other, kind in _other_features(source):
            kept = source.genes.kept(source.gene_count)
            if 0 < (count := int(is_other[kept].sum())) < len(kept):
                source.genes.ignore(is_other)
                remarks.append((name, f"left out {counted(count, 'feature')} {kind}"))
        source.genes.metadata.pop(FEATURE_TYPE, None)
    report.say_of_each(remarks)


def _other_features(source: Source) -> Iterator[tuple[NDArray[np.bool_], str]]:
    genes, is_flagged = source.genes, np.zeros(source.gene_count, bool)
    for heading, cells in genes.metadata.items():
        if squeezed(heading) in _TYPE_HEADINGS:
            codes, types = pd.factorize(text_labels(cells))
            words = list(map(squeezed, types))
            is_other = np.isin(words, OTHER_FEATURE_TYPES)
            if np.isin(words, EXPRESSION_TYPES).any():
                is_other = ~np.isin(words, [*EXPRESSION_TYPES, ""])
            yield is_other[codes], f"of type {some_of(sorted(types[is_other]))}"
        elif squeezed(heading) in _FLAG_HEADINGS:
            is_flagged |= np.isin(text_labels(cells), ("+", "True", "TRUE"))
    if genes.labels is None:
        return
    is_antibody = _marked(genes.labels, _ANTIBODY)
    is_decoy = _marked(genes.labels, _DECOY) | is_flagged
    for kind, pattern in _NO_GENES.items():
        is_named = _matching(genes.labels, pattern)
        yield is_named, f"named as {kind} ({some_of(genes.labels[is_named])})"
    yield is_antibody, f"named as antibodies ({some_of(genes.labels[is_antibody])})"
    yield is_decoy, f"marked as decoys or contaminants ({some_of(genes.labels[is_decoy])})"


def _marked(labels: Labels, marks: tuple[str, ...]) -> NDArray[np.bool_]:
    joined, found = "\n".join(["", *labels, ""]), np.zeros(len(labels), bool)
    for mark in (mark for mark in marks if mark in joined):
        found |= [mark in f"\n{label}\n" for label in labels]
    return found


def _matching(labels: Labels, pattern: re.Pattern[str]) -> NDArray[np.bool_]:
    return pd.Index(labels, dtype=object).isin(pattern.findall("\n".join(labels)))
