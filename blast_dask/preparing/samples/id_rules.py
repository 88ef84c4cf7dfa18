"""Finding the samples' rows in a sheet whose ids are not simply their labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.samples.ids import with_signs_as_words
from blast_dask.preparing.samples.sheet import Sheet
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import heads_labels, squeezed
from blast_dask.studies.labels import Labels, is_numbering, text_labels

Rows: TypeAlias = NDArray[np.intp]

_Rule: TypeAlias = Callable[[Sheet, "AllSamples", Mapping[str, Source]], Iterator["Match"]]

_BARCODE = re.compile(r"[ACGTN]{8,}(?:[-_.][ACGTN]{8,})*(?![A-Za-z])")
_AGGREGATED = {"moleculeh5", "sampleouts", "gexmoleculeinfo"}
_ENDING = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")
# A patient's id ends before a separator, or where a number does, as in P1_tumour and P1T.
_END_OF_ID = re.compile(r"(?=\.)|(?<=\d)(?!pos|neg)(?=[^\W\d])")
_EXAMINED, _MANY_CELLS = 20, 5000


@dataclass(frozen=True)
class AllSamples:
    """The samples of all sources, one after another, with each one's source and position in it."""

    labels: Labels
    sources: Labels
    positions: NDArray[np.intp]

    @cached_property
    def spans(self) -> dict[str, slice]:
        starts = np.flatnonzero(np.append(True, self.sources[1:] != self.sources[:-1])).tolist()
        return {self.sources[a]: slice(a, b) for a, b in pairwise([*starts, len(self.labels)])}


@dataclass(frozen=True)
class Match:
    """Each sample's row of a sheet, or -1.

    Attributes
    ----------
    how
        The rule, in words that follow the column's name.
    shares_rows
        Whether a row is meant for several samples.
    ambiguity
        Why the rule cannot be trusted, though it finds rows.
    """

    sheet: Sheet
    column: str
    rows: Rows
    how: str
    study_column: str | None = None
    shares_rows: bool = False
    ambiguity: str | None = None

    @property
    def count(self) -> int:
        return int(np.sum(self.rows >= 0))


def by_other_rules(
    sheets: Sequence[Sheet],
    samples: AllSamples,
    sources: Mapping[str, Source],
    plain: Match | None,
    *,
    is_repeated: bool = False,
) -> Match | None:
    """The first rule that does better than the `plain` match by label, and else that match.

    `is_repeated` says that the sheet does have the labels, but each in several rows.
    """
    if plain is not None and _is_settled(plain, samples):
        return plain
    rules: list[_Rule] = [_by_aggregation, _by_source_and_label, _by_barcode, _by_file]
    # A sample that lacks its row must not get that of another from the same patient or group.
    if plain is None and not is_repeated:
        rules.extend((_by_start, _by_group))
    best, doubtful = plain, None
    for rule in rules:
        found = [
            match
            for sheet in sheets
            for match in rule(sheet, samples, sources)
            if match.count > (best.count if best else 0)
            and any(2 * np.mean(match.rows[own] >= 0) >= 1 for own in samples.spans.values())
            and not (best and match.shares_rows)
        ]
        if sure := [match for match in found if match.ambiguity is None]:
            best = _most_specific(sure)
        elif found and best is None:
            doubtful = doubtful or found[0]
        if best and best.count == len(samples.labels):
            break
    if doubtful and not is_repeated and (best is None or best.shares_rows):
        raise BlastError(
            f"The sample sheet ({doubtful.sheet.place}) is ambiguous in {doubtful.column!r}: "
            f"{doubtful.ambiguity}. Add a column with the samples' own labels, and one that names "
            "their sources if labels repeat."
        )
    return best


def _is_settled(plain: Match, samples: AllSamples) -> bool:
    """If no row is left over; or among many cells, where the rules are slow, if most are found."""
    if len(np.unique(plain.rows[plain.rows >= 0])) == len(plain.sheet):
        return True
    is_mostly_found = (np.mean(plain.rows[own] >= 0) > 0.5 for own in samples.spans.values())
    return len(samples.labels) > _MANY_CELLS and all(is_mostly_found)


