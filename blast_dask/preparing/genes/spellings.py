"""Labels that name no gene, and different spellings of one gene."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import counted, some_of
from blast_dask.preparing.report import Report
from blast_dask.studies.labels import Labels, as_r_name, text_labels

# Ensembl and RefSeq ids. GENCODE adds _PAR_Y to a second copy, and "|..." to transcripts.
_VERSIONED = re.compile(
    r"((?:ENS[A-Z]*[GTP]\d{11}|[NX][MRP]_\d{6,}))\.\d+(?:_\d+)?(_PAR_Y)?(?:\|.*)?"
)
# What Cell Ranger puts in front with a reference of several genomes. Seurat makes it a hyphen.
_GENOME = re.compile(r"^(?:GRC[hmz]\d\d|hg(?:19|38)|mm(?:9|10|39)|rn[67]|dm6)(?:_premrna)?[-_.]+")
# Stands in an array of labels for an entry that must match nothing.
NO_LABEL: Any = None
PLACEHOLDERS = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NULL", "null", "None", "---", "--", "-", "?", "."}
)
# These are also genes of the fly, so they are placeholders only where they repeat.
_PLACEHOLDERS_IF_REPEATED = ("nan", "na")
_MADE_UNIQUE = re.compile(r"(NA|nan|NaN)[.\-_]\d*")
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"^(?:\d\d?[-./ ]+{_MONTH}(?:[-/ ]\d\d(?:\d\d)?)?|(?:mar|sep|oct|dec)-\d\d"
    r"|\d{4}-\d\d-\d\d(?:[ T]00:00:00)?|\d\d?[./]\d\d?[./]\d\d(?:\d\d)?)$",
    re.I | re.M,
)
# The days from 1995 to 2036, as spreadsheets count them.
_DAY_NUMBER = re.compile(r"^(?:3[5-9]|4\d)\d{3}$", re.M)


def without_version(label: str) -> str:
    found = _VERSIONED.fullmatch(label)
    return label if found is None else found[1] + (found[2] or "")


def without_genome(label: str) -> str:
    return _GENOME.sub("", label)


def loosest_key(ignore_case: bool) -> Callable[[str], str]:
    """What two labels must have in common to be taken for one gene."""
    return (lambda label: without_version(label).casefold()) if ignore_case else without_version


def without_non_labels(
    labels: Mapping[str, Labels], matching: bool, report: Report
) -> dict[str, Labels]:
    """Take away the labels that stand for no gene or for several, which must not be merged.

    They become `NO_LABEL`. A lone "NA" harms only if there are other studies to be `matching`.
    """
    distinct = pd.factorize(np.concatenate(list(labels.values())))[1]
    text = "\n".join(distinct)
    dates = set(_DATE.findall(text))
    days = _DAY_NUMBER.findall(text)
    if (
        days
        and 20 * sum(map(str.isdigit, distinct)) < len(distinct) + 100
        and len(days) < len(distinct) / 4
    ):
        dates.update(days)
    made_unique = list(filter(_MADE_UNIQUE.fullmatch, distinct))
    suspects = [*PLACEHOLDERS, *_PLACEHOLDERS_IF_REPEATED, *made_unique, *dates]
    cleaned, remarks, dated, dropped = dict(labels), [], {}, 0
    for name, own in labels.items():
        positions = np.flatnonzero(pd.Index(own, dtype=object).isin(suspects))
        found = pd.Index(own[positions], dtype=object)
        is_date, repeats = found.isin(dates), found.duplicated(keep=False)
        is_void = repeats | (found.isin(PLACEHOLDERS) & (matching or found.isin(made_unique).any()))
        is_void |= found.isin(made_unique)
        if is_date.any():
            dated[name], dropped = found[is_date], dropped + int((is_date & repeats).sum())
            report.record_labels("date_labels", name, found[is_date])
        if len(void := found[is_void & ~is_date]):
            amount = counted(len(void), "gene")
            remarks.append(
                (
                    name,
                    f"dropped {amount} with a placeholder for a label ({some_of(void.unique())})",
                )
            )
        if is_void.any():
            cleaned[name] = own.copy()
            cleaned[name][positions[is_void]] = NO_LABEL
    report.say_of_each(remarks)
    if dated:
        every = np.concatenate(list(dated.values()))
        report.say(
            f"In {some_of(dated, 5)}, {counted(len(every), 'gene label')} look like spreadsheet "
            f"dates ({some_of(pd.unique(every), 4)}), as symbols such as MARCH1 and SEPT2 become "
            "in Excel. They match no intact symbol"
            + (
                f", and {dropped:,} that repeat were dropped, since they may be different genes"
                if dropped
                else ""
            )
            + ". Export the table again with the labels as text, or use gene ids.",
            doubt=True,
        )
    return cleaned


def respelt(
    labels: Mapping[str, Labels], known: Labels | None, key: Callable[[str], str], *, bare: bool
) -> dict[str, Labels]:
    """Give labels with one `key` one spelling: that of `known`, else the first or the `bare` key.

    Labels that one source tells apart stay as they are.
    """
    lists = [*([] if known is None else [known]), *labels.values()]
    codes, distinct = pd.factorize(np.concatenate(lists))
    groups, keys = pd.factorize(text_labels(map(key, distinct)))
    parts = np.split(codes, np.cumsum([len(own) for own in lists])[:-1])
    is_ambiguous = np.zeros(len(keys), bool)
    for own in parts:
        is_ambiguous |= np.bincount(groups[np.unique(own[own >= 0])], minlength=len(keys)) > 1
    # What R has not changed comes first, but the training data keep their spelling.
    is_key, is_known = distinct == keys[groups], np.zeros(len(distinct), bool)
    is_known[[] if known is None else parts[0]] = True
    order = np.lexsort([is_key & (key is as_r_name), ~is_known])
    spellings = distinct[order[np.unique(groups[order], return_index=True)[1]]]
    if key is as_r_name:
        # CD4+ and CD4- have one name in R, and are two.
        is_ambiguous |= np.bincount(groups[~is_key], minlength=len(keys)) > 1
    if bare:
        unknown = np.setdiff1d(groups, [] if known is None else groups[parts[0]])
        spellings[unknown] = keys[unknown]
    new = np.append(np.where(is_ambiguous[groups], distinct, spellings[groups]), NO_LABEL)
    return dict(zip(labels, (new[own] for own in parts[known is not None :]), strict=True))


def overlap(lists: Iterable[Labels]) -> int:
    """How often a label of one list is met again in another."""
    every = np.concatenate([pd.unique(own) for own in lists])
    return len(every) - len(pd.unique(every))
