"""Tables that have several columns for each sample, such as its counts and its TPM."""

import re

import numpy as np
import pandas as pd

from blast_dask.errors import some_of
from blast_dask.inputs.readers.tables import MEASURE
from blast_dask.inputs.source import Labels, Source, text_labels
from blast_dask.inputs.vocabulary import best_measure, is_measure

_LIKELY = re.compile("count|reads|signal|tpm|pkm|cpm|abundance", re.I)
_BREAK = re.compile(r"[\W_]+")


def keep_one_measure(name: str, source: Source, *, counts: bool) -> str | None:
    """Of columns such as A_count and A_TPM, make one the sample A. Returns a remark on that."""
    samples = source.samples
    if not source.is_table or source.genes_in != "rows" or samples.labels is None:
        return None
    is_headed = MEASURE in samples.metadata and len(set(samples.labels)) < len(samples.labels)
    if is_headed:
        stems, measures = samples.labels, text_labels(samples.metadata[MEASURE])
    else:
        stems, measures = _split(samples.labels, name)
    chosen = best_measure(dict.fromkeys(measures), counts=counts)
    is_other = (measures != chosen) & pd.Index(stems).isin(stems[measures == chosen])
    if not is_other.any():
        return None
    samples.ignore(is_other)
    samples.labels = np.where(measures == chosen, stems, samples.labels)
    if is_headed:
        del samples.metadata[MEASURE]
    return f"took each sample's {chosen!r}, and left out {some_of(pd.unique(measures[is_other]))}"


def _split(labels: Labels, lone_sample: str) -> tuple[Labels, Labels]:
    """Each column's sample and measure, which may be written in either order."""
    pairs = [
        _split_one(label, lone_sample) if _LIKELY.search(label) else ("", "") for label in labels
    ]
    return text_labels(stem for stem, _ in pairs), text_labels(measure for _, measure in pairs)


def _split_one(label: str, lone_sample: str) -> tuple[str, str]:
    if is_measure(label):
        return lone_sample, label
    cuts = [(label[: found.start()], label[found.end() :]) for found in _BREAK.finditer(label)]
    # The longest measure first, as in "A_raw_count".
    options = [*cuts, *((stem, measure) for measure, stem in reversed(cuts))]
    return next((pair for pair in options if is_measure(pair[1])), ("", ""))
