"""The files beside a Matrix Market file that name its genes and its cells.

Every pipeline calls them something else, so they are known by their length and their content.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.source import Axis
from blast_dask.preparing.text.cells import find_delimiter, split
from blast_dask.preparing.text.columns import Style, distinct_names, typed
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.text.numbers import looks_numeric
from blast_dask.preparing.vocabulary import (
    EXPRESSION_TYPES,
    FEATURE_TYPE,
    OTHER_FEATURE_TYPES,
    genes_in_by_heading,
    heads_labels,
    squeezed,
)
from blast_dask.studies.labels import Labels, genes_in_by_look, is_numbering, text_labels

GENES, CELLS = "genes", "cells"
MATRIX_NAME = re.compile(r"(.*)\.(mtx|mm)(\.txt)?(\.(gz|bz2|xz))?", re.I)
_TEXT_NAME = re.compile(r"([^.]+|.*\.(tsv|csv|txt|tab|mtx_(rows|cols)))(\.(gz|bz2|xz))?", re.I)
_ROLE_WORDS = {
    GENES: re.compile(r"(gene|feature|feat|var|symbol)s?(names?|ids?|list|info|data)?|rowdata"),
    CELLS: re.compile(r"(barcode|bc|cell|obs|spot)s?(names?|ids?|list|info|data)?|coldata"),
}
_SIDE_WORDS = (re.compile(r"rows?(names)?"), re.compile(r"col(umn)?s?(names)?"))
_METADATA_WORD = re.compile(r"meta(data)?|annot(ations?)?|clusters?|pheno(type|data)?")
_COMMON_WORD = re.compile(r"matrix|mtx|counts?|names?|ids?|x|tsv|csv|txt|gz")
# What R and pandas write above a column that has no name.
_DEFAULT_HEADINGS = ("x", "V1", "0")
_WIDEST, _EXAMINED = 500, 1000


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


@lru_cache(2**14)
def _own_words(name: str) -> set[str]:
    """Give the words of a file's name that could name a sample."""
    usual = (*_ROLE_WORDS.values(), *_SIDE_WORDS, _METADATA_WORD, _COMMON_WORD)
    return {word for word in _words(name) if not any(each.fullmatch(word) for each in usual)}


def names_beside(matrix: str, names: Sequence[str]) -> list[str]:
    """A folder's files that may belong to this matrix, from the most to the least like its name."""
    stem, own = _stem(matrix), _own_words(matrix)
    others = {w for name in names if MATRIX_NAME.fullmatch(name) for w in _words(_stem(name))} - own
    found = [
        name
        for name in names
        if _TEXT_NAME.fullmatch(name)
        and not (name.startswith(".") or MATRIX_NAME.fullmatch(name))
        and (name.startswith(f"{stem}.") or not _own_words(name) & others)
    ]
    usual = cell_ranger_names(matrix)
    return sorted(
        found,
        key=lambda name: (
            usual.index(name) if name in usual else len(usual),
            -len(_own_words(name) & own),
            len(_own_words(name) - own),
            len(name),
        ),
    )


def cell_ranger_names(matrix: str) -> list[str]:
    prefix = _stem(matrix).removesuffix("matrix")
    stems = ("features", "genes", "barcodes")
    return [f"{prefix}{stem}.tsv{suffix}" for stem in stems for suffix in (".gz", "")]


def _stem(matrix: str) -> str:
    found = MATRIX_NAME.fullmatch(matrix)
    return matrix if found is None else found[1]


