"""What the report shows of a fit: variance, correlations, the network, and the choice of ranks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.blast.questions.gene_maps import CorrelationMaps, NetworkMap
from blast_dask.blast.questions.networks import network
from blast_dask.blast.questions.variance import best_explained, variance_explained
from blast_dask.reporting.cells import Numbers, rounded
from blast_dask.reporting.wording import StudyWord
from blast_dask.store.fits import has_sketches

_MAPPED_GENES, _NETWORK_GENES, _MOST_NODES, _MOST_EDGES, _MOST_CURVES = 50, 600, 150, 2500, 40


@dataclass(frozen=True)
class Variance:
    studies: list[str]
    shared: Numbers
    specific: Numbers
    noise: Numbers


@dataclass(frozen=True)
class Correlations:
    genes: list[str]
    titles: list[str]
    matrices: list[Numbers]


@dataclass(frozen=True)
class Network:
    """The drawn genes, and the strongest edges among them as positions and a correlation.

    `study` is None for the shared correlations. `pairs` counts all edges among `searched` genes.
    """

    study: str | None
    searched: int
    pairs: int
    genes: list[str]
    places: Numbers
    degrees: list[int]
    communities: list[int]
    edges: list[tuple[int, int, float]]


@dataclass(frozen=True)
class Ranks:
    """For some studies, JIC above its minimum from rank 1 up, and the rank that was used."""

    studies: list[str]
    curves: Numbers
    used: list[int]
    spectrum: Numbers
    shared: int
    cutoff: float | None


@dataclass(frozen=True)
class FitViews:
    variance: Variance
    correlations: Correlations
    network: Network
    ranks: Ranks
    allows_for_misfit: bool

    @classmethod
    def of(cls, fit: xr.DataTree, word: StudyWord) -> "FitViews":
        shares = variance_explained(fit, basis="observed")
        parts = (rounded(shares[part]) for part in ("shared", "specific", "noise"))
        ranked = best_explained(fit)
        mapped, searched = (
            fit["gene"].to_numpy()[np.sort(ranked[:n])] for n in (_MAPPED_GENES, _NETWORK_GENES)
        )
        maps = CorrelationMaps.of(fit, mapped, None)
        titles = [word.named(s) if s else f"Shared by all {word.many}" for s in maps.matrices]
        return cls(
            Variance(list(fit.attrs["studies"]), *parts),
            Correlations(
                maps.genes.tolist(), titles, [rounded(m, 2) for m in maps.matrices.values()]
            ),
            _network(fit, searched.tolist()),
            _ranks(fit),
            has_sketches(fit),
        )


def _network(fit: xr.DataTree, genes: list[str]) -> Network:
    own = fit.attrs["settings"]["specific_ranks"]
    study = None if fit["estimates"].sizes["shared_factor"] else max(own, key=own.get)
    part = "shared" if study is None else "specific"
    found = network(fit, genes, part=part, study=study, misfit=has_sketches(fit))
    if not found.sizes["edge"]:
        return Network(study, len(genes), 0, [], [], [], [], [])
    drawn = NetworkMap.of(found, _MOST_NODES)
    position = {gene: at for at, gene in enumerate(drawn.graph)}
    edges = sorted(drawn.graph.edges(data="estimate"), key=lambda edge: -abs(edge[2]))[:_MOST_EDGES]
    return Network(
        study,
        len(genes),
        found.sizes["edge"],
        list(position),
        rounded([drawn.places[gene] for gene in position]),
        drawn.degrees.tolist(),
        drawn.communities.tolist(),
        [(position[a], position[b], round(value, 2)) for a, b, value in edges],
    )


def _ranks(fit: xr.DataTree) -> Ranks:
    settings, found = fit.attrs["settings"], fit["diagnostics"].to_dataset()
    curves = pd.DataFrame(found["jic"].to_pandas()).dropna(how="all")
    curves = curves.iloc[:: 1 + (len(curves) - 1) // _MOST_CURVES or 1]
    return Ranks(
        curves.index.tolist(),
        rounded(curves.sub(curves.min(axis=1), axis=0)),
        [settings["shared_rank"] + settings["specific_ranks"][name] for name in curves.index],
        rounded(found["projector_spectrum"][: max(60, 2 * settings["shared_rank"])]),
        settings["shared_rank"],
        1 - tau if (tau := settings["tau"]) and "shared_rank" in fit.attrs["estimated"] else None,
    )
