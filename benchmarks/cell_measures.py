"""How good usages and loadings are, whichever program found them."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from anndata import AnnData
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

import blast_dask as bd

RECOVERED, SURE = 0.8, 0.05


@dataclass(frozen=True)
class Found:
    """Usages and loadings, in the order of the data's cells and genes, and their CPU seconds."""

    usages: np.ndarray
    loadings: np.ndarray
    seconds: float
    programs: xr.DataTree | None = None


def by_us(data: AnnData, **keywords: Any) -> Found:
    """With the samples as studies. Only `programs` is timed."""
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        cells = bd.prepare(data, None, cells=True, group_by="sample")
        started = time.process_time()
        programs = bd.programs(cells, **keywords)
    seconds = time.process_time() - started
    usages = pd.concat(node["scores"].to_pandas() for node in programs["studies"].children.values())
    loadings = programs["loadings"].to_pandas().reindex(data.var_names, fill_value=0)
    return Found(usages.loc[data.obs_names].to_numpy(), loadings.to_numpy(), seconds, programs)


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each column of one with each of the other."""
    with np.errstate(invalid="ignore", divide="ignore"):
        both = np.corrcoef(np.column_stack([first, second]).T)
    return np.nan_to_num(both[: -second.shape[1], -second.shape[1] :])


def matches(data: AnnData, found: Found) -> dict[int, tuple[int, float]]:
    """For each true program that has a partner: that partner, and their usages' correlation."""
    table = correlations(data.obsm["truth"], found.usages)
    pairs = zip(*linear_sum_assignment(-np.abs(table)), strict=True)
    return {int(true): (int(own), table[true, own]) for true, own in pairs}


def recovered(data: AnnData, found: Found) -> int:
    return sum(r > RECOVERED for _, r in matches(data, found).values())


def gene_precision(data: AnnData, found: Found) -> float:
    """The mean average precision of the loadings, among the genes seen in 2% of the cells."""
    seen, raised = np.ravel((data.X > 0).mean(axis=0)) > 0.02, data.varm["raised"]
    each = [
        average_precision(raised[seen, true], np.sign(r) * found.loadings[seen, own])
        for true, (own, r) in matches(data, found).items()
    ]
    return float(np.mean(each))


def sure_genes(data: AnnData, found: Found) -> tuple[int, int]:
    """Of the recovered programs: how many genes are sure, and how many of those are false."""
    assert found.programs is not None
    sure = found.programs["lfsr"].to_pandas().reindex(data.var_names).to_numpy() < SURE
    raised = data.varm["raised"] | data.varm.get("also_raised", False)
    pairs = [(true, own) for true, (own, r) in matches(data, found).items() if r > RECOVERED]
    true, own = np.transpose(pairs)
    return int(sure[:, own].sum()), int((sure[:, own] & ~raised[:, true]).sum())


def statuses(found: Found, marker: Any) -> pd.Series:
    """By study, of the program whose usage best follows this value of each cell."""
    assert found.programs is not None
    best = correlations(np.asarray(marker, float), found.usages).argmax()
    return found.programs["status"].to_pandas()[best]


def depth_correlation(data: AnnData, found: Found) -> float:
    """The largest of any program with log depth, within cell types or else within samples."""
    table = pd.DataFrame(np.column_stack([found.usages, np.log(np.ravel(data.X.sum(axis=1)))]))
    groups = np.asarray(data.obs.get("cell_type", data.obs["sample"]))
    table -= table.groupby(groups).transform("mean")
    return float(np.nanmax(np.abs(table.corr().to_numpy()[-1, :-1])))


def type_precision(data: AnnData, found: Found) -> float:
    """The mean, over the types of 20 cells or more, of the best program's average precision."""
    types = data.obs["cell_type"]
    names = [name for name, size in types.value_counts().items() if size >= 20]
    best = [max(average_precision(types == name, u) for u in found.usages.T) for name in names]
    return float(np.mean(best))


def auroc(marks: Any, values: Any) -> float:
    """Return the chance that a marked item has a higher value than another."""
    marks = np.asarray(marks)
    return float((rankdata(values)[marks].mean() - (marks.sum() + 1) / 2) / np.sum(~marks))


def best_auroc(marks: Any, found: Found) -> float:
    return max(abs(auroc(marks, usage) - 0.5) + 0.5 for usage in found.usages.T)


def average_precision(marks: Any, values: np.ndarray) -> float:
    """The mean, over the marked items, of the share that is marked among those ranked as high."""
    own = values[np.asarray(marks)]
    as_high = len(values) - np.searchsorted(np.sort(values), own)
    return float(np.mean(rankdata(-own, "max") / as_high))
