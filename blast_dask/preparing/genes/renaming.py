"""`gene_names`: a table from the labels that files have to those that are wanted."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.genes.spellings import PLACEHOLDERS, loosest_key
from blast_dask.preparing.text.sheets import read_cells
from blast_dask.store.location import StorageOptions
from blast_dask.studies.labels import Labels, is_numbering, text_labels

_TRANSCRIPT = re.compile(r"ENS[A-Z]*T\d{11}|[NX][MR]_\d{6}|FBtr\d{7}|AT[1-5CM]G\d{5}\.\d")


@dataclass(frozen=True)
class GeneNames:
    """New labels by old label, and by the old label's loosest spelling. None is ambiguous."""

    exact: dict[str, str | None]
    loose: dict[str, str | None]
    ignore_case: bool

    @classmethod
    def of(
        cls, given: Any, ignore_case: bool, encoding: str | None, options: StorageOptions
    ) -> "GeneNames":
        old, new = _columns(given, encoding, options)
        exact: dict[str, str | None] = {}
        loose: dict[str, str | None] = {}
        key = loosest_key(ignore_case)
        for before, after in zip(map(str.strip, old), map(str.strip, new), strict=True):
            if before and after and after not in PLACEHOLDERS:
                for table, label in ((exact, before), (loose, key(before))):
                    table[label] = after if table.get(label, after) == after else None
        return cls(exact, loose, ignore_case)

    def look_up(self, labels: Labels) -> Labels:
        """Each label's new one: "" if the table has none, and None if it has several."""
        key, exact = loosest_key(self.ignore_case), self.exact
        found = [exact[old] if old in exact else self.loose.get(key(old), "") for old in labels]
        return np.array(found, object)


def names_a_column(given: Any) -> bool:
    """Whether `gene_names` means a column of the sources' own gene metadata, and not a file."""
    return isinstance(given, str) and not re.search(r"[/\\]", given) and not os.path.isfile(given)


def are_transcripts(labels: Labels, heading: str) -> bool:
    some = labels[:: max(1, len(labels) // 1000)]
    by_look = 2 * sum(bool(_TRANSCRIPT.match(label)) for label in some) > len(some)
    return by_look or bool(re.match("transcript|tx|isoform", heading, re.I))


def _columns(given: Any, encoding: str | None, options: StorageOptions) -> list[Labels]:
    place = "gene_names="
    if isinstance(given, Mapping):
        columns = [text_labels(given), text_labels(given.values())]
    elif isinstance(given, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(given)
        columns = [text_labels(column) for _, column in frame.items()]
        if len(columns) == 1 and not isinstance(frame.index, pd.RangeIndex):
            columns.insert(0, text_labels(frame.index))
    elif isinstance(given, str | os.PathLike):
        file = File.of(given, options)
        # A header needs no telling, since it renames no gene.
        place, rows = file.label, read_cells(file, encoding)[0][0]
        columns = [text_labels(column) for column in zip(*rows, strict=True)]
        if len(columns) > 2 and not columns[0][0] and is_numbering(columns[0][1:]):
            del columns[0]
    else:
        raise BlastError(
            f"gene_names= is a {type(given).__name__}. Give a path, a DataFrame or a mapping."
        )
    if len(columns) < 2:
        raise BlastError(
            f"{place} has fewer than the two columns that gene_names needs. Give the old labels "
            "in the first, and the new ones in the second."
        )
    return columns[:2]
