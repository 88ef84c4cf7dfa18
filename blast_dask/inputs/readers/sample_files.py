"""A study that comes as one file or folder for each sample."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.files import File
from blast_dask.inputs.matrices.tiles import Tile, Tiled, stacked, write_tile
from blast_dask.inputs.readers.pieces import InPieces
from blast_dask.inputs.readers.quantifiers import (
    MARKS,
    STAR,
    STRANDS,
    Quantifier,
    choose_strand,
    named_as_output,
    quantifier_of,
    sample_name,
)
from blast_dask.inputs.readers.tables import note_repairs
from blast_dask.inputs.source import Axis, Request, Source, text_labels
from blast_dask.inputs.text.decoding import Repair, open_lines
from blast_dask.inputs.text.table import Table
from blast_dask.inputs.vocabulary import SUMMARY_ROWS, genes_in_by_heading, squeezed
from blast_dask.store.location import Location

_FILES_TO_A_PIECE = 24
_SNIFFED_LINES = 10


class Samples(NamedTuple):
    """What a piece held: for each measure a tile of samples by genes, and each sample's total.

    Only the first piece gives the genes' labels and their other names.
    """

    measures: list[str]
    tiles: list[Tile]
    totals: NDArray[np.float64]
    genes: list[str]
    other_labels: dict[str, list[str]]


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
    chosen = named_as_output(plain)
    files = [(_name_of(folder / name), folder / name) for name in chosen]
    lacking = []
    if not chosen:
        for name in inner:
            found = named_as_output((folder / name).children())
            lacking += [] if found else [name]
            files += [
                (name if len(found) == 1 else _name_of(folder / name / each), folder / name / each)
                for each in found
            ]
    if not files:
        # Renamed files are known by their headers.
        chosen = [name for name in plain if _sniff(folder / name, request)]
        if not chosen and (inner or not plain):
            raise BlastError(
                f"{folder.label} {f'holds folders ({some_of(inner)})' if inner else 'is empty'}. "
                "Give a Zarr store, a folder with matrix.mtx, or one with a file or folder for "
                "each sample, from salmon, kallisto, RSEM, STAR, GDC or HTSeq."
            )
        chosen = chosen or plain
        suffixes = {PurePosixPath(name).suffix for name in chosen}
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


def _sniff(file: File, request: Request) -> Quantifier | None:
    """A fault is left for the reader that then takes the file to word."""
    try:
        with open_lines(file, request.encoding) as lines:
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
        self.count = -(-len(self.files) // _FILES_TO_A_PIECE)

    def read(self, number: int) -> Samples:
        files = list(self.files.values())
        first, measures, leading = self._read_sample(files[0])
        genes, samples = first.labels, []
        for file in files[number * _FILES_TO_A_PIECE :][:_FILES_TO_A_PIECE]:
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
        return Samples(measures, tiles, totals, [] if number else genes, others)

    def _read_sample(self, file: File) -> tuple[Table, list[str], NDArray[np.float32]]:
        """The table, its measures, and their values as measures by genes."""
        with self._open(file) as table:
            layout, measures, positions = table.layout, ["count"], [0]
            if self.quantifier is not None:
                header = layout.header or ["", *STRANDS]
                columns = [header[at] for at in layout.value_columns]
                measures = self.quantifier.measures(file.label, columns, self.request)
                positions = [columns.index(name) for name in measures]
            return table, measures, np.vstack([b[:, positions] for b in table.batches()]).T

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

    def join(self, pieces: Sequence[Samples]) -> Source:
        first, chosen, repair = pieces[0], 0, Repair(self.place.label)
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
        genes = Axis(text_labels(map(repair, first.genes)))
        genes.other_labels = {n: text_labels(map(repair, t)) for n, t in first.other_labels.items()}
        kind = f"{self.quantifier.name if self.quantifier else 'HTSeq'} folder"
        source = Source(self.place.label, kind, matrix, genes, Axis(text_labels(self.files)), True)
        source.genes_in, source.notes, source.doubts = "rows", notes, doubts
        if self.quantifier is not None:
            source.is_quantified, source.layer = True, first.measures[chosen]
        note_repairs(source, repair)
        return source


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
