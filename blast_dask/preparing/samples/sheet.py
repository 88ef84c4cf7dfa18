"""A sample sheet: its columns as text, by which rows are found, and as values with their types."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.readers import rds
from blast_dask.preparing.samples.metadata import MissingCodes
from blast_dask.preparing.text.columns import Column, Style, distinct_names, typed
from blast_dask.preparing.text.numbers import is_missing
from blast_dask.preparing.text.sheets import read_cells
from blast_dask.store.location import StorageOptions
from blast_dask.studies.labels import Labels, plain_values, text_labels
from blast_dask.studies.missing_codes import missing_codes


@dataclass(frozen=True)
class Sheet:
    """One table.

    Attributes
    ----------
    values
        The columns whose types came with the table.
    style
        How the other columns write their numbers.
    """

    place: str
    texts: dict[str, Labels]
    values: dict[str, NDArray[Any]] = field(default_factory=dict)
    style: Style = field(default_factory=Style)

    def columns(self, rows: NDArray[np.intp], codes: MissingCodes) -> dict[str, Column]:
        """These rows, typed alone, so that a line of units or a footnote spoils no column."""
        found = {}
        for name, cells in self.texts.items():
            if name in self.values:
                found[name] = Column(self.values[name][rows])
                continue
            found[name] = typed(cells[rows], self.style, codes.of(name, self.texts))
            # What is text in the whole sheet, such as ids with a leading zero, is text in any part.
            if found[name].values.dtype != object and len(rows) < len(cells):
                whole = typed(cells, self.style, codes.of(name, self.texts))
                if whole.values.dtype == object and not whole.doubt:
                    found[name] = Column(whole.values[rows])
        return found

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
    names, texts, values = distinct_names(map(str, headings)), {}, {}
    for name, column in zip(names, columns, strict=True):
        texts[name] = text_labels(text.strip() for text in text_labels(column))
        # A category is one even if its levels are numbers, as those of a batch often are.
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        values[name] = texts[name] if is_category else plain_values(_inferred(column))
        # pandas and R keep a code such as [Not Available], and so make text of its column.
        if values[name].dtype == object and not is_category:
            codes = missing_codes(pd.unique(texts[name]))
            if any(not is_missing(code) or code == "--" for code in codes):
                del values[name]
    return Sheet(place, texts, values)


def _inferred(column: pd.Series) -> pd.Series:
    return column.convert_dtypes(convert_string=False) if column.dtype == object else column


def _from_cells(place: str, rows: list[list[str]], delimiter: str | None) -> Sheet:
    names = distinct_names(rows[0])
    texts = {name: text_labels(row[at] for row in rows[1:]) for at, name in enumerate(names)}
    return Sheet(place, texts, style=Style.of(texts.values(), delimiter))
