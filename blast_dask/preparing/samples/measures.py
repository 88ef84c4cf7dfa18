"""Tables that have several columns for each sample, such as its counts and its TPM."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.readers.tables import MEASURE
from blast_dask.preparing.source import Request, Source
from blast_dask.preparing.transform import ZerosAsMissing
from blast_dask.preparing.vocabulary import (
    P_VALUE,
    best_measure,
    describes_proteins,
    is_intensity,
    is_measure,
    is_side_measure,
    names_measures,
    squeezed,
)
from blast_dask.studies.labels import Labels, text_labels

_LIKELY = re.compile(
    "count|reads|signal|tpm|pkm|cpm|abundance|intensit|lfq|ibaq|quantity|area|beta|m.?val|peptid"
    "|meth|coverage|num[ct]s|detp",
    re.I,
)
_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=\d+$)")
# Where a table has only this measure, its other columns are still no samples.
_UNMISTAKABLE = re.compile(r"lfq|ibaq|reporter|pgquantity|abundancesnormali")
_MOST_MEASURES = 12


def keep_one_measure(name: str, source: Source, request: Request) -> str | None:
    """Make one of the columns such as A_count and A_TPM the sample A, and return a remark."""
    samples = source.samples
    if not source.is_table or source.genes_in != "rows" or samples.labels is None or source.layer:
        return None
    labels = samples.labels
    is_headed = MEASURE in samples.metadata and len(set(labels)) < len(labels)
    if is_headed:
        stems, measures = labels, text_labels(samples.metadata[MEASURE])
    else:
        stems, measures = _split(labels, name, request.layer or request.usual_layer)
    # A user who has left out the other measures by hand is left with plain columns.
    is_out = pd.Index(labels, dtype=object).isin(request.exclude) & (not is_headed)
    is_out[is_out] = [is_intensity(name) or not is_measure(name) for name in measures[is_out]]
    measures[is_out] = ""
    if not measures.any() or (chosen := _choose(source, stems, measures, request)) is None:
        return None
    is_chosen = measures == chosen
    own = pd.Index(stems[is_chosen], dtype=object)
    if chosen and not is_headed and not all(map(str.isdigit, own)):
        _add_unknown_measures(labels, stems, measures, set(own))
    is_other = ~is_chosen & pd.Index(np.where(measures == "", labels, stems)).isin(own)
    if re.search("intensit|abundance", chosen, re.I) and len(own) > 1:
        is_other |= ~is_chosen & np.array(list(map(describes_proteins, labels)))
    is_other &= ~is_out
    is_asked = _is_named(chosen, request.layer or request.usual_layer)
    if (
        is_asked
        or _UNMISTAKABLE.search(squeezed(chosen))
        or (is_intensity(chosen) and is_other.any())
    ):
        is_other = ~is_chosen & ~is_out
    source.layer = chosen if is_asked else None
    if not is_other.any():
        return None
    samples.ignore(is_other)
    samples.labels = np.where(is_chosen & (chosen != ""), stems, labels)
    if is_headed:
        del samples.metadata[MEASURE]
    left = pd.unique(np.where(measures == "", labels, measures)[is_other])
    remark = f"took each sample's {repr(chosen) if chosen else 'own column'}"
    if re.search("intensit|lfq|ibaq", chosen, re.I):
        source.matrix = ZerosAsMissing(source.matrix)
        remark += ", with zeros as missing"
    return f"{remark}, and left out {some_of(left, 8)}"


def _add_unknown_measures(labels: Labels, stems: Labels, measures: Labels, own: set[str]) -> None:
    """A word that goes with every sample's name is a measure too. P-values are screened later."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for at in np.flatnonzero(measures == "") if len(own) > 1 else ():
        for stem, word in _splits(labels[at]):
            if stem in own and not word.isdigit() and not re.search(P_VALUE, squeezed(word)):
                found[word][stem] = int(at)
    for word, columns in found.items():
        if len(columns) == len(own):
            stems[list(columns.values())], measures[list(columns.values())] = list(columns), word


def _is_named(measure: str, layer: str | None) -> bool:
    return layer is not None and squeezed(measure) == squeezed(layer)


def _choose(source: Source, stems: Labels, measures: Labels, request: Request) -> str | None:
    """The measure to take: "" for the columns that bear a sample's name alone."""
    names = [name for name in dict.fromkeys(measures) if name]
    for layer in (request.layer, request.usual_layer):
        if asked := [name for name in names if _is_named(name, layer)]:
            return asked[0]
    if not names_measures(names):
        return None
    # A total over all samples, such as MaxQuant's "iBAQ", is no reason to take that measure.
    counts = pd.Series(measures).value_counts()
    names = [name for name in names if 2 * counts[name] > counts[names].max()]
    chosen = best_measure(names, counts=not request.log)
    labels = source.samples.labels
    assert labels is not None
    has_bare = pd.Index(stems[measures != ""]).isin(labels[measures == ""]).all()
    if has_bare and not (chosen and request.log and chosen != best_measure(names, counts=True)):
        stems[measures == ""] = labels[measures == ""]
        return ""
    if chosen is None and len(names) > 1 and pd.Index(stems[measures != ""]).has_duplicates:
        raise several_measures(source.place, names)
    return chosen


def several_measures(place: str, names: Sequence[str]) -> BlastError:
    return BlastError(
        f"{place} has several columns for each sample ({some_of(names, _MOST_MEASURES)}), and "
        "which holds the values to analyse cannot be told. Name one with layer= (--layer)."
    )


def _split(labels: Labels, lone_sample: str, layer: str | None) -> tuple[Labels, Labels]:
    """Each column's sample and measure, which may be written in either order."""
    is_likely = bool(layer) or _LIKELY.search("\n".join(labels))
    pairs = [_split_one(label, lone_sample, layer) for label in labels] if is_likely else []
    if not pairs:
        return labels, np.full(len(labels), "", object)
    if len({stem for stem, _ in pairs} - {"", lone_sample}) > 1:
        pairs = [("", "") if stem == lone_sample else (stem, measure) for stem, measure in pairs]
    return text_labels(stem for stem, _ in pairs), text_labels(measure for _, measure in pairs)


def _splits(label: str) -> list[tuple[str, str]]:
    """Split a heading into a sample and a measure, the longest first, as in "A_raw_count"."""
    cuts = [(label[: found.start()], label[found.end() :]) for found in _BREAK.finditer(label)]
    options = [*cuts, *((stem, measure) for measure, stem in reversed(cuts))]
    return [
        (stem, m + (")" if m.count("(") > m.count(")") else ""))
        for stem, m in options
        if stem and m
    ]


def _split_one(label: str, lone_sample: str, layer: str | None) -> tuple[str, str]:
    if not layer and not _LIKELY.search(label):
        return "", ""
    for stem, measure in [(lone_sample, label), *_splits(label)]:
        if is_measure(measure) or is_side_measure(measure) or _is_named(measure, layer):
            return stem, measure
    return "", ""


def grids(labels: Labels) -> list[dict[str, list[int]]]:
    """Ways to read the headings as the same samples under several words: each word's columns."""
    stems: dict[tuple[bool, str], dict[str, int]] = defaultdict(dict)
    for at, label in enumerate(labels):
        for stem, word in _splits(label):
            stems[label.startswith(stem), word][stem] = at
    found: dict[tuple[bool, frozenset[str]], dict[str, list[int]]] = defaultdict(dict)
    for (side, word), own in stems.items():
        if len(own) > 2 and not word.isdigit():
            found[side, frozenset(own)][word] = list(own.values())
    return [grid for grid in found.values() if 1 < len(grid) <= _MOST_MEASURES]
