"""What every reader gives: a matrix with its labels, before anything is done to it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.matrices.bands import Matrix
from blast_dask.studies.labels import Labels


@dataclass(frozen=True)
class Request:
    """The keywords that readers need. `usual_layer` is used only by sources that have it.

    Of several measures of a sample, counts are read unless `log` asks for an abundance. With
    `wants_counts`, they are read from whichever layer has them.
    """

    layer: str | None = None
    usual_layer: str | None = None
    group_by: str | None = None
    exclude: tuple[str, ...] = ()
    encoding: str | None = None
    log: bool = False
    renames_genes: bool = False
    wants_embedding: bool = False
    wants_counts: bool = False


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
    places
        For metadata that were taken out of a table's values, how many values stood before them.
    """

    labels: Labels | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    other_labels: dict[str, Labels] = field(default_factory=dict)
    ignored: NDArray[np.bool_] | None = None
    places: dict[str, int] = field(default_factory=dict)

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
    reason
        Why they are there, if it is not so in every source of this kind.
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
    holds_counts
        Whether the heading of its values says that they are counts; None if it has no such heading.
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
    reason: str | None = None
    part: str | None = None
    is_table: bool = False
    is_quantified: bool = False
    holds_counts: bool | None = None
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
