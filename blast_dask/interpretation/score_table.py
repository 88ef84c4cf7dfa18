"""The scores and metadata of a result, with a row for each sample or each group of cells."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import BlastError, require_count
from blast_dask.interpretation.study_places import StudyPlaces
from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels
from blast_dask.store.results import has_usages, is_pseudobulk, program_labels, study_nodes
from blast_dask.store.rows import reusing_chunks
from blast_dask.store.scored_samples import ScoredSamples, loaded, scored_samples, unread_samples
from blast_dask.studies.traits import Trait

_CELL_BARCODE = re.compile("[ACGT]{12}")


@dataclass(frozen=True)
class CellGroups:
    """For each row of all studies: its cells, and their total amount of all programs.

    `columns` are all that the cells have, and those that are `varying` differ within some row or
    were not read. `are_bounded` says that usages stood in for amounts.
    """

    cells: Array
    totals: Array
    columns: list[str]
    varying: set[str]
    are_bounded: bool


@dataclass(frozen=True)
class ScoreTable:
    """The lists have an entry for each study. `result` is what they are from, if anything."""

    programs: Array
    studies: list[str]
    obs: list[Array]
    scores: list[Array]
    metadata: list[dict[str, Array]]
    result: xr.DataTree | xr.Dataset | None = None
    groups: CellGroups | None = None

    @classmethod
    @reusing_chunks()
    def of(cls, result: xr.DataTree | xr.Dataset) -> "ScoreTable":
        return replace(
            cls.among(program_labels(result), list(scored_samples(result))), result=result
        )

    @classmethod
    def sampled(cls, result: xr.DataTree, share: float) -> "ScoreTable":
        """Read, in tasks, a seeded sample with this share of each study's cells."""
        found = Executor(False).each(
            "Sample cells", partial(_sampled, share), unread_samples(result)
        )
        return replace(cls.among(program_labels(result), found), result=result)

    @classmethod
    def among(cls, programs: Array, studies: Sequence[ScoredSamples]) -> "ScoreTable":
        parts = ((own.study, own.obs, own.scores, own.metadata) for own in studies)
        names, obs, scores, metadata = map(list, zip(*parts, strict=True))
        return cls(programs, names, obs, scores, metadata)

    @classmethod
    def summed(
        cls,
        result: xr.DataTree | xr.Dataset,
        keys: Callable[[list[str]], Sequence[str] | None],
        with_others: bool = False,
    ) -> "ScoreTable":
        """Sum, in tasks, the cells of a study that agree in the columns that `keys` picks.

        The scores are then shares of the summed amounts. Unlike usages, those are not cut off at
        0, so noise does not raise them in shallow cells. If `keys` gives None, each cell keeps a
        row. `with_others` keeps the other columns too, where a group's cells agree in them.
        """
        first = (
            result if isinstance(result, xr.Dataset) else next(iter(study_nodes(result).values()))
        )
        are_bounded = "amounts" not in first.data_vars or "bounded" in first["amounts"].attrs
        studies = unread_samples(result, "amounts")
        columns = list(dict.fromkeys(name for own in studies for name in own.metadata))
        work = partial(_summed, chosen := keys(columns))
        read = columns if with_others or chosen is None else chosen
        # The cells' labels may be in memory, and no task needs them.
        jobs = [replace(own.with_columns(read), obs=np.zeros((len(own), 0))) for own in studies]
        parts = Executor(False).each("Sum cells", work, jobs)
        metadata, sizes, amounts = map(list, zip(*parts, strict=True))
        totals = [own.sum(axis=1, keepdims=True) for own in amounts]
        shares = [a / np.where(t > 0, t, np.nan) for a, t in zip(amounts, totals, strict=True)]
        pairs = zip(studies, metadata, strict=True)
        varying = {name for own, kept in pairs for name in own.metadata if name not in kept}
        return cls(
            program_labels(result) if "scores" in first.data_vars else np.arange(0),
            [own.study for own in studies],
            [np.full(len(own), s.study, object) for s, own in zip(studies, sizes, strict=True)],
            shares,
            [{n: values for n, values in own.items() if n not in varying} for own in metadata],
            result,
            CellGroups(
                np.concatenate(sizes), np.concatenate(totals)[:, 0], columns, varying, are_bounded
            ),
        )

    @property
    def are_usages(self) -> bool:
        return self.result is not None and has_usages(self.result)

    @property
    def are_cells(self) -> bool:
        """The logged counts of cells are known only by their barcodes."""
        return self.are_usages or bool(_CELL_BARCODE.search(str(self.obs[0][0])))

    @property
    def are_pseudobulk(self) -> bool:
        return self.result is not None and is_pseudobulk(self.result)

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for own in self.metadata for name in own))

    @property
    def all_columns(self) -> list[str]:
        """Summed cells also had the columns that were not read."""
        return self.columns if self.groups is None else self.groups.columns

    def trait(self, name: str) -> Trait:
        return Trait.named(name, self.metadata, list(map(len, self.scores)), self.all_columns)

    def as_trait(self, name: str, values: Array, levels: list[str] | None = None) -> Trait:
        """Make a trait from a value for each row of all studies."""
        ends = np.cumsum([*map(len, self.scores)])
        return Trait(name, np.split(values.astype(float), ends[:-1]), levels)

    def column_of(self, program: int) -> int:
        numbers = self.programs.tolist()
        if require_count("program", program) not in numbers:
            raise BlastError(
                f"There is no program {program}: there are {len(numbers)}, counted from 0."
            )
        return int(numbers.index(program))

    @cached_property
    def row_studies(self) -> Array:
        return np.repeat(np.arange(len(self.scores)), list(map(len, self.scores)))

    @cached_property
    def all_scores(self) -> Array:
        return np.concatenate(self.scores, dtype=float)

    @cached_property
    def sizes(self) -> Array:
        """How many cells or samples each row stands for."""
        return np.ones(len(self.row_studies), int) if self.groups is None else self.groups.cells

    @cached_property
    def weights(self) -> Array:
        """A mean with these weights is a share of the summed amounts."""
        return self.groups.totals if self.groups and len(self.programs) else self.sizes * 1.0

    @cached_property
    def is_scored(self) -> Array:
        """A sample without any score, such as a cell with no counts, is left out of tests."""
        return np.logical_or(~np.isnan(self.all_scores).all(axis=1), not len(self.programs))

    @cached_property
    def places(self) -> StudyPlaces:
        if isinstance(self.result, xr.DataTree) and not self.are_usages and len(self.programs):
            return StudyPlaces.of(self.result)
        count = len(self.scores)
        return StudyPlaces(np.zeros((count, len(self.programs))), np.zeros(count))


