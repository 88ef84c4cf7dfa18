"""`network`: the gene pairs whose correlation is strong and sure."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, TypeGuard

import dask
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.covariance_entries import (
    GeneParameters,
    ModelEntries,
    estimate_root,
)
from blast_dask.blast.mathematics.misfit_entries import MisfitEntries
from blast_dask.blast.questions.parts import Part
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import BlastError, require_count, require_positive
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.store.fits import as_fit, gene_positions
from blast_dask.store.location import StoreLike

_BLOCKS_AT_A_TIME, _BLOCKS_SEARCHED_WHOLE = 16, 10
_PAIR_BYTES = 2**21
# Misfit is worked out for the pairs that a quick look puts past this share of the threshold.
_NEAR = 0.85


def network(
    fit: "xr.DataTree | StoreLike",
    genes: Any = None,
    *,
    threshold: float = 0.5,
    part: str = "shared",
    study: str | None = None,
    level: float = 0.95,
    interval: str | None = "auto",
    misfit: bool = True,
    hub_degree: int = 20,
    communities: bool = True,
    max_edges: int = 1_000_000,
) -> xr.Dataset:
    """Join the genes whose correlation passes a threshold and whose interval excludes 0.

    Parameters
    ----------
    fit, genes, part, study, level, interval, misfit
        As for `correlation`. With ``interval=None`` the threshold alone decides.
        A gene that the study lacks has no edge in its specific or total part.
    threshold : float
        The absolute correlation that a pair must exceed. Pairs that only the misfit takes past
        it are sought among the 20,480 genes with the strongest loadings.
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
    chosen = Part(
        tree, part, study, correlation=True, level=level, interval=interval, misfit=misfit
    )
    index = slice(None) if genes is None else np.sort(gene_positions(tree, genes))
    most = require_count("max_edges", max_edges, 1)
    pairs, values = _strong_pairs(chosen, index, threshold, most)
    edges = {"estimate": values}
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


def _loaded(genes: GeneParameters) -> GeneParameters:
    return GeneParameters.of(list(genes.studies), *dask.compute(*genes.arrays))


def _finds_more(entries: ModelEntries | MisfitEntries) -> TypeGuard[MisfitEntries]:
    """Return whether a correlation can be stronger than the model's. A specific one cannot."""
    return isinstance(entries, MisfitEntries) and entries.question.part != "specific"


def _strong_pairs(part: Part, index: Any, threshold: float, most: int) -> tuple[Array, Array]:
    """No model correlation exceeds the product of two rows' lengths, so most blocks are skipped."""
    plain, size = _loaded(part.model_genes(index, intervals=False)), SIZES.network_block_genes
    lengths = np.nan_to_num(np.linalg.norm(estimate_root(part.question, plain), axis=1))
    order = np.argsort(-lengths, kind="stable")
    searched = _BLOCKS_SEARCHED_WHOLE if _finds_more(part.entries) else 0
    lengths = lengths[order] * (1 + 1e-9)
    order = order[: max(searched * size, np.sum(lengths * lengths[0] > threshold))]
    count, positions = math.ceil(len(order) / size), np.sort(plain.position[order])
    needed = [
        (row, column)
        for row, column in combinations_with_replacement(range(count), 2)
        if column < searched or lengths[row * size] * lengths[column * size] > threshold
    ]
    known = _loaded(part.genes(positions, intervals=False)) if count else plain
    places = np.searchsorted(positions, plain.position[order])
    blocks = [known.take(places[at : at + size]) for at in range(0, len(order), size)]
    pairs, values, kernel = [np.empty((0, 2), int)], [np.empty(0)], (part.entries, threshold)
    for start in range(0, len(needed), _BLOCKS_AT_A_TIME):
        wave = needed[start : start + _BLOCKS_AT_A_TIME]
        jobs = [(blocks[row], blocks[column], row == column) for row, column in wave]
        for ends, found in Executor().map("Edges", _above, jobs, kernel):
            pairs.append(ends)
            values.append(found)
        if sum(map(len, values)) > most:
            raise BlastError(
                f"More than {most:,} gene pairs have a correlation beyond ±{threshold:g}. "
                "Raise the threshold, name fewer genes, or raise max_edges."
            )
    joined = np.concatenate(pairs)
    order = np.lexsort(joined.T[::-1])
    return joined[order], np.concatenate(values)[order]


def _above(
    search: tuple[ModelEntries | MisfitEntries, float],
    left: GeneParameters,
    right: GeneParameters,
    same: bool,
) -> tuple[Array, Array]:
    """Return the pairs of a block whose estimates pass the threshold, and those estimates."""
    entries, threshold = search
    with single_threaded_blas():
        if _finds_more(entries):
            near = entries.furthest(left, right) > threshold * _NEAR
        else:
            rows, columns = (estimate_root(entries.question, genes) for genes in (left, right))
            near = np.abs(rows @ columns.T) > threshold
        down, across = np.nonzero(np.triu(near, 1) if same else near)
        values = _by_pair(entries.estimates, left, right, down, across)
    strong = np.abs(values) > threshold
    ends = np.c_[left.position[down[strong]], right.position[across[strong]]]
    return np.sort(ends, axis=1).astype(np.int32), values[strong]


def _by_pair(
    kernel: Callable[..., Array],
    left: GeneParameters,
    right: GeneParameters,
    down: Array,
    across: Array,
) -> Array:
    """Return what a kernel gives for the pairs at these places, of which it takes few at a time."""
    gene_bytes = sum(array[:1].nbytes for array in left.arrays if array is not None)
    step = max(1, _PAIR_BYTES // gene_bytes)
    spans = [slice(start, start + step) for start in range(0, len(down), step)]
    parts = [kernel(left.take(down[s]), right.take(across[s]), paired=True) for s in spans]
    return np.hstack(parts) if parts else np.zeros(0)


def _intervals(part: Part, pairs: Array) -> Array:
    """Edges go in groups, so that the draws of only so many genes are held at once."""
    gene_bytes = sum(field.nbytes for field in part.genes(slice(1)).arrays if field is not None)
    size = max(1, SIZES.network_group_bytes // gene_bytes)
    groups = np.searchsorted(np.unique(pairs), pairs) // size
    keys, found = groups[:, 0] * 2**31 + groups[:, 1], np.empty((2, len(pairs)))
    for key in np.unique(keys):
        members = np.flatnonzero(keys == key)
        needed = np.unique(pairs[members])
        genes = _loaded(part.genes(needed))
        ends = np.searchsorted(needed, pairs[members].T)
        found[:, members] = _by_pair(part.entries.bounds, genes, genes, *ends)
    return found


def _louvain(count: int, ends: Array, values: Array) -> Array:
    import networkx as nx  # Slow to import.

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
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(found.drop_dims("edge").to_dataframe().to_dict("index").items())
    for edge in found.drop_dims("gene").to_dataframe().to_dict("records"):
        graph.add_edge(edge.pop("source"), edge.pop("target"), weight=abs(edge["estimate"]), **edge)
    return graph