def _most_specific(matches: Sequence[Match]) -> Match:
    def merit(match: Match) -> tuple[int, float]:
        ids = match.sheet.texts[match.column][np.unique(match.rows[match.rows >= 0])]
        return len(ids), np.mean([len(each) for each in ids], dtype=float)

    best = max(matches, key=merit)
    for rival in (match for match in matches if match.sheet is best.sheet):
        if ((rival.rows != best.rows) & (rival.rows >= 0) & (best.rows >= 0)).any():
            raise BlastError(
                f"The sample sheet ({best.sheet.place}) is ambiguous: {best.column!r}{best.how}, "
                f"and {rival.column!r}{rival.how}, give the samples different rows. Add a column "
                "with the samples' own labels."
            )
    return best


def _plain(text: str) -> str:
    """Without what R, spreadsheets and shells change: case, punctuation and an X in front."""
    words = re.sub(r"[\W_]+", ".", with_signs_as_words(text).casefold())
    return re.sub(r"^x(?=\d)", "", words.strip("."))


class _Lookup:
    """The rows that each key stands for. Rows that are alike in every column count once."""

    def __init__(self, sheet: Sheet, column: str, keys: Callable[[str], Iterable[str]]) -> None:
        self._sheet, self._cells = sheet, sheet.texts[column]
        self.ambiguity: str | None = None
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, cell in enumerate(self._cells):
            for key in set(keys(cell)) - {""}:
                self._rows[key].append(row)

    def find(self, label: str, keys: Iterable[str]) -> int:
        rows = [row for key in keys for row in self._rows.get(key, ())[:_EXAMINED]]
        if len(rows) > 1 and self.ambiguity is None:
            columns = [c for c in self._sheet.texts.values() if not is_numbering(c)]
            if any(len(set(cells[rows])) > 1 for cells in columns):
                self.ambiguity = f"{label!r} fits several rows ({some_of(self._cells[rows])})"
        return rows[0] if rows else -1

    def rows(self, labels: Labels, keys: Callable[[str], Iterable[str]]) -> Rows:
        return np.array([self.find(label, keys(label)) for label in labels], np.intp)


def _whole(text: str) -> list[str]:
    return [_plain(text)]


def _id_columns(sheet: Sheet, least: float = 0) -> Iterator[str]:
    """Those that are no measurements, and that have this share of distinct values."""
    for name, cells in sheet.texts.items():
        has_letters = any(re.search(r"[^\W\d_]", cell) for cell in cells[:_EXAMINED])
        if (has_letters or heads_labels(name)) and len(set(cells)) >= least * len(cells):
            yield name


def _by_aggregation(sheet: Sheet, samples: AllSamples, _: Mapping[str, Source]) -> Iterator[Match]:
    """``cellranger aggr`` ends each barcode with the number of its library's row."""
    is_list = _AGGREGATED & set(map(squeezed, sheet.texts)) or "aggr" in sheet.place.split("/")[-1]
    if not is_list or len(samples.spans) > 1:
        return
    endings = [label.rpartition("-")[2] for label in samples.labels]
    if all(map(str.isdecimal, endings)):
        rows = np.array(list(map(int, endings))) - 1
        if rows.min() >= 0 and (rows.max() > 0 or len(sheet) == 1):
            column = next(iter(sheet.texts))
            last, how = int(rows.max()) + 1, ", taking the number that ends a barcode as its row"
            lack = f"it has {len(sheet)} rows, but some barcodes end in -{last}"
            yield Match(sheet, column, rows, how, None, True, lack if last > len(sheet) else None)


