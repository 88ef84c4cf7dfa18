"""Pictures of the tables that `enrich` and `associate` return."""

from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, require_count
from blast_dask.interpretation.comparisons import POOLED
from blast_dask.plot.canvas import (
    COLORS,
    GREY,
    names_in,
    notice,
    panels,
    plain,
    program_axis,
    size_legend,
)

_SURE_Q = 0.05


def enrichment(table: pd.DataFrame, *, count: int = 25) -> Any:
    """Programs by the `count` strongest gene sets. A dot marks q < 0.05, and grows with −log q."""
    sure = _sure_rows(table, "enrich", "gene_set", "direction")
    if sure.empty:
        return notice("No gene set is enriched in any program.")
    best = (
        sure.sort_values("p_value")
        .drop_duplicates("gene_set")
        .head(require_count("count", count, 1))
    )
    rows = best.sort_values("program", kind="stable")["gene_set"]
    sure = sure[sure["gene_set"].isin(rows)]
    legend = "among the genes that rise", "among those that fall"
    return _dots(sure, rows, sure["gene_set"], sure["direction"] == "up", legend)


def associations(table: pd.DataFrame, *, count: int = 25) -> Any:
    """Programs by the `count` strongest terms, over all studies. A dot marks q < 0.05."""
    sure = _sure_rows(table, "associate", "trait", "term")
    sure = sure[sure["study"] == POOLED]
    if sure.empty:
        return notice("No program goes with any trait.")
    labels = sure["term"].where(sure["term"] == sure["trait"], sure["trait"] + ": " + sure["term"])
    if "within" in sure:
        labels += " in " + sure["within"]
    strongest = labels[sure["p_value"].sort_values(kind="stable").index].drop_duplicates()
    rows = strongest.head(require_count("count", count, 1)).sort_values()
    sure, labels = sure[labels.isin(rows)], labels[labels.isin(rows)]
    return _dots(sure, rows, labels, sure["effect"] > 0, ("higher scores", "lower scores"))


def _sure_rows(table: Any, source: str, *columns: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not {*columns, "q_value"} <= set(table.columns):
        raise BlastError(f"This picture takes the table that {source} returns.")
    return table[table["q_value"] < _SURE_Q].reset_index(drop=True)


def _dots(
    table: pd.DataFrame, rows: pd.Series, labels: pd.Series, up: pd.Series, legend: tuple[str, str]
) -> Any:
    programs = np.unique(table["program"])
    figure, (ax,) = panels(1, max(7.5, 5.5 + 0.22 * len(programs)), 3.2 + 0.24 * len(rows))
    strength = -np.log10(np.maximum(table["q_value"], 1e-300))

    def area(powers: Any) -> Any:
        return 10 + 140 * powers / strength.max()

    x, y = np.searchsorted(programs, table["program"]), pd.Index(rows).get_indexer(labels)
    shades = COLORS[4], COLORS[0]
    ax.scatter(x, y, area(strength), np.where(up, *shades), lw=0, zorder=2)
    for shade, text in zip(shades, legend, strict=True):
        ax.plot([], [], "o", color=shade, label=text)
    program_axis(ax, names_in(table))
    ax.set_yticks(range(len(rows)), [plain(label, 48) for label in rows], fontsize=7)
    ax.set(xlabel="Program", xlim=(-0.7, len(programs) - 0.3), ylim=(len(rows) - 0.4, -0.6))
    size_legend(ax, "−log₁₀ q", strength.max(), area)
    ax.grid(color=GREY, lw=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure
