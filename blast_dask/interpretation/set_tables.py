"""Finding gene sets in a table of words: a set in each row, in each column, or a row to a pair."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import TypeAlias

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.text.cells import filled_length
from blast_dask.preparing.text.numbers import is_missing
from blast_dask.preparing.vocabulary import squeezed
from blast_dask.studies.labels import is_numbering, text_labels

NamedSets: TypeAlias = list[tuple[str, frozenset[str]]]
Rows: TypeAlias = Sequence[Sequence[str]]

_KINDS = {
    "Ensembl ids with versions": r"ENS[A-Z]*\d{11}\.\d+",
    "Ensembl ids": r"ENS[A-Z]*\d{11}",
    "numbers, such as Entrez ids": r"\d+",
    "probe ids": r".*_[as]t|ILMN_\d+|A_\d+_P\d+",
}
_GENE_HEADING = re.compile(
    r"(official|hgnc|hugo|mgi|entrez|ncbi|ensembl|marker)?(gene|symbol|feature)s?"
    r"(symbol|name|id)?s?|(entrez|ensembl)(id)?|targets?|markers?|members?"
)
# The most telling first.
_SET_HEADINGS = (
    r"gsname|(gene)?set(name)?|(go)?term(name)?|(pathway|signature|module|program)(name)?",
    r"cell(type|name)|cluster|(gs|set|term|pathway|go)id|ont|source|tf|group|category|name",
)
_MEMBERSHIP = {"0": False, "1": True, "false": False, "true": True, "": False}
# Enrichr writes a weight after each gene, as in TP53,1.0.
_WEIGHT = re.compile(r",[-+.\deE]+$")
_NO_GENE = ("", "NA", "#N/A", "NaN")
_WIDEST_BARE_PAIRS, _NARROW, _EXAMINED = 4, 5, 200


def kind_of(labels: Sequence[str]) -> str:
    """Say what sort of identifier most of these are."""
    for kind, pattern in _KINDS.items():
        if 2 * sum(bool(re.fullmatch(pattern, label)) for label in labels) > len(labels):
            return kind
    return "symbols"


def sets_in_table(place: str, rows: Rows, usual: str | None) -> NamedSets:
    """`usual` is "rows" or "columns": where the sets are, if the table itself does not show it."""
    rows = _without_row_numbers([row[: filled_length(row)] for row in rows if any(row)])
    if not rows or max(map(len, rows)) < 2:
        return _in_rows(_transposed(rows)) if rows and usual == "columns" else []
    if found := _by_headings(rows) or _by_membership(rows) or _by_repeats(rows):
        return found
    if max(map(len, rows)) <= 3 and 2 * sum(_is_list(row[-1]) for row in rows) >= len(rows):
        return [(row[0], _genes(_listed(row[-1]))) for row in rows if len(row) > 1]
    axis = _axis_of_sets(rows, usual)
    if axis is None:
        raise BlastError(
            f"Cannot tell whether the gene sets of {place} are its rows "
            f"({some_of(row[0] for row in rows)}) or its columns ({some_of(rows[0])}). End the "
            "file's name with .gmt if they are rows, or with .gmx if they are columns."
        )
    return _in_rows(rows if axis == "rows" else _transposed(rows))


def _transposed(rows: Rows) -> Rows:
    return list(zip_longest(*rows, fillvalue=""))


def _without_row_numbers(rows: Rows) -> Rows:
    if len(rows) < 3 or not is_numbering(text_labels(row[0] for row in rows[1:])):
        return rows
    if not rows[0][0]:
        return [row[1:] for row in rows]
    is_header_short = len(rows[0]) + 1 == max(map(len, rows))  # As R writes it.
    return [rows[0], *(row[1:] for row in rows[1:])] if is_header_short else rows


def _genes(cells: Iterable[str]) -> frozenset[str]:
    return frozenset(_WEIGHT.sub("", cell) for cell in cells if cell not in _NO_GENE)


def _listed(cell: str) -> list[str]:
    return re.split(r"[\s,;]+", cell)


def _is_list(cell: str) -> bool:
    return len(_listed(cell)) > 2


def _from_pairs(names: Sequence[str], columns: Rows) -> NamedSets:
    sets: dict[str, list[str]] = {}
    for name, *cells in zip(names, *columns, strict=True):
        if name:
            sets.setdefault(name, []).extend(gene for cell in cells for gene in _listed(cell))
    return [(name, _genes(genes)) for name, genes in sets.items()]


def _by_headings(rows: Rows) -> NamedSets:
    headings = list(map(squeezed, rows[0]))
    genes = [at for at, word in enumerate(headings) if _GENE_HEADING.fullmatch(word)]
    sets = [at for p in _SET_HEADINGS for at, word in enumerate(headings) if re.fullmatch(p, word)]
    if not genes or not sets or max(map(len, rows)) > len(headings):
        return []
    columns = [column[1:] for column in _transposed(rows)]
    # With a column of each kind of identifier, the sets suit whichever kind the data have.
    by_kind = {kind_of(columns[at][:_EXAMINED]): columns[at] for at in reversed(genes)}
    return _from_pairs(columns[sets[0]], list(by_kind.values()))


def _by_membership(rows: Rows) -> NamedSets:
    """Read ones and zeros, with the genes along the longer side."""
    if len(rows) < 2 or not all(c.lower() in _MEMBERSHIP for row in rows[1:] for c in row[1:]):
        return []
    if len(rows[0]) < max(map(len, rows)):
        rows = [["", *rows[0]], *rows[1:]]
    genes, *sets = _transposed(rows) if len(rows) >= len(rows[0]) else rows
    return [
        (name, _genes(g for g, c in zip(genes[1:], cells, strict=False) if _MEMBERSHIP[c.lower()]))
        for name, *cells in sets
    ]


def _by_repeats(rows: Rows) -> NamedSets:
    """Read pairs without telling headings: a set's name is there once for each of its genes."""
    if max(map(len, rows)) > _WIDEST_BARE_PAIRS:
        return []
    columns = [c for c in _transposed(rows) if not re.fullmatch(r"-?\d*\.\d+(e.*)?|-?1", c[-1])]

    def repeats(column: Sequence[str]) -> bool:
        filled = [cell for cell in column if cell not in _NO_GENE]
        return 0 < 2 * len(set(filled)) <= len(filled)

    def as_names(column: Sequence[str]) -> tuple[bool, bool, int]:
        distinct = set(column[1:])
        is_wordy = 2 * sum(bool(re.search("[ _:]", cell)) for cell in distinct) > len(distinct)
        return len(distinct) > 1, is_wordy, -len(distinct)

    repeating = list(filter(repeats, columns))
    if not repeating or len(columns) < 2:
        return []
    names = max(repeating, key=as_names)
    genes = max((c for c in columns if c is not names), key=lambda column: len(set(column)))
    return _from_pairs(names, [genes])


