"""Small Poisson mixtures of cell types, whose truth is known."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import blast_dask as bd

MARKERS = 30


def mixed_cells(sizes=(220, 220, 220), types=4, genes=300, seed=0, depth=800):
    """Gene j marks type j // 30, at eight times its usual rate. The last donor lacks type 0."""
    base, random = np.random.default_rng(0).gamma(3, 1, genes), np.random.default_rng([1, seed])
    profiles = base * np.where(np.arange(genes) // MARKERS == np.arange(types)[:, None], 8, 1)
    profiles /= profiles.sum(axis=1, keepdims=True)
    donor = np.repeat(np.arange(len(sizes)), sizes)
    lacks = (donor == len(sizes) - 1) & (len(sizes) > 1) & (types > 1)
    kind = random.integers(lacks.astype(int), types)
    counts = random.poisson(depth * random.lognormal(0, 0.5, (len(kind), 1)) * profiles[kind])
    obs = {"donor": [f"d{each}" for each in donor], "kind": kind, "run": np.arange(len(kind)) % 2}
    return anndata.AnnData(
        sparse.csr_matrix(counts.astype("f4")),
        pd.DataFrame(obs, [f"c{cell}" for cell in range(len(kind))]),
        pd.DataFrame(index=[f"g{gene}" for gene in range(genes)]),
        varm={"profiles": profiles.T},
    )


def prepared(data, store=None, **keywords):
    return bd.prepare(data, store, cells=True, group_by="donor", **keywords)


def usages(programs, data):
    """In the order of the data's cells."""
    tables = [node["scores"].to_pandas() for node in programs["studies"].children.values()]
    return pd.concat(tables).loc[data.obs_names].to_numpy()


def by_type(programs):
    """The program of each type, going by its markers."""
    loadings = programs["loadings"].to_pandas()
    markers = [[f"g{k * MARKERS + j}" for j in range(MARKERS)] for k in range(loadings.shape[1])]
    return [int(loadings.reindex(own).mean().idxmax()) for own in markers]