def _summed(
    keys: Sequence[str] | None, study: ScoredSamples
) -> tuple[dict[str, Array], Array, Array]:
    """Return the metadata, the number of cells and the summed amounts of one study's groups."""
    count, metadata = len(study), study.read_metadata()
    codes = {name: pd.factorize(values)[0] for name, values in metadata.items()}
    chosen = [np.arange(count)] if keys is None else [codes[k] for k in keys if k in codes]
    groups = Levels.of(np.zeros(count), *chosen)
    amounts = np.zeros((groups.count, study.scores.shape[1]))
    for rows, band in study.bands() if amounts.size else ():
        # Only the band's own groups, since there may be one for each cell.
        present, own = np.unique(groups.codes[rows], return_inverse=True)
        amounts[present] += Levels(own, len(present)).indicators @ np.nan_to_num(
            loaded(band.scores)
        )
    constant = {n: groups.first(v) for n, v in metadata.items() if groups.is_constant(codes[n])}
    return constant, groups.sizes, amounts


def _sampled(share: float, study: ScoredSamples) -> ScoredSamples:
    size, obs, scores = len(study), [], []
    rows = np.sort(np.random.default_rng(size).choice(size, math.ceil(share * size), False))
    for span, band in study.bands():
        own = rows[(rows >= span.start) & (rows < span.stop)] - span.start
        obs.append(loaded(band.obs)[own])
        scores.append(loaded(band.scores)[own])
    metadata = {column: values[rows] for column, values in study.read_metadata().items()}
    return ScoredSamples(study.study, np.concatenate(obs), np.concatenate(scores), metadata)