def _by_source_and_label(
    sheet: Sheet, samples: AllSamples, _: Mapping[str, Source]
) -> Iterator[Match]:
    """Ids such as donor1_A01, as merging objects makes them."""
    pairs = [
        (_plain(s), _plain(label)) for s, label in zip(samples.sources, samples.labels, strict=True)
    ]
    for column in _id_columns(sheet, 0.5):
        ids = _Lookup(sheet, column, _whole)
        rows = [ids.find(f"{a}_{b}", {f"{a}.{b}", f"{b}.{a}"}) for a, b in pairs]
        how = ", as the source's name joined to the sample's label"
        yield Match(sheet, column, np.array(rows), how, ambiguity=ids.ambiguity)


def _by_barcode(sheet: Sheet, samples: AllSamples, _: Mapping[str, Source]) -> Iterator[Match]:
    """Whatever stands around a barcode tags its library, which is known by the barcodes it has."""
    if not all(map(_BARCODE.search, samples.labels[:_EXAMINED])):
        return
    libraries = {
        (name, tag): [(barcode, own.start + at) for barcode, at in cells]
        for name, own in samples.spans.items()
        for tag, cells in _by_tag(samples.labels[own]).items()
    }
    for column, ids in sheet.texts.items():
        if 2 * sum(bool(_BARCODE.search(cell)) for cell in ids[:_EXAMINED]) > len(ids[:_EXAMINED]):
            for other, tagged in _taggings(sheet, ids):
                rows, ambiguity = _pair_libraries(libraries, _by_tag(tagged), len(samples.labels))
                how = f" and {other!r}" if other else ", as a barcode with its library's tag"
                yield Match(sheet, column, rows, how, other, ambiguity=ambiguity)


def _taggings(sheet: Sheet, ids: Labels) -> Iterator[tuple[str | None, Labels]]:
    """The ids alone; and where they repeat, with each column that tells them apart."""
    yield None, ids
    for name, cells in sheet.texts.items() if len(set(ids)) < len(ids) else ():
        if 2 * len(set(cells)) <= len(cells) and len(set(tagged := ids + " " + cells)) == len(ids):
            yield name, tagged


def _by_tag(labels: Labels) -> dict[str, list[tuple[str, int]]]:
    found = defaultdict(list)
    for at, label in enumerate(labels):
        if barcode := _BARCODE.search(label):
            found[f"{label[: barcode.start()]}*{label[barcode.end() :]}"].append((barcode[0], at))
    return found


def _pair_libraries(
    ours: Mapping[tuple[str, str], list[tuple[str, int]]],
    theirs: Mapping[str, list[tuple[str, int]]],
    count: int,
) -> tuple[Rows, str | None]:
    tags_of: dict[str, list[str]] = defaultdict(list)
    for tag, cells in theirs.items():
        for barcode, _ in cells:
            tags_of[barcode].append(tag)
    rows, ambiguity = np.full(count, -1), None
    for (source, own), cells in ours.items():
        shared = Counter(tag for barcode, _ in cells for tag in tags_of.get(barcode, ()))
        # Two libraries have a few barcodes in common by chance, but not half of them.
        fitting = [t for t, n in shared.items() if 2 * n > min(len(cells), len(theirs[t]))]
        named = [tag for tag in fitting if _names(f"{source}.{own}", tag)]
        for tag in (tags := named or fitting)[:1]:
            listed = dict(theirs[tag])
            rows[[at for _, at in cells]] = [listed.get(barcode, -1) for barcode, _ in cells]
            is_repeated = any(tags_of[b].count(tag) > 1 for b, _ in cells if b in listed)
            if len(tags) > 1 or is_repeated:
                ambiguity = f"the barcodes of {source!r} are there several times ({some_of(tags)})"
    if not pd.Index(rows[rows >= 0]).is_unique:
        ambiguity = "its barcodes fit the cells of several libraries"
    return rows, ambiguity


def _names(whole: str, part: str) -> bool:
    """Whether `part`, without the numbers that Cell Ranger and Seurat add, is words of `whole`."""
    words = _plain(re.sub(r"\*([-_.]\d+)*", ".", part))
    return bool(words) and f".{words}." in f".{_plain(whole)}."