@dataclass(frozen=True)
class LabelFile:
    """`words` are those of its name, without the matrix's own at the start."""

    name: str
    words: list[str]
    header: list[str] | None
    columns: list[Labels]
    delimiter: str

    @classmethod
    def read(
        cls, file: File, matrix: str, longest: int, encoding: str | None
    ) -> "LabelFile | None":
        """None for what is clearly something else. At most `longest` labels are wanted."""
        words = _words(file.name.removeprefix(f"{_stem(matrix)}."))
        try:
            with open_lines(file, encoding) as text:
                lines = filter(None, text)
                head = list(islice(lines, 5))
                delimiter = "\t" if ".tsv" in file.name else find_delimiter(head) or "\t"
                if not head or head[-1].count(delimiter) > _WIDEST:
                    return None
                body = [*head, *islice(lines, 2 * longest)]
        except (BlastError, IsADirectoryError):
            if _named_role(words) is None or file.is_folder():
                return None
            raise
        rows = [split(line, delimiter) if '"' in line else line.split(delimiter) for line in body]
        header = None
        if len(rows) > 1 and len(rows[0]) + 1 == len(rows[1]) == len(rows[-1]):
            header = ["", *rows.pop(0)]  # R leaves out the cell above the row names.
        elif len(rows) > 1 and (not rows[0][0] or any(map(_is_heading, rows[0][:2]))):
            header = rows.pop(0)
        columns = [np.array(cells, object) for cells in zip_longest(*rows, fillvalue="")]
        return cls(file.name, words, header, columns, delimiter)._without_row_numbers()

    def __len__(self) -> int:
        return len(self.columns[0])

    def _without_row_numbers(self) -> "LabelFile":
        header, (first, *rest) = self.header, self.columns
        if not rest or not is_numbering(first) or (header and header[0]):
            return self
        is_named = header is not None and any(map(_is_heading, header[1:2]))
        if not is_named and 2 * len(set(rest[0])) < len(first):
            return self
        return replace(self, header=header and header[1:], columns=rest)

    def fitted(self, length: int) -> "LabelFile | None":
        """With so many labels, if it has them. A line too many must be shown to be a header."""
        if len(self) == length:
            return self
        if len(self) != length + 1 or self.header is not None:
            return None
        first, rest = [cells[0] for cells in self.columns], [cells[1:] for cells in self.columns]
        pairs = list(zip(first, rest, strict=True))
        if self.is_metadata and len(first) > 1 and not genes_in_by_look(self.columns[0][:1], None):
            return replace(self, header=first, columns=rest)
        if first[0] in _DEFAULT_HEADINGS[: 3 - rest[0][0].isdigit()] or any(
            (not looks_numeric(heading) and all(map(looks_numeric, cells[:_EXAMINED])))
            or (not re.search(r"\d|[ACGT]{8}", heading) and genes_in_by_look(cells[:5], None))
            for heading, cells in pairs
        ):
            return replace(self, header=first, columns=rest)._without_row_numbers()
        return None

    @cached_property
    def role(self) -> str | None:
        """Whether it names genes or cells, going by its name, its labels or its first heading."""
        axis = genes_in_by_look(self.columns[0], None)
        axis = axis or genes_in_by_heading(self.header[0] if self.header else "")
        by_content = {"rows": GENES, "columns": CELLS, None: None}[axis]
        return _named_role(self.words) or by_content or (CELLS if self.is_metadata else None)

    @property
    def is_metadata(self) -> bool:
        return any(map(_METADATA_WORD.fullmatch, self.words))

    @property
    def side(self) -> int | None:
        """0 if its name says that it has the rows, and 1 if the columns."""
        said = [at for at in (0, 1) if any(map(_SIDE_WORDS[at].fullmatch, self.words))]
        return said[0] if len(said) == 1 else None

    @property
    def named(self) -> dict[str, Labels]:
        headings = [*(self.header or ()), *[""] * len(self.columns)][: len(self.columns)]
        return dict(zip(distinct_names(headings), self.columns, strict=True))

    def as_genes(self) -> Axis:
        """Labelled by symbol where there are symbols, which Cell Ranger has in column two."""
        named, metadata = self.named, {}
        for name, cells in list(named.items())[1:]:
            if {*map(squeezed, set(cells[:_EXAMINED]))} & {*EXPRESSION_TYPES, *OTHER_FEATURE_TYPES}:
                metadata[FEATURE_TYPE] = named.pop(name)
                break
        first, *others = named
        symbols = [name for name in named if re.search("symbol|name", name, re.I)]
        if self.header is None and others and not all(map(looks_numeric, named[others[0]][:99])):
            symbols = others[:1]
        labels = named[symbols[0] if symbols else first]
        ids = {name: cells for name, cells in named.items() if heads_labels(name)}
        if self.header is not None:
            labels = np.where(labels == "", named[first], labels)
        return Axis(labels, metadata, {"id": named[first]} | ids)

    def as_cells(self) -> Axis:
        named = self.named
        first = next(iter(named))
        if not _is_heading(first) and not pd.Index(named[first]).is_unique:
            first = next(filter(_is_heading, named), first)
        return Axis(named[first], self._metadata(first) if self.header else {})

    def metadata_of(self, cells: Labels) -> dict[str, Labels]:
        """Its other columns in the order of these cells, if it lists them all or no others."""
        known, has_ids = pd.Index(cells, dtype=object), False
        for name, ids in self.named.items() if self.header else ():
            own = pd.Index(ids, dtype=object)
            if not own.is_unique or (is_numbering(ids) and not _is_heading(name)):
                continue
            has_ids |= _is_heading(name) or not looks_numeric(ids[-1])
            rows = own.get_indexer(known)
            if np.sum(rows >= 0) >= min(len(own), len(known)):
                columns = [np.append(column, "")[rows] for column in self.columns]
                return replace(self, columns=columns)._metadata(name)
        # Without ids, a row for each cell can only be in the cells' order.
        fitted = None if has_ids or not self.is_metadata else self.fitted(len(cells))
        return fitted._metadata("") if fitted and fitted.header else {}

    def _metadata(self, id_column: str) -> dict[str, Labels]:
        style = Style.of(self.columns, self.delimiter)
        others = {name: cells for name, cells in self.named.items() if name != id_column}
        return {n: typed(text_labels(map(str.strip, c)), style).values for n, c in others.items()}


def _is_heading(cell: str) -> bool:
    return cell in _DEFAULT_HEADINGS[:2] or heads_labels(cell)


def _named_role(words: Sequence[str]) -> str | None:
    for word in reversed(words):
        for role, pattern in _ROLE_WORDS.items():
            if pattern.fullmatch(word):
                return role
    return None
