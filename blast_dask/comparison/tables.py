"""A comparison as tables, and in a few lines."""

import pandas as pd
import xarray as xr

from blast_dask.errors import counted

SURE_Q = 0.05
STEMS = _GENES, _SETS = "compared_genes", "compared_sets"
_NAMED = 8


def gene_table(comparison: xr.Dataset) -> pd.DataFrame:
    """A row for each gene, with the largest departure first."""
    table = comparison[["departure", "p_value", "q_value", "differs_in"]].to_dataframe()
    return table.sort_values("departure", ascending=False, kind="stable").reset_index()


def set_table(comparison: xr.Dataset) -> pd.DataFrame:
    """A row for each gene set and study, with the sets that differ most surely first."""
    names = [name for name, values in comparison.items() if "gene_set" in values.dims]
    spread = comparison["coherence"].max("study") - comparison["coherence"].min("study")
    ordered = comparison[names].sortby([comparison["set_p_value"], -spread])
    return ordered.to_dataframe(["gene_set", "study"]).reset_index()


def comparison_tables(comparison: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The tables to write, by the stems of their files."""
    tables = {_GENES: gene_table(comparison)}
    return tables | ({_SETS: set_table(comparison)} if "gene_set" in comparison else {})


def comparison_lines(comparison: xr.Dataset) -> list[str]:
    """Say how many genes and gene sets differ, and name the first."""
    lines = [_line(gene_table(comparison).dropna(), "gene", "q_value", "other correlations")]
    if "gene_set" in comparison:
        sets = set_table(comparison).drop_duplicates("gene_set")
        lines.append(_line(sets, "gene_set", "set_q_value", "another coherence"))
    return lines


def _line(table: pd.DataFrame, label: str, q_value: str, what: str) -> str:
    called = table[label][table[q_value] < SURE_Q].tolist()
    among = f"Of {counted(len(table), label.replace('_', ' '))}"
    if not called:
        return f"{among}, none is shown to have {what} in one study than in another."
    named = "; ".join(called[:_NAMED]) + ("; ..." if len(called) > _NAMED else ".")
    verb = "has" if len(called) == 1 else "have"
    return f"{among}, {len(called):,} {verb} {what} in some study (q < {SURE_Q}): {named}"
