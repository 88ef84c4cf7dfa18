"""The gene sets that programs resemble, and the one that may stand beside a program's name."""

import pandas as pd

from blast_dask.linalg.dense import Array
from blast_dask.reporting.cells import SURE_Q, Column, Table
from blast_dask.reporting.contents import Contents

SETS_PER_PROGRAM = 30
# A set can be far beyond chance and still miss what the program is about, so it must also hold
# this share of the program's strongest genes.
_NAMING_Q, _NAMING_SHARE, _STRONGEST = 1e-4, 0.25, 20


def sure_sets(contents: Contents) -> pd.DataFrame | None:
    """The rows that the page lists."""
    if (table := contents.enrichment) is None:
        return None
    return table[table["q_value"] < SURE_Q].groupby("program").head(SETS_PER_PROGRAM)


def naming_set(rows: pd.DataFrame, genes: Array) -> str:
    """Name the set among one program's rows that holds enough of its strongest genes, if any."""
    strongest, rows = set(genes[:_STRONGEST]), rows[rows["q_value"] < _NAMING_Q]
    held = [len(strongest.intersection(each.split(";"))) for each in rows["genes"]]
    if not held or max(held) < _NAMING_SHARE * len(strongest):
        return ""
    best = rows.iloc[held.index(max(held))]
    name: str = best["gene_set"].removeprefix("HALLMARK_").replace("_", " ")
    return f"{name}↓" if best["direction"] == "down" else name


def gene_set_table(contents: Contents) -> Table | None:
    if (sure := sure_sets(contents)) is None:
        return None
    assert contents.enrichment is not None
    omitted = int((contents.enrichment["q_value"] < SURE_Q).sum()) - len(sure)
    sure = sure.assign(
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
    return Table.of(sure, columns, omitted)
