"""Giving each sample its row of the sample sheet."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.report import Report
from blast_dask.preparing.samples.id_rules import AllSamples, Match, by_other_rules
from blast_dask.preparing.samples.ids import Ids
from blast_dask.preparing.samples.metadata import MissingCodes
from blast_dask.preparing.samples.sheet import Sheet
from blast_dask.preparing.source import Source
from blast_dask.preparing.text.columns import Column
from blast_dask.preparing.vocabulary import genes_in_by_heading, heads_labels
from blast_dask.studies.labels import Labels, is_numbering, text_labels


class _RepeatedIds(BlastError):
    """The samples' labels are in several rows each, and no column names their sources."""


def join_sheet(
    sources: Mapping[str, Source],
    sheets: Sequence[Sheet],
    codes: MissingCodes,
    report: Report,
) -> None:
    """Add the sheet's columns to the sample metadata of every source."""
    samples = _all_samples(sources)
    try:
        match = _by_label(sheets, samples, sources)
    except _RepeatedIds:
        match = by_other_rules(sheets, samples, sources, None, is_repeated=True)
        if match is None:
            raise
    else:
        if match is None or (match.rows < 0).any():
            match = by_other_rules(sheets, samples, sources, match)
    if match is None:
        raise _no_ids(sheets[0], samples)
    sheet, rows = match.sheet, match.rows
    matched = f"{np.sum(rows >= 0):,} of {counted(len(rows), 'sample')}"
    report.say(f"Matched {matched} to the sample sheet by {match.column!r}{match.how}.")
    report.record("sample_sheet", "id_column", match.column)
    report.record("sample_sheet", "study_column", match.study_column)
    _report_leftovers(match, samples, report)

    used = np.unique(rows[rows >= 0])
    typed, rows = sheet.columns(used, codes), np.where(rows >= 0, np.searchsorted(used, rows), -1)
    del typed[match.column]
    if match.shares_rows:  # The id of a patient or a group says more than a sample's label.
        typed[match.column] = Column(sheet.texts[match.column][used])
    _report_types(typed, report)
    columns = {name: _taken(column.values, rows) for name, column in typed.items()}
    remarks = []
    for name, own in samples.spans.items():
        source = sources[name]
        # Samples that are left out take the values of a neighbour, which keeps the types.
        spread = np.full(source.sample_count, own.start)
        spread[samples.positions[own]] = np.arange(own.start, own.stop)
        if replaced := [column for column in columns if column in source.samples.metadata]:
            remarks.append((name, f"took {some_of(replaced, 6)} from the sheet"))
        source.samples.metadata |= {column: values[spread] for column, values in columns.items()}
    report.say_of_each(remarks)


def _by_label(
    sheets: Sequence[Sheet], samples: AllSamples, sources: Mapping[str, Source]
) -> Match | None:
    if (best := _id_column(sheets, samples)) is None:
        return None
    sheet, column, ids, found, allowed = best
    study, rows = _rows_of(sheet, column, ids, found, samples, sources)
    how = (f" and {study!r}" if study else "") + (
        f", allowing for {' and for '.join(allowed)}" if allowed else ""
    )
    return Match(sheet, column, rows, how, study_column=study)


def _no_ids(sheet: Sheet, samples: AllSamples) -> BlastError:
    shown = "; ".join(f"{n!r} has {some_of(c, 2)}" for n, c in list(sheet.texts.items())[:4])
    return BlastError(
        f"No column of the sample sheet ({sheet.place}) has the samples' labels, such as "
        f"{some_of(samples.labels)}: {shown}. Add a column with those labels. If they are "
        "genes, set genes_in (--genes-in)."
    )


def _all_samples(sources: Mapping[str, Source]) -> AllSamples:
    labels, positions = [], []
    for source in sources.values():
        if source.samples.labels is None:
            raise BlastError(
                f"The samples of {source.place} have no labels, so they cannot be found in the "
                "sample sheet. Label them, for example in a DataFrame."
            )
        positions.append(source.samples.kept(source.sample_count))
        labels.append(source.samples.labels[positions[-1]])
    names = np.repeat(text_labels(sources), list(map(len, positions)))
    return AllSamples(np.concatenate(labels), names, np.concatenate(positions))


def _id_column(
    sheets: Sequence[Sheet], samples: AllSamples
) -> tuple[Sheet, str, Ids, NDArray[np.intp], list[str]] | None:
    """The column in which most samples are found, and for each sample the code of its id."""
    wanted = Ids(samples.labels)
    columns = [(sheet, name, Ids(cells)) for sheet in sheets for name, cells in sheet.texts.items()]
    for loosely in (False, True):
        tried = [(*column, *column[2].find(wanted, loosely=loosely)) for column in columns]
        counts = [len(np.unique(wanted.codes[found >= 0])) for *_, found, _ in tried]
        # With every sample or every row spoken for, looser spellings can find no more.
        if max(counts) in (len(wanted.distinct), max(map(len, sheets))):
            break
    if not max(counts):
        return None

    def merit(at: int) -> tuple[Any, ...]:
        sheet, name, _, _, allowed = tried[at]
        # Row numbers match any samples that are numbered, so a real id comes before them.
        is_counter = is_numbering(sheet.texts[name]) and not genes_in_by_heading(name)
        named = (genes_in_by_heading(name) == "columns", heads_labels(name))
        return counts[at], not is_counter, not allowed, named

    best, *others = sorted(range(len(tried)), key=merit, reverse=True)
    sheet, name, ids, found, _ = tried[best]
    for rival in (tried[at] for at in others if merit(at) == merit(best) and tried[at][0] is sheet):
        if not (np.array_equal(rival[3], found) and np.array_equal(rival[2].codes, ids.codes)):
            raise BlastError(
                f"In the sample sheet ({sheet.place}), {name!r} and {rival[1]!r} both have the "
                "samples' labels, in different rows. Head only the right one 'sample'."
            )
    if (samples.labels[found < 0] == name).any():
        raise BlastError(
            f"The sample sheet ({sheet.place}) starts with the sample {name!r}. Add a header line "
            "that names its columns."
        )
    return tried[best]


