"""Finding samples among the ids of a sheet, though programs have changed the one or the other."""

import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.studies.labels import Labels, as_r_name, text_labels

_FILE_ENDING = re.compile(
    r"([._]?Aligned\.(sortedByCoord\.)?out|(\.sorted)?)\.(bam|sam|cram)$"
    r"|\.(cel|fastq|fq|txt|tsv|csv|counts?)(\.gz)?$",
    re.I,
)
_SIGN = re.compile(r"[+<>]|[-−](?![^\W_])")
_SIGN_WORDS = {"+": "pos", "-": "neg", "−": "neg", "<": "lt", ">": "gt"}


def with_signs_as_words(label: str) -> str:
    """Keep CD4+ and CD4- apart where punctuation is about to be ignored."""
    return _SIGN.sub(lambda found: _SIGN_WORDS[found[0]], label)


def _without_file(label: str) -> str:
    return _FILE_ENDING.sub("", label.rpartition("/")[2] if _FILE_ENDING.search(label) else label)


def _loosest(label: str) -> str:
    name = as_r_name(with_signs_as_words(_without_file(label))).replace("_", ".").casefold()
    name = re.sub(r"(?<=[acgt]{12})\.1$", "", name)  # Cell Ranger's ending, which others leave out.
    return re.sub(r"^x0+(?=\d+$)", "x", name)  # Spreadsheets drop leading zeros.


# From the strictest. A looser one is tried only for what the stricter ones have left.
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "R's changes to names": as_r_name,
    "file endings, case and leading zeros": _loosest,
}


class Ids:
    """Labels, with their looser spellings worked out once they are needed."""

    def __init__(self, labels: Labels) -> None:
        self.codes, self.distinct = pd.factorize(labels)

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.distinct, dtype=object)

    @cached_property
    def spelt(self) -> dict[str, Labels]:
        return {how: text_labels(map(spell, self.distinct)) for how, spell in _SPELLINGS.items()}

    def find(self, samples: "Ids", *, loosely: bool = True) -> tuple[NDArray[np.intp], list[str]]:
        """For each sample, the code of its id here or -1; and the allowances that were needed."""
        found, allowed = self.index.get_indexer(samples.index), []
        found[samples.distinct == ""] = -1
        for how in _SPELLINGS if loosely else ():
            lost = np.flatnonzero((found < 0) & (samples.distinct != ""))
            if not len(lost):
                break
            # A spelling that two ids or two samples share could pair the wrong ones.
            own, theirs = (pd.Index(ids.spelt[how], dtype=object) for ids in (self, samples))
            is_free = ~own.duplicated(keep=False) & (self.distinct != "")
            is_free[found[found >= 0]] = False
            lost = lost[~theirs.duplicated(keep=False)[lost]]
            hits = own[is_free].get_indexer(theirs[lost])
            if _SPELLINGS[how] is as_r_name:
                # One must be what R made of the other, since R makes one name of CD4+ and CD4-.
                is_made = np.append((self.distinct == own)[is_free], False)[hits]
                hits[~is_made & (samples.distinct != theirs)[lost]] = -1
            found[lost[hits >= 0]] = np.flatnonzero(is_free)[hits[hits >= 0]]
            allowed += [how] if (hits >= 0).any() else []
        return found[samples.codes], allowed