def _axis_of_sets(rows: Rows, usual: str | None) -> str | None:
    """The names of the sets are the edge of the table that is least like the genes inside it."""
    if len(rows) < 3 or any(len(row) > len(rows[0]) for row in rows):
        return "rows"
    if not all(row[0] for row in rows[2:]):
        return "columns"
    inside = {cell for row in rows[2:_EXAMINED] for cell in row[2:_EXAMINED] or row[1:]}
    shapes = set(map(_shape, inside))

    def like_genes(edge: Sequence[str]) -> float:
        return sum((cell in inside) + (_shape(cell) in shapes) for cell in edge) / len(edge)

    top, left = rows[0][2:_EXAMINED] or rows[0][1:], [row[0] for row in rows[2:_EXAMINED]]
    lead = like_genes(top) - like_genes(left)
    lead += _are_remarks([row[1] for row in rows if len(row) > 1]) - _are_remarks(rows[1])
    if abs(lead) < (0.75 if usual else 0.25):
        # Rows this short would be sets that are too small to test.
        return usual or ("columns" if len(rows[0]) <= _NARROW else None)
    return "rows" if lead > 0 else "columns"


def _shape(label: str) -> str:
    return re.sub("[a-z]+", "a", re.sub("[A-Z][A-Z0-9]*", "A", re.sub(r"\d+", "0", label)))


def _is_remark(cell: str) -> bool:
    return is_missing(cell) or bool(re.search(r"\s|://", cell))


def _are_remarks(cells: Sequence[str]) -> bool:
    return all(map(_is_remark, cells)) or (len(cells) > 2 and len(set(cells)) == 1)


def _in_rows(rows: Rows) -> NamedSets:
    """Each row has a name, perhaps a description, and then genes."""
    rows = [row for row in rows if row[0] and len(row) > 1]
    start = 2 if _has_descriptions(rows) else 1
    return [(row[0], _genes(row[start:])) for row in rows]


def _has_descriptions(rows: Rows) -> bool:
    """A description that passes for a gene does no harm, unless the data have such a gene."""
    seconds = [row[1] for row in rows]
    return (
        any(map(_is_remark, seconds))
        or _are_remarks(seconds)
        or is_numbering(text_labels(seconds))
        or all(row[1] in (row[0], str(len(row) - 2), *re.split(r"[\W_]", row[0])) for row in rows)
    )
