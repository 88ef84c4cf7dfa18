"""What every reader gives: a matrix with its labels, before anything is done to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.inputs.matrices.bands import Matrix

Labels: TypeAlias = NDArray[np.object_]


@dataclass(frozen=True)
class Request:
    """The keywords that readers need. `usual_layer` is used only by sources that have it."""

    layer: str | None = None
    usual_layer: str | None = None
    group_by: str | None = None


@dataclass
class Axis:
    """The rows or the columns of a source.

    Attributes
    ----------
    labels
        None if the source has none.
    metadata
        Further values for each entry. They are kept if the entries turn out to be samples.
    other_labels
        A second naming of the genes, used if it matches the other studies better.
    ignored
        Marks the entries that are neither genes nor samples.
    """

    labels: Labels | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    other_labels: Labels | None = None
    ignored: NDArray[np.bool_] | None = None


@dataclass
class Source:
    """One input, with rows and columns as its user sees them.

    Attributes
    ----------
    place
        Its name in messages.
    matrix, by_column
        The values, and whether the rows of `matrix` are the columns of the source.
    genes_in
        The axis of the genes, if the format fixes it.
    usually_genes_in
        The axis of the genes unless the user or the labels say otherwise.
    corner
        The heading of the row labels.
    part
        The study's own name, if the input holds several.
    notes, doubts
        Lines for the report. Doubts are also issued as warnings.
    """

    place: str
    kind: str
    matrix: Matrix
    rows: Axis
    columns: Axis
    by_column: bool = False
    genes_in: str | None = None
    usually_genes_in: str | None = None
    corner: str = ""
    layer: str | None = None
    part: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def genes(self) -> Axis:
        return self.rows if self.genes_in == "rows" else self.columns

    @property
    def samples(self) -> Axis:
        return self.columns if self.genes_in == "rows" else self.rows

    @property
    def is_read_by_gene(self) -> bool:
        return self.by_column == (self.genes_in == "columns")


def text_labels(values: Iterable[Any]) -> Labels:
    """Labels as text. A true null becomes the empty label; the text "nan" stays."""
    return np.array([v if type(v) is str else _as_text(v) for v in values], dtype=object)


def numbered(count: int) -> Labels:
    return np.array([str(number) for number in range(count)], dtype=object)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, tuple):
        return "_".join(map(_as_text, value))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # One null among integer ids makes pandas hold them all as floats.
    return "" if pd.isna(value) else str(value)
