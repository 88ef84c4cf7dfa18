"""Each program: what it is called, how far it can be trusted, and which studies have it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.gene_programs.names import program_names, sure_genes
from blast_dask.gene_programs.recurrence import recurs
from blast_dask.reporting.cells import Column, Numbers, Table, in_words, rounded
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.gene_sets import naming_set, sure_sets
from blast_dask.reporting.traits import Link
from blast_dask.reporting.wording import StudyWord

STATUSES = ("active", "unsure", "absent")
# A trait stands beside a program's name if it explains this much of its scores.
_DEFINING_SHARE = 0.4


@dataclass(frozen=True)
class Label:
    """What is shown wherever a program or factor is named. `recurs` is None if not measured."""

    number: int
    name: str
    hint: str = ""
    caution: str = ""
    recurs: bool | None = None


@dataclass(frozen=True)
class Program:
    """`active` names the studies that have it, and `absent` counts those that surely do not."""

    label: Label
    recurrence: float
    active: tuple[str, ...]
    absent: int
    activity: float
    sure_genes: int
    gene_set: str
    link: Link | None
    study: StudyWord

    def where(self, studies: int) -> str:
        active, one, many = self.active, self.study.one, self.study.many
        if len(active) == studies:
            return {1: f"the one {one}", 2: f"both {many}"}.get(studies, f"all {studies:,} {many}")
        if not active:
            return f"no {one} for sure"
        if len(active) > 4:
            return f"{len(active):,} of {studies:,} {many}"
        names = in_words(active) + (" only" if self.absent == studies - len(active) else "")
        return self.study.named(names, len(active) > 1)


@dataclass(frozen=True)
class Grid:
    """The statuses and activities, as programs by studies. `status` holds positions in `STATUSES`.

    The evidence for a status is the `agreement`, or of cells the `prevalence`.
    """

    studies: list[str]
    status: list[list[int]]
    activity: Numbers
    lower: Numbers
    upper: Numbers
    agreement: Numbers | None
    prevalence: Numbers | None

    @classmethod
    def of(cls, programs: xr.DataTree) -> "Grid":
        def numbers(name: str) -> Numbers:
            return rounded(programs[name].to_numpy().T, 5)

        status = programs["status"].to_numpy().T
        codes = sum(position * (status == name) for position, name in enumerate(STATUSES))
        return cls(
            list(programs.attrs["studies"]),
            np.asarray(codes).tolist(),
            numbers("activity"),
            numbers("activity_lower"),
            numbers("activity_upper"),
            numbers("agreement") if "agreement" in programs else None,
            numbers("prevalence") if "prevalence" in programs else None,
        )


def describe_programs(contents: Contents, links: Sequence[Link]) -> list[Program]:
    if (tree := contents.programs) is None:
        return []
    studies, genes = np.array(contents.studies, object), tree["gene"].to_numpy()
    loadings, rates = tree["loadings"].to_numpy(), tree["lfsr"].to_numpy()
    status, activity = tree["status"].to_numpy(), tree["activity"].to_numpy()
    names, sets, described = program_names(tree), sure_sets(contents), []
    cautions, recurrence = tree["caution"].to_numpy(), tree["recurrence"].to_numpy()
    recurring = recurs(tree)
    for k, (number, name) in enumerate(names.items()):
        sure = sure_genes(loadings[:, k], rates[:, k])
        gene_set = "" if sets is None else naming_set(sets[sets["program"] == number], genes[sure])
        link = next((link for link in links if link.program == number), None)
        # A test of averages, or among some of the cells, can explain much and still define nothing.
        is_of_all = contents.within is None and not contents.units
        defining = link.words if link and is_of_all and link.explained >= _DEFINING_SHARE else ""
        label = Label(
            number,
            name,
            "; ".join(filter(None, [gene_set, defining])),
            cautions[k].replace(",", ", "),
            None if np.isnan(recurrence[k]) else bool(recurring[k]),
        )
        own = Program(
            label,
            float(recurrence[k]),
            tuple(studies[status[:, k] == "active"]),
            int(np.sum(status[:, k] == "absent")),
            float(activity[:, k].max()),
            len(sure),
            gene_set,
            link,
            contents.study,
        )
        described.append(own)
    return described


def overview(contents: Contents, programs: Sequence[Program]) -> Table:
    count = len(contents.studies)
    rows = [
        {
            "program": each.label.number,
            "where": each.where(count),
            "absent": each.absent if count > 1 else None,
            "activity": each.activity,
            "set": each.gene_set or None,
            "trait": each.link and each.link.words,
            "recurrence": each.recurrence,
            "sure": each.sure_genes,
        }
        for each in programs
    ]
    columns = {
        "program": Column("Program", "component"),
        "recurrence": Column("Recurrence", "number"),
        "where": Column("Active in"),
        "absent": Column("Absent from", "count"),
        "activity": Column(
            f"Largest {'mean usage' if contents.are_cells else 'activity'}", "percent"
        ),
        "sure": Column("Sure genes", "count"),
        "set": Column("Gene set"),
        "trait": Column("Best trait"),
    }
    return Table.of(pd.DataFrame(rows), columns)
