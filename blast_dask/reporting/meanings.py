"""For each program or shared factor, its best gene set and trait, and the tables behind those."""

from dataclasses import dataclass

import pandas as pd

from blast_dask.interpretation.association import POOLED, with_q_values
from blast_dask.reporting.cells import Column, Table
from blast_dask.reporting.contents import Contents

SURE_Q = 0.05
# With thousands of cells every trait is significant, so one must also explain this much to count.
NOTABLE_SHARE = 0.1
# A program is named after a gene set only on far more evidence than a table row needs.
_NAMING_Q = 1e-4
_SETS_PER_PROGRAM, _MOST_TRAIT_ROWS, _MOST_LEVELS = 30, 8000, 30


@dataclass(frozen=True)
class Link:
    """A trait, or one level of it against the others, that a program's scores follow."""

    program: int
    trait: str
    level: str | None
    rises: bool
    explained: float

    def __str__(self) -> str:
        if self.level is None:
            return f"{'rises' if self.rises else 'falls'} with {self.trait}"
        return f"{'high' if self.rises else 'low'} in {self.level}"


def notable_links(contents: Contents) -> list[Link]:
    """The strongest first. Each level is set against all others, so none is a mere baseline."""
    samples, parts = contents.samples, []
    adjust = [samples.trait(name) for name in contents.adjust]
    unit = None if contents.unit is None else samples.trait(contents.unit)
    for trait in map(samples.trait, contents.traits):
        levels: list[str | None] = (
            [None] if trait.levels is None else [*trait.levels[:_MOST_LEVELS]]
        )
        for position, level in enumerate(levels):
            tested = trait if level is None else trait.is_level(position)
            rows = samples.tests(tested, adjust, unit, by_study=False)
            if rows is not None:
                # Of two levels, one is high exactly where the other is low.
                parts.append(rows.assign(level=level, mirrored=len(levels) == 2))
    if not parts:
        return []
    table = with_q_values(pd.concat(parts, ignore_index=True))
    table = table[(table["q_value"] < SURE_Q) & (table["explained"] >= NOTABLE_SHARE)]
    table = table[~table["mirrored"] | (table["effect"] > 0)]
    return [
        Link(row["program"], row["trait"], _text(row["level"]), row["effect"] > 0, row["explained"])
        for row in table.sort_values("explained", ascending=False, kind="stable").to_dict("records")
    ]


def best_gene_sets(contents: Contents) -> dict[int, str]:
    if (table := contents.enrichment) is None:
        return {}
    best = table[table["q_value"] < _NAMING_Q].drop_duplicates("program")
    return {
        row["program"]: _readable(row["gene_set"]) + "↓" * (row["direction"] == "down")
        for row in best.to_dict("records")
    }


def _readable(gene_set: str) -> str:
    return gene_set.removeprefix("HALLMARK_").replace("_", " ")


def gene_set_table(contents: Contents) -> Table | None:
    if (table := contents.enrichment) is None:
        return None
    sure = table[table["q_value"] < SURE_Q].groupby("program").head(_SETS_PER_PROGRAM)
    sure = sure.assign(
        gene_set=sure["gene_set"].map(lambda name: name.replace("_", " ")),
        direction=sure["direction"].map({"up": "rise", "down": "fall"}),
        genes=sure["genes"].map(lambda genes: genes.replace(";", ", ")),
    )
    columns = {
        "program": Column("Program", "component"),
        "gene_set": Column("Gene set"),
        "direction": Column("Its genes"),
        "overlap": Column("In common", "count"),
        "size": Column("Set size", "count"),
        "q_value": Column("q", "chance"),
        "genes": Column("Genes in common"),
    }
    return Table.of(sure, columns)


def trait_table(contents: Contents) -> Table | None:
    """The tests over all studies, and the strongest within a study that there is room for."""
    if (table := contents.associations) is None:
        return None
    table = table.assign(within=table["study"] != POOLED)
    order = table.sort_values(["within", "p_value", "explained"], ascending=[True, True, False])
    columns = {
        "program": Column(contents.noun.capitalize(), "component"),
        "trait": Column("Trait"),
        "term": Column("Comparison"),
        "study": Column("Study"),
        "effect": Column("Effect", "number"),
        "lower": Column("From", "number"),
        "upper": Column("To", "number"),
        "q_value": Column("q", "chance"),
        "heterogeneity_p_value": Column("Studies differ, p", "chance"),
    }
    return Table.of(order.head(_MOST_TRAIT_ROWS), columns)


def _text(level: object) -> str | None:
    return level if isinstance(level, str) else None
