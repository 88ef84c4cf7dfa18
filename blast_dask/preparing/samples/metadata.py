"""The user's word on sample metadata: which values are missing, and which numbers are groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.checks.traits import code_warnings, usual_spellings
from blast_dask.preparing.report import Report
from blast_dask.preparing.source import Source
from blast_dask.preparing.text.columns import Style, typed
from blast_dask.preparing.text.numbers import Spelling
from blast_dask.studies.labels import plain_values, text_labels
from blast_dask.studies.safe_names import safe_column_names, stored_column


@dataclass(frozen=True)
class MissingCodes:
    """`na_values`, as pairs of a column and a code. The column "" stands for all."""

    pairs: tuple[tuple[str, str], ...] = ()

    @classmethod
    def given(cls, na_values: Any) -> "MissingCodes":
        by_column = na_values if isinstance(na_values, Mapping) else {"": na_values}
        pairs = set()
        for column, codes in by_column.items():
            is_many = isinstance(codes, Iterable) and not isinstance(codes, str | bytes)
            pairs |= {(str(column), code) for code in text_labels(codes if is_many else [codes])}
        return cls(tuple(sorted(pair for pair in pairs if pair[1])))

    def of(self, column: str, columns: Iterable[str]) -> set[str]:
        """Give the codes of one of these columns."""
        return {code for own, code in self.pairs if not own or _meant(own, columns) == column}


def _meant(given: str, columns: Iterable[str]) -> str | None:
    """A user knows a column by its name in the file, or by that in the store."""
    stored = dict(zip(safe_column_names(names := list(columns)), names, strict=True))
    return given if given in names else stored.get(stored_column(given, stored) or "")


def settle_metadata(
    sources: Mapping[str, Source], codes: MissingCodes, categories: Sequence[str], report: Report
) -> None:
    """Apply `na_values` and `categories`, join levels spelt twice, and warn of codes."""
    known = list(dict.fromkeys(name for s in sources.values() for name in s.samples.metadata))
    asked = {"categories": categories, "na_values": [name for name, _ in codes.pairs if name]}
    for keyword, names in asked.items():
        if absent := [name for name in names if not _meant(name, known)]:
            raise BlastError(
                f"{keyword}= names {some_of(absent)}, but the samples have no such metadata; they "
                f"have {some_of(known, 12) or 'none'}. Correct it (--{keyword.replace('_', '-')})."
            )
    columns = {}
    for name in known:
        own, parts = codes.of(name, known), []
        for source in (s for s in sources.values() if name in s.samples.metadata):
            metadata = source.samples.metadata
            if own:
                metadata[name] = _without(metadata[name], own)
            if any(_meant(given, known) == name for given in categories):
                metadata[name] = text_labels(metadata[name])
            parts.append(_examined(metadata[name], source.samples.kept(source.sample_count)))
        if len({part.dtype == object for part in parts}) == 1:
            columns[name] = np.concatenate(parts)
    if codes.pairs:
        shown = dict.fromkeys(code for _, code in codes.pairs)
        report.say(f"Took {counted(len(shown), 'further code')} as missing ({some_of(shown, 6)}).")
    for name in (name for name, values in columns.items() if values.dtype == object):
        _join_levels(sources, name, usual_spellings(columns[name]), report)
    for line in code_warnings(columns):
        report.say(line, doubt=True)


def _join_levels(
    sources: Mapping[str, Source], name: str, usual: Mapping[str, str], report: Report
) -> None:
    if not usual:
        return
    for metadata in (s.samples.metadata for s in sources.values() if name in s.samples.metadata):
        metadata[name] = text_labels(usual.get(text, text) for text in text_labels(metadata[name]))
    shown = ", ".join(f"{old!r} as {new!r}" for old, new in list(usual.items())[:5])
    report.say(f"Joined the levels of {name!r} that differ only in case or spacing ({shown}).")


def _examined(values: Any, kept: NDArray[np.intp]) -> NDArray[Any]:
    """A category's levels are enough, and are far fewer than an atlas's cells."""
    if getattr(values, "dtype", None) == "category":
        return text_labels(pd.Series(values).iloc[kept].unique().dropna())
    return plain_values(values)[kept]


def _without(values: Any, codes: set[str]) -> Any:
    plain = plain_values(values)
    is_category = getattr(values, "dtype", None) == "category"
    if plain.dtype.kind in "iuf" and not is_category:
        numbers = [n for n in map(Spelling().number, codes) if n is not None]
        is_code = np.isin(
            plain, np.array(numbers, plain.dtype if plain.dtype.kind == "f" else float)
        )
        return np.where(is_code, np.nan, plain) if is_code.any() else values
    texts = text_labels(values)
    if not (is_code := pd.Index(texts, dtype=object).isin(codes)).any():
        return values
    # AnnData makes a category of any text, so also of numbers with a word among them.
    is_a_word = any(Spelling().number(code) is None for code in set(texts[is_code]))
    return typed(texts, Style(), codes).values if is_a_word else np.where(is_code, "", texts)
