"""A sample sheet: its columns as text, by which rows are found, and as values with their types."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.inputs.files import File
from blast_dask.inputs.readers import rds
from blast_dask.inputs.source import Labels, plain_values, text_labels
from blast_dask.inputs.text.numbers import Spelling, is_missing, looks_numeric
from blast_dask.inputs.text.sheets import read_cells
from blast_dask.store.location import StorageOptions

# Among words, "none" and "-" are categories, as for a treatment or a receptor.
_MISSING_WORDS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
_LEADING_ZERO = re.compile(r"0\d+")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Sheet:
    """One table.

    Attributes
    ----------
    doubts
        For a column that looks like numbers, why it is text.
    is_typed, delimiter
        Whether the types came with the table. If not, the delimiter helps to read its numbers.
    """

    place: str
    texts: dict[str, Labels]
    values: dict[str, NDArray[Any]]
    doubts: dict[str, str]
    is_typed: bool = True
    delimiter: str | None = None

    def only(self, rows: NDArray[np.intp]) -> "Sheet":
        """These rows, typed anew, so that a line of units or a footnote spoils no column."""
        texts = {name: cells[rows] for name, cells in self.texts.items()}
        values = {name: own[rows] for name, own in self.values.items()}
        doubts: dict[str, str] = {}
        for name in () if self.is_typed else texts:
            if values[name].dtype != object or name in self.doubts:
                values[name], doubt = _typed(texts[name], self.delimiter)
                doubts |= {name: doubt} if doubt else {}
        return replace(self, texts=texts, values=values, doubts=doubts)

    def __len__(self) -> int:
        return len(next(iter(self.texts.values())))


def read_sheets(samples: Any, encoding: str | None, options: StorageOptions) -> list[Sheet]:
    """The tables that `samples` names. Only a workbook has more than one."""
    if isinstance(samples, pd.DataFrame):
        sheets = [_from_frame("The sample sheet", samples)]
    elif isinstance(samples, str | os.PathLike):
        file = File.of(samples, options)
        if not file.is_folder() and rds.is_r_data(file.start(8)):
            sheets = [_from_frame(file.label, rds.read_data_frame(file))]
        else:
            sheets = [_from_cells(file.label, *table) for table in read_cells(file, encoding)]
    else:
        raise BlastError(
            f"samples= is a {type(samples).__name__}. Give a path or a DataFrame, with a row for "
            "each sample. To leave samples out, use exclude=."
        )
    filled = [sheet for sheet in sheets if sheet.texts and len(sheet)]
    if not filled:
        raise BlastError(f"{sheets[0].place} has no rows. Give a row for each sample.")
    return filled


def _from_frame(place: str, frame: pd.DataFrame) -> Sheet:
    index = frame.index
    is_positional = index.name is None and index.equals(pd.RangeIndex(len(index)))
    levels = [] if is_positional else [index.get_level_values(at) for at in range(index.nlevels)]
    columns = [*map(pd.Series, levels), *(column for _, column in frame.items())]
    headings = [*(level.name or "" for level in levels), *text_labels(frame.columns)]
    names, texts, values = _distinct(list(map(str, headings))), {}, {}
    for name, column in zip(names, columns, strict=True):
        texts[name] = text_labels(text.strip() for text in text_labels(column))
        # A category is one even if its levels are numbers, as those of a batch often are.
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        values[name] = texts[name] if is_category else plain_values(_inferred(column))
    return Sheet(place, texts, values, {})


def _inferred(column: pd.Series) -> pd.Series:
    return column.convert_dtypes(convert_string=False) if column.dtype == object else column


def _from_cells(place: str, rows: list[list[str]], delimiter: str | None) -> Sheet:
    names = _distinct(rows[0])
    texts = {name: text_labels(row[at] for row in rows[1:]) for at, name in enumerate(names)}
    values, doubts = {}, dict[str, str]()
    for name, cells in texts.items():
        values[name], doubt = _typed(cells, delimiter)
        doubts |= {name: doubt} if doubt else {}
    return Sheet(place, texts, values, doubts, False, delimiter)


def _distinct(headings: list[str]) -> list[str]:
    names: list[str] = []
    for at, heading in enumerate(headings, 1):
        names.append(heading if heading and heading not in names else f"{heading or 'column'}_{at}")
    return names


def _typed(cells: Labels, delimiter: str | None) -> tuple[NDArray[Any], str | None]:
    """Numbers or booleans if every cell is one or is missing; else text, and any doubt of that."""
    codes, distinct = pd.factorize(cells)
    words = text_labels("" if cell in _MISSING_WORDS else cell for cell in distinct)[codes]
    present = [cell for cell in distinct if not is_missing(cell)]
    if present and all(cell.lower() in _TRUTH for cell in present):
        truths = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in distinct])[codes]
        return truths if np.isnan(truths).any() else truths.astype(bool), None
    if not present:
        return words if words.any() else np.full(len(cells), np.nan), None
    numeric = list(filter(looks_numeric, present))
    if 2 * len(numeric) <= len(present) or any(map(_LEADING_ZERO.fullmatch, present)):
        return words, None
    try:
        # Unlike a matrix, a short column often has three decimals throughout.
        has_commas = delimiter is not None and any("," in cell for cell in numeric)
        spelling = Spelling.of("", numeric, delimiter) if has_commas else Spelling()
    except BlastError:
        return words, f"{min(numeric, key=lambda cell: ',' not in cell)!r} could be two numbers"
    parsed = [spelling.number(cell) for cell in distinct]
    if None in parsed:
        is_mostly_numbers = 2 * parsed.count(None) < len(present) and len(present) > 2
        odd = distinct[parsed.index(None)]
        return words, f"{odd[:40]!r} is no number" if is_mostly_numbers else None
    numbers = np.array(parsed)[codes]
    if not all(cell.lstrip("+-").isdigit() for cell in present):
        return numbers, None
    if np.nanmax(np.abs(numbers)) >= 2**53:  # Floats would round such ids.
        return words, None
    return numbers if np.isnan(numbers).any() else numbers.astype(np.int64), None
