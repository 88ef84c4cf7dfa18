"""A study that comes as one file or folder for each sample."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File
from blast_dask.preparing.matrices.tiles import Tile, Tiled, stacked, write_tile
from blast_dask.preparing.readers.pieces import InPieces
from blast_dask.preparing.readers.quantifiers import (
    MARKS,
    STAR,
    STRANDS,
    STRINGTIE,
    Quantifier,
    choose_strand,
    named_as_output,
    quantifier_of,
    sample_name,
)
from blast_dask.preparing.readers.tables import FEATURE_COUNTS
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.text.table import Table
from blast_dask.preparing.vocabulary import SUMMARY_ROWS, genes_in_by_heading, squeezed
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location
from blast_dask.studies.labels import text_labels

_SNIFFED_LINES, _SNIFFED_BYTES = 10, 2**18


class SamplePiece(NamedTuple):
    """What a piece held: for each measure a tile of samples by genes, and each sample's total.

    Only the first piece gives the genes' labels and their other names.
    """

    measures: list[str]
    tiles: list[Tile]
    totals: NDArray[np.float64]
    genes: list[str]
    other_labels: dict[str, list[str]]
    is_feature_counts: bool


def read_file(file: File, request: Request, scratch: Location) -> Source | None:
    """A study of one sample, if this is a quantifier's file."""
    quantifier = _sniff(file, request)
    if quantifier is None:
        return None
    plan = _SampleFiles(file, {_name_of(file): file}, quantifier, request, scratch)
    return replace(plan.join([plan.read(0)]), kind=f"{quantifier.name} file")


def plan_folder(
    folder: File, names: Sequence[str], request: Request, scratch: Location
) -> InPieces:
    """Find each sample's file among `names`, or in the folders among them."""
    inner = [name for name in names if (folder / name).is_folder()]
    plain = sorted(set(names) - set(inner))
    chosen = named_as_output(plain, request)
    files = [(_name_of(folder / name), folder / name) for name in chosen]
    lacking = []
    if not chosen:
        for name in inner:
            found = named_as_output((folder / name).children(), request)
            lacking += [] if found else [name]
            files += [
                (name if len(found) == 1 else _name_of(folder / name / each), folder / name / each)
                for each in found
            ]
    if not files:
        chosen, lacking = _known_by_content(folder, plain, request), []
    # One table beside the samples' folders is something else, such as the genes' lengths.
    if not files and (not chosen or len(chosen) == 1 < len(inner)):
        within = {n: _known_by_content(folder / n, (folder / n).children(), request) for n in inner}
        files = [(n, folder / n / each) for n, found in within.items() for each in found]
        lacking = [name for name, found in within.items() if not found]
        chosen = [] if files else chosen
    if not files:
        if not chosen and (inner or not plain):
            raise BlastError(
                f"{folder.label} {f'holds folders ({some_of(inner)})' if inner else 'is empty'}. "
                "Give a Zarr store, a folder with matrix.mtx, or one with a file or folder for "
                "each sample, from salmon, kallisto, RSEM, STAR, GDC, StringTie, HTSeq or "
                "featureCounts."
            )
        chosen = chosen or plain
        suffixes = {PurePosixPath(name).suffix for name in chosen}
        if plain and not _sniff(folder / chosen[0], request):
            # A table of counts has no mark of its own, so a damaged one must not be passed over.
            chosen = [n for n in plain if PurePosixPath(n).suffix in suffixes and not _is_log(n)]
        lacking = [n for n in plain if n not in chosen and PurePosixPath(n).suffix in suffixes]
        files = [((folder / name).stem, folder / name) for name in chosen]
    samples = dict(files)
    if len(samples) < len(files):
        twice = next(file for name, file in files if samples[name] is not file)
        raise BlastError(
            f"{folder.label} has two files for one sample, of which {twice.label} is one. "
            "Remove or rename it."
        )
    plan = _SampleFiles(folder, samples, _sniff(files[0][1], request), request, scratch)
    if lacking:
        plan.doubts.append(f"found no sample's output in {some_of(lacking, 5)}")
    if others := sorted(set(plain) - set(chosen) - set(lacking)):
        plan.notes.append(f"passed over {len(others):,} other files ({some_of(others)})")
    return plan


def _name_of(file: File) -> str:
    name = sample_name(file.name)
    return file.stem if name is None else name or file.parent.name


def _is_log(name: str) -> bool:
    return bool(re.search(r"^\.|\.(summary|stats|log|out)(\.|$)(?!.*count)|^readme", name, re.I))


def _known_by_content(folder: File, names: Sequence[str], request: Request) -> list[str]:
    """The quantifiers' files among these, whatever their names; else the tables of one count."""
    names = [name for name in names if not _is_log(name) and not (folder / name).is_folder()]
    found = [name for name in names if _sniff(folder / name, request)]
    return found or [name for name in names if _has_one_count(folder / name, request)]


def _has_one_count(file: File, request: Request) -> bool:
    try:
        with open_lines(file, request.encoding, _SNIFFED_BYTES) as lines:
            layout = Table(file.label, islice(lines, 2 * _SNIFFED_LINES)).layout
    except BlastError:
        return False
    is_summary = (layout.header or [""])[0] == "Status"  # featureCounts' account of the reads.
    is_gene = layout.label_column is not None and " " not in layout.first_label
    return is_gene and len(layout.value_columns) == 1 and not is_summary


def _sniff(file: File, request: Request) -> Quantifier | None:
    """A fault is left for the reader that then takes the file to word."""
    try:
        with open_lines(file, request.encoding, _SNIFFED_BYTES) as lines:
            head = list(islice(lines, _SNIFFED_LINES))
            words = squeezed("".join(line[:1000] for line in head))
            is_likely = any(mark in words for mark in MARKS)
            return quantifier_of(Table(file.label, chain(head, lines))) if is_likely else None
    except BlastError:
        return None


