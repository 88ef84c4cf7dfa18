"""Correlations and networks, arranged for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.cluster.hierarchy import leaves_list, linkage

from blast_dask.blast.questions.covariance import correlation
from blast_dask.blast.questions.networks import as_graph
from blast_dask.linalg.dense import Array
from blast_dask.store.fits import has_sketches

MOST_MAPPED_STUDIES = 8


@dataclass(frozen=True)
class CorrelationMaps:
    """Matrices by study, or under None the shared one, with the genes in one clustered order.

    An entry whose 95% interval holds 0 is 0, and one that was not measured is NaN.
    """

    genes: Array
    matrices: dict[str | None, Array]

    @classmethod
    def of(cls, fit: xr.DataTree, genes: Any, studies: Sequence[str] | None) -> "CorrelationMaps":
        shown: list[str | None] = [None] if fit["estimates"].sizes["shared_factor"] else []
        shown += fit.attrs["studies"][:MOST_MAPPED_STUDIES] if studies is None else studies
        maps = {}
        for study in shown:
            part = "shared" if study is None else "total"
            found = correlation(fit, genes, part=part, study=study, misfit=has_sketches(fit))
            found = found.compute()
            unsure = (found["lower"] <= 0) & (found["upper"] >= 0)
            maps[study] = np.where(unsure, 0, found["estimate"])
        order = leaves_list(linkage(np.nan_to_num(list(maps.values())).mean(axis=0), "average"))
        ordered = {study: values[np.ix_(order, order)] for study, values in maps.items()}
        return cls(found["gene"].to_numpy()[order], ordered)


@dataclass(frozen=True)
class NetworkMap:
    """The best-connected genes of a network, in falling order of degree, with a place for each."""

    graph: Any
    places: dict[str, Array]
    degrees: Array
    communities: Array

    @classmethod
    def of(cls, network: xr.Dataset, most: int) -> "NetworkMap":
        import networkx as nx  # Slow to import.

        order = np.argsort(-network["degree"].to_numpy(), kind="stable")[:most]
        kept = network.isel(gene=order)
        inside = [kept[end].to_series().isin(kept["gene"].values) for end in ("source", "target")]
        graph = as_graph(kept.isel(edge=(inside[0] & inside[1]).to_numpy()))
        # Every pair has a finite distance, so that separate components stay near each other.
        steps = np.minimum(nx.floyd_warshall_numpy(graph, weight=None), 4)
        apart = {a: dict(zip(graph, row, strict=True)) for a, row in zip(graph, steps, strict=True)}
        degrees = kept["degree"].to_numpy()
        groups = kept["community"].to_numpy() if "community" in kept else np.zeros_like(degrees)
        return cls(graph, nx.kamada_kawai_layout(graph, dist=apart), degrees, groups)
