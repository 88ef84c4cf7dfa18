"""What the report shows of a comparison: the genes and gene sets that differ between studies."""

from dataclasses import dataclass

import xarray as xr

from blast_dask.comparison.tables import gene_table, set_table
from blast_dask.reporting.cells import SURE_Q, Column, Table
from blast_dask.reporting.wording import StudyWord

_MOST_GENES, _MOST_SET_ROWS = 2000, 3000


@dataclass(frozen=True)
class Differences:
    """The genes that are called, all gene sets, and how many of each were tested and called."""

    genes: Table
    tested_genes: int
    called_genes: int
    sets: Table | None
    tested_sets: int
    called_sets: int

    @classmethod
    def of(cls, comparison: xr.Dataset, study: StudyWord) -> "Differences":
        tested = gene_table(comparison).dropna()
        called = tested[tested["q_value"] < SURE_Q]
        where = "Looser in" if comparison.sizes["study"] == 2 else "Departs most in"
        columns = {
            "gene": Column("Gene"),
            "differs_in": Column(where),
            "departure": Column("Departure", "number"),
            "q_value": Column("q", "chance"),
        }
        genes = Table.of(called[:_MOST_GENES], columns, len(called[_MOST_GENES:]))
        if "gene_set" not in comparison:
            return cls(genes, len(tested), len(called), None, 0, 0)
        q_values, sets = comparison["set_q_value"], _sets(comparison, study)
        return cls(
            genes, len(tested), len(called), sets, q_values.size, int(sum(q_values < SURE_Q))
        )


def _sets(comparison: xr.Dataset, study: StudyWord) -> Table:
    table, studies = set_table(comparison), comparison.sizes["study"]
    table["preserved"] = table["preserved"].map({True: "yes", False: "not shown"})
    columns = {
        "gene_set": Column("Gene set or program"),
        "set_size": Column("Genes", "count"),
        "study": Column(study.one.capitalize()),
        "coherence": Column("Coherence", "number"),
        "coherence_lower": Column("From", "number"),
        "coherence_upper": Column("To", "number"),
        "random_coherence": Column("Of random sets", "number", shown=False),
        "preserved": Column("Preserved"),
        "set_q_value": Column("q", "chance"),
    }
    most = max(1, _MOST_SET_ROWS // studies) * studies
    return Table.of(table[:most], columns, len(table[most:]))