@dataclass
class _SampleFiles(InPieces):
    place: File
    files: dict[str, File]
    quantifier: Quantifier | None
    request: Request
    scratch: Location
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.count = -(-len(self.files) // SIZES.sample_files_in_a_task)

    def read(self, number: int) -> SamplePiece:
        files = list(self.files.values())
        first, measures, leading = self._read_sample(files[0])
        genes, samples = first.labels, []
        for file in files[number * SIZES.sample_files_in_a_task :][: SIZES.sample_files_in_a_task]:
            table, _, values = (
                (first, measures, leading) if file is files[0] else self._read_sample(file)
            )
            same = table.labels == genes
            samples.append(
                values if same else _reordered(file, table.labels, values, files[0], genes)
            )
        by_measure = np.stack(samples, axis=1)
        is_gene = np.array([label not in SUMMARY_ROWS for label in genes])
        totals = by_measure.sum(axis=2, where=is_gene, dtype=float).T
        tiles = [write_tile(self.scratch, values, 0) for values in by_measure]
        header = first.layout.header or []
        others = {header[at]: texts for at, texts in first.texts.items() if header and not number}
        others = {name: texts for name, texts in others.items() if genes_in_by_heading(name)}
        return SamplePiece(
            measures, tiles, totals, [] if number else genes, others, header[:6] == FEATURE_COUNTS
        )

    def _read_sample(self, file: File) -> tuple[Table, list[str], NDArray[np.float32]]:
        """The table, its measures, and their values as measures by genes."""
        with self._open(file) as table:
            layout, measures, positions = table.layout, ["count"], [0]
            if self.quantifier is not None:
                header = layout.header or ["", *STRANDS]
                columns = [header[at] for at in layout.value_columns]
                measures = self.quantifier.measures(file.label, columns, self.request)
                positions = [columns.index(name) for name in measures]
            values = np.vstack([batch[:, positions] for batch in table.batches()])
        return (
            table,
            measures,
            (_by_gene(table, values) if self.quantifier == STRINGTIE else values).T,
        )

    @contextmanager
    def _open(self, file: File) -> Iterator[Table]:
        with open_lines(file, self.request.encoding) as lines:
            table = Table(file.label, lines)
            found, layout = quantifier_of(table), table.layout
            if found != self.quantifier:
                kinds = [
                    f"{q.name} output" if q else "another table" for q in (found, self.quantifier)
                ]
                raise BlastError(
                    f"{file.label} is {kinds[0]}, but {next(iter(self.files.values())).label} is "
                    f"{kinds[1]}. A folder is one study, from one program; move the others away."
                )
            if layout.label_column is None or (not found and len(layout.value_columns) != 1):
                raise BlastError(
                    f"{file.label} is neither one column of genes and one of counts, nor the "
                    "output of salmon, kallisto, RSEM, STAR or GDC. If it is one sample, keep "
                    "only those two columns. If its columns are samples, give it as a source of "
                    "its own."
                )
            yield table

    def join(self, pieces: Sequence[SamplePiece]) -> Source:
        first, chosen = pieces[0], 0
        notes, doubts = list(self.notes), list(self.doubts)
        if self.quantifier == STAR and len(first.measures) > 1:
            chosen, reason, is_doubt = choose_strand(np.vstack([p.totals for p in pieces]))
            (doubts if is_doubt else notes).append(
                f"took STAR's {STRANDS[chosen]} counts, {reason}"
            )
        elif self.quantifier is not None:
            notes.append(f"took {self.quantifier.name}'s column {first.measures[0]!r}")
        shape = (len(self.files), len(first.genes))
        matrix = Tiled(self.scratch, shape, stacked([piece.tiles[chosen] for piece in pieces]))
        genes = Axis(text_labels(first.genes))
        genes.other_labels = {n: text_labels(t) for n, t in first.other_labels.items()}
        counter = "featureCounts" if first.is_feature_counts else "HTSeq"
        kind = f"{self.quantifier.name if self.quantifier else counter} folder"
        source = Source(self.place.label, kind, matrix, genes, Axis(text_labels(self.files)), True)
        source.genes_in, source.notes, source.doubts = "rows", notes, doubts
        if self.quantifier is not None:
            source.is_quantified, source.layer = True, first.measures[chosen]
            source.holds_counts = not re.search("tpm|pkm|coverage|length", source.layer, re.I)
        return source


def _by_gene(table: Table, values: NDArray[np.float32]) -> NDArray[np.float32]:
    """StringTie has a row for each locus, and a gene's loci differ from sample to sample."""
    codes, genes = pd.factorize(text_labels(table.labels))
    firsts = np.unique(codes, return_index=True)[1]
    table.labels = list(genes)
    table.texts = {at: [texts[row] for row in firsts] for at, texts in table.texts.items()}
    return np.array([np.bincount(codes, column) for column in values.T], np.float32).T


def _reordered(
    file: File, labels: list[str], values: NDArray[np.float32], first: File, genes: list[str]
) -> NDArray[np.float32]:
    if sorted(labels) != sorted(genes):
        differing = sorted(set(labels) ^ set(genes))
        raise BlastError(
            f"{file.label} lists {len(labels):,} genes and {first.label} {len(genes):,}, and they "
            f"differ ({some_of(differing) or 'in their repeats'}). One is truncated or was counted "
            "on another annotation; replace or remove it."
        )
    result = np.empty_like(values)
    wanted, found = (np.argsort(text_labels(names), kind="stable") for names in (genes, labels))
    result[:, wanted] = values[:, found]
    return result