def _file_names(text: str) -> list[str]:
    """The file's name with each of its endings taken off in turn, and its folder's name."""
    *folders, name = re.split(r"[/\\]", text.rstrip("/"))
    found = [name, *folders[-1:]]
    while (name := _ENDING.sub("", shorter := name)) != shorter:
        found.append(name)
    return list(dict.fromkeys(map(_plain, found)))


def _by_file(sheet: Sheet, samples: AllSamples, _: Mapping[str, Source]) -> Iterator[Match]:
    """Only one side is shortened, so that P1.tumour does not meet P1.normal."""

    def name(text: str) -> list[str]:
        return _file_names(text)[:1]

    for column in _id_columns(sheet, 0.5):
        for of_ids, of_labels in ((name, _file_names), (_file_names, name)):
            ids = _Lookup(sheet, column, of_ids)
            rows = ids.rows(samples.labels, of_labels)
            if pd.Index(rows[rows >= 0]).is_unique:
                how = ", without the folders and endings of files"
                yield Match(sheet, column, rows, how, ambiguity=ids.ambiguity)


def _starts(text: str) -> list[str]:
    plain = _file_names(text)[0]
    return [plain, *(plain[: cut.start()] for cut in _END_OF_ID.finditer(plain))]


def _by_start(sheet: Sheet, samples: AllSamples, _: Mapping[str, Source]) -> Iterator[Match]:
    """A patient's id starts the labels of their samples; or a label starts a longer id."""
    for column in _id_columns(sheet, 0.25):
        ids = _Lookup(sheet, column, _whole)
        rows = ids.rows(samples.labels, _starts)
        yield Match(
            sheet, column, rows, ", whose ids start the samples' labels", None, True, ids.ambiguity
        )
        ids = _Lookup(sheet, column, _starts)
        rows = ids.rows(samples.labels, _whole)
        how = ", whose ids start with the samples' labels"
        yield Match(sheet, column, rows, how, ambiguity=ids.ambiguity)


def _runs_of_words(text: str) -> set[str]:
    words = _plain(text).split(".")
    return {".".join(words[a:b]) for a in range(len(words)) for b in range(a + 1, len(words) + 1)}


def _by_group(sheet: Sheet, samples: AllSamples, sources: Mapping[str, Source]) -> Iterator[Match]:
    """A row for each source, or for each value of metadata that the samples have already."""
    groupings = {}
    for name in dict.fromkeys(name for s in sources.values() for name in s.samples.metadata):
        groups = np.full(len(samples.labels), "", object)
        for source, own in samples.spans.items():
            if name in (metadata := sources[source].samples.metadata):
                groups[own] = text_labels(metadata[name])[samples.positions[own]]
        codes, distinct = pd.factorize(groups)
        if len(distinct) <= _EXAMINED * len(sheet):
            groupings[name] = codes, distinct
    for column in (name for name, cells in sheet.texts.items() if len(set(cells)) == len(cells)):
        is_id = column in _id_columns(sheet)
        for name, (codes, distinct) in groupings.items():
            has_words = any(re.search(r"[^\W\d_]", each) for each in distinct)
            if squeezed(name) == squeezed(column) or (is_id and has_words):
                ids = _Lookup(sheet, column, _whole)
                rows, how = ids.rows(distinct, _whole)[codes], f", with a row for each {name!r}"
                yield Match(sheet, column, rows, how, None, True, ids.ambiguity)
        codes, distinct = pd.factorize(samples.sources)
        for keys in (_whole, _runs_of_words) if is_id else ():
            ids = _Lookup(sheet, column, _whole)
            rows, how = ids.rows(distinct, keys)[codes], ", with a row for each source"
            yield Match(sheet, column, rows, how, None, True, ids.ambiguity)
            if (rows >= 0).all():
                break
