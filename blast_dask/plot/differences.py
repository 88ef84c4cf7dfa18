"""A picture of what `compare` returns."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.comparison.tables import SURE_Q, gene_table, set_table
from blast_dask.errors import BlastError, require_count
from blast_dask.plot.canvas import COLORS, GREY, color, panels, plain


def comparison(comparison: xr.Dataset, *, count: int = 20) -> Any:
    """Draw the genes that depart most, and the coherence of the gene sets that differ most surely.

    A gene has the colour of its ``differs_in``, or is grey if its q-value is 0.05 or more. A star
    marks a set whose q-value is under 0.05, and a filled dot a study in which it is preserved.

    Parameters
    ----------
    comparison : xarray.Dataset
        The result of `compare`.
    count : int
        The most genes, and the most gene sets, to show.
    """
    if not isinstance(comparison, xr.Dataset) or "departure" not in comparison:
        raise BlastError("This picture takes the result of compare.")
    count, studies = require_count("count", count, 1), comparison["study"].to_numpy().tolist()
    genes, has_sets = gene_table(comparison).dropna().head(count), "gene_set" in comparison
    figure, axes = panels(2 if has_sets else 1, 5, 1.5 + 0.24 * count)
    is_called = genes["q_value"] < SURE_Q
    are_few = len(studies) <= len(COLORS)
    shades = {study: color(number if are_few else 0) for number, study in enumerate(studies)}
    bars = genes["differs_in"].map(shades).where(is_called, GREY)
    axes[0].barh(range(len(genes)), genes["departure"], color=bars.tolist())
    axes[0].set_yticks(range(len(genes)), [plain(gene) for gene in genes["gene"]])
    axes[0].set(xlabel="Departure", ylim=(len(genes) - 0.3, -0.7))
    called = int((comparison["q_value"] < SURE_Q).sum())
    where = "are more loosely tied" if len(studies) == 2 else "depart most"
    axes[0].set_title(
        f"Genes: {called:,} with q < {SURE_Q}\nColour: where they {where}", fontsize=10
    )
    if has_sets:
        _coherence(axes[1], set_table(comparison).head(count * len(studies)), shades)
    if are_few:
        for study, shade in shades.items():
            axes[0].plot([], [], "o", color=shade, label=f" {plain(study)}")
        figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _coherence(ax: Any, table: pd.DataFrame, shades: dict[str, str]) -> None:
    for number, (study, shade) in enumerate(shades.items()):
        own = table[table["study"] == study]
        rows = np.arange(len(own)) + 0.6 * ((number + 0.5) / len(shades) - 0.5)
        ax.hlines(rows, own["coherence_lower"], own["coherence_upper"], shade, lw=1)
        faces = np.where(own["preserved"], shade, "white")
        ax.scatter(own["coherence"], rows, 18, faces, edgecolors=shade, zorder=2)
    stars = np.where(own["set_q_value"] < SURE_Q, " *", "")
    names = [plain(name.removeprefix("HALLMARK_")) for name in own["gene_set"]]
    ax.set_yticks(range(len(own)), [name + star for name, star in zip(names, stars, strict=True)])
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set(xlabel="Coherence, with its 95% interval", ylim=(len(own) - 0.3, -0.7))
    ax.set_title(f"Gene sets: a star for q < {SURE_Q}\nFilled: preserved there", fontsize=10)
