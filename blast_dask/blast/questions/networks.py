"""`network`: the gene pairs whose correlation is strong and sure."""

from typing import Any

import dask
import networkx as nx
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import Genes, bounds, estimate_root
from blast_dask.blast.questions.parts import Part
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.errors import BlastError, require_count, require_positive
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.store.fits import as_fit, gene_positions
from blast_dask.store.location import StoreLike

_BLOCKS_AT_A_TIME = 16


def network(
    fit: "xr.DataTree | StoreLike",
    genes: Any = None,
    *,
    threshold: float = 0.5,
    part: str = "shared",
    study: str | None = None,
    level: float = 0.95,
    interval: str | None = "auto",
    hub_degree: int = 20,
    communities: bool = True,
    max_edges: int = 1_000_000,
) -> xr.Dataset:
    """Join the genes whose correlation passes a threshold and whose interval excludes 0.

    Parameters
    ----------
    fit, genes, part, study, level, interval
        As for `correlation`. With ``interval=None`` the threshold alone decides.
        A gene that the study lacks has no edge in its specific or total part.
    threshold : float
        The absolute correlation that a pair must exceed.
    hub_degree : int
        A hub has this many edges or more.
    communities : bool
        Find Louvain communities.
    max_edges : int
        Refuse as soon as more pairs than this pass the threshold.

    Returns
    -------
    xarray.Dataset
        ``source``, ``target``, ``estimate``, ``lower`` and ``upper`` over edge; ``degree``,
        ``hub`` and ``community`` (0 is the largest) over the genes that have an edge.
    """
    tree, threshold = as_fit(fit), require_positive("threshold", threshold, below=1)
    require_count("hub_degree", hub_degree, 1)
    chosen = Part(tree, part, study, correlation=True, level=level, interval=interval)
    index = slice(None) if genes is None else np.sort(gene_positions(tree, genes))
    known = _loaded(chosen.genes(index, intervals=False))
    root = estimate_root(chosen.question, known)
    pairs, values = _strong_pairs(root, threshold, require_count("max_edges", max_edges, 1))
    pairs, edges = known.position[pairs], {"estimate": values}
    if chosen.question.interval:
        lower, upper = _intervals(chosen, pairs)
        sure = (lower > 0) | (upper < 0)
        pairs = pairs[sure]
        edges = {"estimate": values[sure], "lower": lower[sure], "upper": upper[sure]}
    labels = tree["gene"].to_numpy()
    nodes, degree = np.unique(pairs, return_counts=True)
    edges = {"source": labels[pairs[:, 0]], "target": labels[pairs[:, 1]]} | edges
    found = xr.Dataset({name: ("edge", v) for name, v in edges.items()}, {"gene": labels[nodes]})
    found = found.assign(degree=("gene", degree), hub=("gene", degree >= hub_degree))
    if communities:
        ends = np.searchsorted(nodes, pairs)
        found["community"] = "gene", _louvain(len(nodes), ends, edges["estimate"])
    return found.assign_attrs(threshold=threshold, part=part, study=chosen.study or "")


def _loaded(genes: Genes) -> Genes:
    return Genes(*dask.compute(*genes))


def _strong_pairs(root: Array, threshold: float, most: int) -> tuple[Array, Array]:
    """No correlation exceeds the product of two rows' lengths, so most blocks are never made."""
    lengths = np.nan_to_num(np.linalg.norm(root, axis=1)) * (1 + 1e-9)
    order = np.argsort(-lengths, kind="stable")
    order = order[lengths[order] * lengths.max() > threshold]
    blocks = [
        order[at : at + SIZES.network_block_genes]
        for at in range(0, len(order), SIZES.network_block_genes)
    ]
    needed = [
        (rows, columns, rows is columns)
        for number, rows in enumerate(blocks)
        for columns in blocks[number:]
        if lengths[rows[0]] * lengths[columns[0]] > threshold
    ]
    pairs, values, total = [np.empty((0, 2), int)], [np.empty(0)], 0
    for start in range(0, len(needed), _BLOCKS_AT_A_TIME):
        wave = needed[start : start + _BLOCKS_AT_A_TIME]
        tasks = [dask.delayed(_above)(root[r], root[c], same, threshold) for r, c, same in wave]
        for (rows, columns, _), (down, across, found) in zip(
            wave, dask.compute(*tasks), strict=True
        ):
            if (total := total + len(found)) > most:
                raise BlastError(
                    f"More than {most:,} gene pairs have a correlation beyond ±{threshold:g}. "
                    "Raise the threshold, name fewer genes, or raise max_edges."
                )
            pairs.append(np.sort(np.c_[rows[down], columns[across]], axis=1))
            values.append(found)
    joined = np.concatenate(pairs)
    order = np.lexsort(joined.T[::-1])
    return joined[order], np.concatenate(values)[order]


def _above(rows: Array, columns: Array, same: bool, threshold: float) -> tuple[Array, ...]:
    with single_threaded_blas():
        values = rows @ columns.T
    strong = (values > threshold) | (values < -threshold)
    down, across = np.nonzero(np.triu(strong, 1) if same else strong)
    return down.astype(np.int16), across.astype(np.int16), values[down, across]


def _intervals(part: Part, pairs: Array) -> Array:
    """Edges go in groups, so that the draws of only so many genes are held at once."""
    gene_bytes = sum(field.nbytes for field in part.genes(slice(1)) if field is not None)
    size = max(1, SIZES.network_group_bytes // gene_bytes)
    groups = np.searchsorted(np.unique(pairs), pairs) // size
    keys, found = groups[:, 0] * 2**31 + groups[:, 1], np.empty((2, len(pairs)))
    for key in np.unique(keys):
        members = np.flatnonzero(keys == key)
        needed = np.unique(pairs[members])
        genes = _loaded(part.genes(needed))
        for edges in np.array_split(members, 16 * len(members) // size + 1):
            left, right = (genes.take(end) for end in np.searchsorted(needed, pairs[edges].T))
            found[:, edges] = bounds(part.question, left, right, paired=True)
    return found


def _louvain(count: int, ends: Array, values: Array) -> Array:
    community = np.zeros(count, int)
    if count:
        graph = nx.Graph()
        graph.add_weighted_edges_from(zip(*ends.T.tolist(), np.abs(values).tolist(), strict=True))
        found = nx.community.louvain_communities(graph, seed=0)
        for number, members in enumerate(sorted(found, key=lambda c: (-len(c), min(c)))):
            community[list(members)] = number
    return community


def as_graph(found: xr.Dataset) -> Any:
    """A networkx graph. Weights are absolute, since layouts cannot use negative ones."""
    graph = nx.Graph()
    graph.add_nodes_from(found.drop_dims("edge").to_dataframe().to_dict("index").items())
    for edge in found.drop_dims("gene").to_dataframe().to_dict("records"):
        graph.add_edge(edge.pop("source"), edge.pop("target"), weight=abs(edge["estimate"]), **edge)
    return graph
