"""Matching genes by their stable ids, since symbols change from one annotation to the next."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from blast_dask.errors import counted
from blast_dask.preparing.genes.spellings import PLACEHOLDERS, without_genome, without_version
from blast_dask.preparing.report import Report
from blast_dask.preparing.vocabulary import squeezed
from blast_dask.studies.labels import GENE_ID, GENE_SYMBOL, Labels, text_labels

_STABLE_ID = re.compile(
    r"ENS[A-Z]*G\d{11}(_PAR_Y)?|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC](-[A-Z])?"
)
_ENTREZ = re.compile(r"(entrez|ncbi)(gene)?(id)?s?")
# GCT files, such as GTEx's, keep their symbols under "Description".
_SYMBOLS = re.compile(r".*symbols?|(external)?(gene|feature)names?|hugo|description")
_EXAMINED = 50


def ids_and_symbols(labels: Labels, namings: Mapping[str, Labels]) -> pd.DataFrame:
    """Pick each gene's id and symbol, or "", from its labels and a source's columns by heading."""
    columns = [(squeezed(heading), own) for heading, own in (("", labels), *namings.items())]
    ids = [own for _, own in columns if _are_stable_ids(own)]
    ids += [own for heading, own in columns if _ENTREZ.fullmatch(heading)]
    words = [(heading, own) for heading, own in columns if _are_words(own)]
    symbols = [own for heading, own in words if _SYMBOLS.fullmatch(heading)]
    symbols += [own for heading, own in words if own is labels or ids]
    names = {GENE_ID: _bare(ids[0]) if ids else "", GENE_SYMBOL: symbols[0] if symbols else ""}
    table = pd.DataFrame(names, range(len(labels)), dtype=object)
    return table.mask(table.isin([*PLACEHOLDERS]), "")


def _some(labels: Labels) -> Labels:
    return labels[:: max(1, len(labels) // _EXAMINED)]


def _bare(ids: Labels) -> Labels:
    is_bare = all(map(str.isalnum, ids))
    return ids if is_bare else text_labels(without_version(without_genome(each)) for each in ids)


def _are_stable_ids(labels: Labels) -> bool:
    some = _bare(_some(labels))
    return 2 * sum(bool(_STABLE_ID.fullmatch(label)) for label in some) > len(some)


def _are_words(labels: Labels) -> bool:
    some = _some(labels)
    others = sum(label.isdigit() or " " in label for label in some)
    return 2 * others < len(some) and not _are_stable_ids(labels)


def relabelled(
    labels: Mapping[str, Labels],
    names: Mapping[str, pd.DataFrame],
    known: pd.DataFrame | None,
    report: Report,
) -> dict[str, Labels]:
    """Give each gene the label that it has in the training data, or in the first source with it.

    `names` has each source's `ids_and_symbols`, and `known` those of the training data, by label.
    """
    result, remarks = dict(labels), []
    for name, own in labels.items():
        table = names[name]
        if known is not None:
            new, how = _by(GENE_ID, own, table, known), "id"
            if 2 * known.index.isin(new).sum() < min(len(known), len(new)):
                new, how = _by(GENE_SYMBOL, new, table, known), "id or symbol"
            if changed := int(np.sum(new != own)):
                at = np.argmax(new != own)
                amount = f"{counted(changed, 'gene')} by {how}"
                remarks.append((name, f"matched {amount} ({own[at]!r} is {new[at]!r})"))
            result[name] = own = new
        table = table.set_axis(pd.Index(own, dtype=object))
        known = (
            table if known is None else pd.concat([known, table[~table.index.isin(known.index)]])
        )
    report.say_of_each(remarks)
    return result


def _by(column: str, labels: Labels, table: pd.DataFrame, known: pd.DataFrame) -> Labels:
    own, theirs = table[column].to_numpy(), known[column]
    # Several probes or ids may share a symbol, and then it names none of them.
    is_repeat = theirs.duplicated(keep=False if column == GENE_SYMBOL else "first")
    theirs = theirs[(theirs != "") & ~is_repeat]
    rows = pd.Index(theirs, dtype=object).get_indexer(pd.Index(own, dtype=object))
    if not (rows >= 0).any():
        return labels
    new = np.where(rows >= 0, theirs.index.to_numpy()[rows], labels)
    if column == GENE_ID and len(changed := np.flatnonzero(new != labels)):
        # Two spellings of the id itself are left to the rules of spelling.
        respelt = changed[_bare(new[changed]) == _bare(labels[changed])]
        new[respelt] = labels[respelt]
    # A symbol that has passed to another gene must not be merged with its former bearer.
    is_displaced = (rows < 0) & (own != "") & pd.Index(labels).isin(new[new != labels])
    return np.where(is_displaced, own, new)
