"""What every reader gives: a matrix with its labels, before anything is done to it."""

import re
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
    """The keywords that readers need. `usual_layer` is used only by sources that have it.

    Of several measures of a sample, counts are read unless `log` asks for an abundance.
    """

    layer: str | None = None
    usual_layer: str | None = None
    group_by: str | None = None
    exclude: tuple[str, ...] = ()
    encoding: str | None = None
    log: bool = False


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
        Further namings of the genes, by heading, for use if they match other studies better.
    ignored
        Marks the entries that are neither genes nor samples.
    """

    labels: Labels | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    other_labels: dict[str, Labels] = field(default_factory=dict)
    ignored: NDArray[np.bool_] | None = None

    def ignore(self, marked: NDArray[np.bool_]) -> None:
        self.ignored = marked if self.ignored is None else self.ignored | marked

    def kept(self, length: int) -> NDArray[np.intp]:
        """The positions that are not ignored."""
        return np.arange(length) if self.ignored is None else np.flatnonzero(~self.ignored)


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
    is_table
        Whether people may have put other things among its columns.
    is_quantified
        Whether a quantifier wrote it, so that its values are surely not logs.
    has_transcripts
        Whether its genes are transcripts that `gene_names` has named by their gene.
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
    is_table: bool = False
    is_quantified: bool = False
    has_transcripts: bool = False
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

    @property
    def sample_count(self) -> int:
        return self.matrix.shape[self.is_read_by_gene]

    @property
    def gene_count(self) -> int:
        return self.matrix.shape[not self.is_read_by_gene]


def text_labels(values: Iterable[Any]) -> Labels:
    """Labels as text. A true null becomes the empty label; the text "nan" stays."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        return np.append(text_labels(values.cat.categories), "")[values.cat.codes.to_numpy()]
    if isinstance(values, pd.Series | pd.Index):
        values = values.tolist()
    return np.array([v if type(v) is str else _as_text(v) for v in values], dtype=object)


def numbered(count: int) -> Labels:
    return np.array([str(number) for number in range(count)], dtype=object)


def is_numbering(labels: Labels) -> bool:
    """Whether labels merely count their rows, from 0 or from 1."""
    if len(labels) < 2 or labels[0] not in ("0", "1"):
        return False
    return all(label == str(number) for number, label in enumerate(labels, int(labels[0])))


def natural_order(text: str) -> list[Any]:
    """A sort key that puts batch2 before batch10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [[int(part) if at % 2 else part for at, part in enumerate(parts)], text]


def plain_values(values: Any) -> NDArray[Any]:
    """Numbers, booleans or text. A gap is NaN among numbers, and empty among text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values
    column = pd.Series(values)
    dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
    if dtype.kind not in "biuf":
        return text_labels(column)
    if dtype.kind != "f" and column.isna().any():
        # Floats would round large whole numbers, such as ids.
        is_exact = all(abs(int(value)) < 2**53 for value in column.dropna().unique())
        return (
            column.astype("Float64").to_numpy(float, na_value=np.nan)
            if is_exact
            else text_labels(column.astype(object))
        )
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return column.to_numpy(plain, na_value=np.nan) if dtype.kind == "f" else column.to_numpy(plain)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, tuple):
        return "_".join(map(_as_text, value))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # One null among integer ids makes pandas hold them all as floats.
    return "" if pd.isna(value) else str(value)
