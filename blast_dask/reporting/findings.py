"""What was found: a line for each program, and a few sentences on all of them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import counted
from blast_dask.interpretation.enrichment import SURE_LFSR
from blast_dask.model.linalg import Matrix
from blast_dask.reporting.cells import Column, Numbers, Table, in_words, rounded
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.meanings import Link, best_gene_sets

STATUSES = ("active", "unsure", "absent")
_NAMED_GENES, _MOST_GROUPS, _MOST_MENTIONS, _MOST_NAMED_STUDIES = 6, 5, 6, 8


@dataclass(frozen=True)
class Program:
    """`active` names the studies that have it, and `genes` its strongest, those that rise first."""

    number: int
    active: tuple[str, ...]
    absent: int
    activity: float
    sure_genes: int
    genes: list[str]
    gene_set: str | None
    link: Link | None

    @property
    def name(self) -> str:
        """The best short hint at what it is."""
        is_defining = self.link is not None and self.link.explained >= 0.4
        hint = self.link if is_defining else self.gene_set or self.link
        return str(hint or ", ".join(self.genes[:3]) or "no sure gene")


@dataclass(frozen=True)
class Finding:
    """A sentence, and the programs or factors that it is about, each with its name."""

    sentence: str
    mentions: Sequence[tuple[int, str]] = ()
    others: int = 0


@dataclass(frozen=True)
class Grid:
    """As programs by studies. `status` holds positions in `STATUSES`."""

    studies: list[str]
    status: list[list[int]]
    activity: Numbers
    lower: Numbers
    upper: Numbers
    agreement: Numbers

    @classmethod
    def of(cls, programs: xr.DataTree) -> "Grid":
        status = programs["status"].to_numpy().T
        codes = sum(position * (status == name) for position, name in enumerate(STATUSES))
        names = "activity", "activity_lower", "activity_upper", "agreement"
        numbers = (rounded(programs[name].to_numpy().T, 2) for name in names)
        return cls(list(programs.attrs["studies"]), np.asarray(codes).tolist(), *numbers)


def describe_programs(contents: Contents, links: Sequence[Link]) -> list[Program]:
    if (tree := contents.programs) is None:
        return []
    studies, genes = np.array(contents.studies, object), tree["gene"].to_numpy()
    loadings, rates = tree["loadings"].to_numpy(), tree["lfsr"].to_numpy()
    status, activity, sets = (
        tree["status"].to_numpy(),
        tree["activity"].to_numpy(),
        best_gene_sets(contents),
    )
    return [
        Program(
            number,
            tuple(studies[status[:, k] == "active"]),
            int(np.sum(status[:, k] == "absent")),
            float(activity[:, k].max()),
            int(np.sum(rates[:, k] < SURE_LFSR)),
            _strongest(genes, np.where(rates[:, k] < SURE_LFSR, loadings[:, k], 0)),
            sets.get(number),
            next((link for link in links if link.program == number), None),
        )
        for k, number in enumerate(tree["program"].to_numpy().tolist())
    ]


def overview(contents: Contents, programs: Sequence[Program]) -> Table:
    count = len(contents.studies)
    rows = [
        {
            "program": each.number,
            "where": _where(each, count),
            "activity": each.activity,
            "sure": each.sure_genes,
            "genes": ", ".join(each.genes),
        }
        | ({} if contents.enrichment is None else {"set": each.gene_set or ""})
        | ({"trait": str(each.link or "")} if contents.traits else {})
        for each in programs
    ]
    columns = {
        "program": Column("Program", "component"),
        "where": Column("Active in"),
        "activity": Column("Largest activity", "percent"),
        "set": Column("Best gene set"),
        "trait": Column("Best trait"),
        "genes": Column("Strongest genes"),
        "sure": Column("Sure genes", "count"),
    }
    return Table.of(pd.DataFrame(rows), columns)


def findings(
    contents: Contents, programs: Sequence[Program], links: Sequence[Link]
) -> list[Finding]:
    found = _of_fit(contents) if contents.programs is None else _of_programs(contents, programs)
    return [*found, *_of_traits(contents, links)]


def _of_programs(contents: Contents, programs: Sequence[Program]) -> Iterator[Finding]:
    count = len(contents.studies)
    if not programs:
        yield Finding("No program stands above the noise.")
        return
    if everywhere := [each for each in programs if len(each.active) == count]:
        yield _group(everywhere, f"in {_where(everywhere[0], count)}", 2 * _MOST_MENTIONS)
    else:
        yield Finding("No program is surely active in every study.")
    groups = defaultdict(list)
    for program in (each for each in programs if each.absent):
        rough = "one study alone" if len(program.active) == 1 else "some studies and not in others"
        groups[_where(program, count) if count <= _MOST_NAMED_STUDIES else rough].append(program)
    # Programs come strongest first, and so do their groups.
    for where, group in list(groups.items())[:_MOST_GROUPS]:
        yield _group(group, f"in {where}")
    if rest := [each for group in list(groups.values())[_MOST_GROUPS:] for each in group]:
        yield _group(sorted(rest, key=lambda each: each.number), "in other sets of studies")
    if undecided := [each for each in programs if len(each.active) < count and not each.absent]:
        yield _group(undecided, "in some studies, while the data cannot tell for the others")


def _group(programs: Sequence[Program], where: str, most: int = _MOST_MENTIONS) -> Finding:
    # Those that a gene set or a trait names tell the reader most.
    named = sorted(programs, key=lambda each: not (each.gene_set or each.link))[:most]
    verb = "is" if len(programs) == 1 else "are"
    return Finding(
        f"{counted(len(programs), 'program')} {verb} active {where}",
        sorted((each.number, each.name) for each in named),
        len(programs) - len(named),
    )


def _of_fit(contents: Contents) -> Iterator[Finding]:
    settings = contents.main.attrs["settings"]
    shared, own = settings["shared_rank"], sorted(settings["specific_ranks"].values())
    span = f"{own[0]}" if own[0] == own[-1] else f"{own[0]} to {own[-1]}"
    yield Finding(
        f"The studies share {counted(shared, 'factor')}, and each has {span} of its own. A factor "
        "of a fit belongs to all studies or to one; blast-dask programs finds those that only "
        "some studies have."
    )


def _of_traits(contents: Contents, links: Sequence[Link]) -> Iterator[Finding]:
    idle = []
    for trait in contents.traits:
        best: dict[int, str] = {}
        for link in (each for each in links if each.trait == trait):
            best.setdefault(link.program, str(link))
        if not best:
            idle.append(trait)
            continue
        mentions, verb = list(best.items())[: 2 * _MOST_MENTIONS], "go" + "es" * (len(best) == 1)
        sentence = f"{counted(len(best), contents.noun)} {verb} with {trait}"
        yield Finding(sentence, mentions, len(best) - len(mentions))
    if idle:
        yield Finding(f"No {contents.noun} goes clearly with {in_words(idle)}.")


def _where(program: Program, count: int) -> str:
    active = program.active
    if len(active) == count:
        return {1: "the one study", 2: "both studies"}.get(count, f"all {count:,} studies")
    if len(active) > 4:
        return f"{len(active):,} of {count:,} studies"
    # Batches are often called 1, 2 and 3.
    kind = ("study " if len(active) == 1 else "studies ") * active[0][:1].isdigit()
    return f"{kind}{in_words(active)}{' only' * bool(program.absent)}"


def _strongest(genes: Matrix, loadings: Matrix) -> list[str]:
    top = np.argsort(-np.abs(loadings), kind="stable")[:_NAMED_GENES]
    rising = [str(genes[at]) for at in top if loadings[at] > 0]
    return rising + [f"{genes[at]}↓" for at in top if loadings[at] < 0]