def _rows_of(
    sheet: Sheet,
    column: str,
    ids: Ids,
    found: NDArray[np.intp],
    samples: AllSamples,
    sources: Mapping[str, Source],
) -> tuple[str | None, NDArray[np.intp]]:
    """The study column if one is needed, and each sample's row or -1."""
    rows = np.flatnonzero(np.isin(ids.codes, found))
    # A row that is there twice, alike in all but a row number, is one row.
    content = {n: t[rows] for n, t in sheet.texts.items() if n == column or not is_numbering(t)}
    if len(np.unique(ids.codes[rows])) < len(rows):
        rows = rows[~pd.DataFrame(content).duplicated().to_numpy()]
    in_sheet = pd.Index(ids.codes[rows])
    if in_sheet.is_unique and pd.Index(found[found >= 0]).is_unique:
        return None, np.append(rows, -1)[in_sheet.get_indexer(found)]
    best: tuple[str | None, NDArray[np.intp]] = (None, np.full(len(found), -1))
    for name in (name for name in sheet.texts if name != column):
        for of_rows, of_samples in _study_codes(sheet.texts[name], name, samples, sources):
            keys = pd.Index(of_rows[rows] * len(ids.distinct) + ids.codes[rows])
            wanted = np.where(found >= 0, of_samples * len(ids.distinct) + found, -1)
            is_wanted = keys.isin(wanted)
            if keys[is_wanted].is_unique:
                own = np.append(rows[is_wanted], -1)[keys[is_wanted].get_indexer(wanted)]
                best = (name, own) if np.sum(own >= 0) > np.sum(best[1] >= 0) else best
    if best[0] is not None:
        return best
    if in_sheet.is_unique:
        return None, np.append(rows, -1)[in_sheet.get_indexer(found)]
    repeated = ids.distinct[in_sheet[in_sheet.duplicated()].unique()]
    raise _RepeatedIds(
        f"The sample sheet ({sheet.place}) has differing rows for {some_of(repeated)} in "
        f"{column!r}, and no column that tells them apart by naming the sources "
        f"({some_of(sources, 5)}). Add a column 'study' with those names, or remove the repeats."
    )


def _study_codes(
    cells: Labels, name: str, samples: AllSamples, sources: Mapping[str, Source]
) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Codes of the rows and of the samples, if the column names sources or is their metadata."""
    namings = [samples.sources]
    if all(name in source.samples.metadata for source in sources.values()):
        own = [
            text_labels(s.samples.metadata[name])[s.samples.kept(s.sample_count)]
            for s in sources.values()
        ]
        namings.append(np.concatenate(own))
    ids, found = Ids(cells), []
    for naming in namings:
        codes = ids.find(Ids(naming), loosely=len(ids.distinct) < len(cells))[0]
        if (codes >= 0).any():
            # The sources that are not named go with the rows that name no source.
            other = len(ids.distinct)
            of_rows = np.where(np.isin(ids.codes, codes), ids.codes, other)
            found.append((of_rows, np.where(codes >= 0, codes, other)))
    return found


def _report_leftovers(match: Match, samples: AllSamples, report: Report) -> None:
    sheet, column, rows = match.sheet, match.column, match.rows
    if len(lacking := np.flatnonzero(rows < 0)):
        some = report.record_labels("sample_sheet", "samples_without_row", samples.labels[lacking])
        report.say(
            f"The sample sheet has no row for {counted(len(lacking), 'sample')} ({some}) of "
            f"{some_of(pd.unique(samples.sources[lacking]))}, whose metadata are left missing. Add "
            "the rows, or leave those samples out with exclude= (--exclude).",
            doubt=True,
        )
    if len(unused := np.delete(sheet.texts[column], rows[rows >= 0])):
        some = report.record_labels("sample_sheet", "rows_without_sample", unused)
        report.say(f"The sample sheet has {counted(len(unused), 'row')} for no sample ({some}).")
    shared = samples.labels[pd.Index(rows).duplicated() & (rows >= 0)]
    if len(shared) and not match.shares_rows:
        report.say(
            f"Samples with the same label ({some_of(pd.unique(shared))}) were given the same row "
            "of the sample sheet. If they are different samples, give each a row, and add a "
            "column 'study' that names its source.",
            doubt=True,
        )


def _report_types(columns: Mapping[str, Column], report: Report) -> None:
    if doubts := [f"{name!r}, as {own.doubt}" for name, own in columns.items() if own.doubt]:
        report.say(
            f"Columns of the sample sheet that look like numbers were kept as text: "
            f"{'; '.join(doubts[:5])}. Write plain numbers, and NA for what is not known.",
            doubt=True,
        )


def _taken(values: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    """The values of these rows, where row -1 is missing."""
    if (rows >= 0).all():
        return values[rows]
    return np.append(values, np.array([""], object) if values.dtype == object else np.nan)[rows]
