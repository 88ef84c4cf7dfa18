"""Pictures of how genes go together."""

from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

from blast_dask.blast.questions.gene_maps import CorrelationMaps, NetworkMap
from blast_dask.blast.questions.variance import best_explained
from blast_dask.errors import BlastError
from blast_dask.plot.canvas import GREY, color, notice, panels, plain
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StoreLike

_MOST_GENES, _MOST_NODES = 2000, 400
_NEGATIVE = "#2166ac"


def correlation(
    fit: "xr.DataTree | StoreLike", genes: Any = None, *, studies: list[str] | None = None
) -> Any:
    """Clustered heat maps, shared and by study. An entry whose 95% interval holds 0 is set to 0.

    A gene that a study lacks is grey there.

    Parameters
    ----------
    fit : fit, or its store
    genes : sequence of str, optional
        Up to 2,000. By default, the 150 that the factors explain best.
    studies : list of str, optional
        By default, the first eight.
    """
    tree = as_fit(fit)
    genes = tree["gene"].to_numpy()[np.sort(best_explained(tree)[:150])] if genes is None else genes
    if not 2 <= np.size(genes) <= _MOST_GENES:
        raise BlastError(f"A heat map cannot show {np.size(genes):,} genes. Name 2 to 2,000.")
    maps = CorrelationMaps.of(tree, genes, studies)
    labels = [plain(gene) for gene in maps.genes] if len(maps.genes) <= 30 else []
    figure, axes = panels(len(maps.matrices), 3.2, 3.1)
    for (study, values), ax in zip(maps.matrices.items(), axes, strict=True):
        image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set_title("Shared" if study is None else plain(study), fontsize=10)
        ax.set_xticks([])
        ax.set_facecolor(GREY)
        ax.set_yticks(range(len(labels)), labels, fontsize=6)
        ax.spines[:].set_visible(False)
    figure.colorbar(image, ax=axes, shrink=0.6, label=f"Correlation, {len(maps.genes):,} genes")
    return figure


def network(found: xr.Dataset) -> Any:
    """What `blast_dask.network` returned, by community; at most the 400 best-connected genes."""
    if not found.sizes["edge"]:
        return notice(f"No sure correlation passes ±{found.attrs['threshold']:g}.")
    drawn = NetworkMap.of(found, _MOST_NODES)
    graph, places, degree, groups = drawn.graph, drawn.places, drawn.degrees, drawn.communities
    genes, total = list(graph), found.sizes["gene"]
    figure, (ax,) = panels(1, 8, 5.5)
    signs = [GREY if value > 0 else _NEGATIVE for *_, value in graph.edges(data="estimate")]
    nx.draw_networkx_edges(graph, places, ax=ax, edge_color=signs, width=0.4, alpha=0.5)
    x, y = np.array([places[gene] for gene in graph]).T
    shades, sizes = [color(group) for group in groups], 14 + 70 * degree / degree.max()
    ax.scatter(x, y, sizes, shades, edgecolors="white", linewidths=0.5, zorder=2)
    for group, first in list(zip(*np.unique(groups, return_index=True), strict=True))[:8]:
        ax.plot([], [], "o", color=color(group), label=f"{group}: {plain(genes[first])}")
    figure.legend(loc="outside right upper", title="Community: top gene", frameon=False, fontsize=8)
    which = f"The {len(graph)} best-connected of " if len(graph) < total else ""
    title = f"{which}{total:,} genes with |correlation| > {found.attrs['threshold']:g}"
    key = "Grey lines: positive; blue: negative. Larger dots have more partners."
    ax.set_title(f"{title}\n{key}", fontsize=10)
    ax.set_axis_off()
    return figure
