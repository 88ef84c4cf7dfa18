"""Whether `associate` is right about donors, and what a category of many levels costs."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any

import anndata
import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.cell_designs import mixtures
from benchmarks.harness import Bench, Result, ratio

SHUFFLES, SPLITS = 100, 6
INTERFERON = ["ISG15", "IFI6", "IFIT1", "IFIT3", "MX1", "LY6E", "ISG20", "CXCL10", "IFITM3"]


def shuffled_traits(bench: Bench) -> Iterator[Result]:
    """The percentage of pooled p-values under 0.05, with a trait dealt to the donors at random."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    for donors in (8, 24, 100):
        data = _of_unequal_size(donors)
        cells = bd.prepare(data, None, cells=True, group_by="sample")
        usages = bd.programs(cells)
        logs = bd.programs(bd.prepare(data, None, counts=True, group_by="sample"))
        tests: dict[str, tuple[xr.DataTree, dict[str, str]]] = {
            "cells": (usages, {}),
            "cells in types": (usages, {"within": "cell_type"}),
            "logged cells": (logs, {}),
            "pseudobulk": (bd.programs(bd.pseudobulk(cells, by="cell_type")), {}),
        }
        sizes = data.obs["sample"].value_counts()
        for name, (programs, keywords) in tests.items():
            # A pseudobulk has fewer programs, and needs more shuffles for as many tests.
            count = SHUFFLES * (5 if name == "pseudobulk" else 1)
            table = bd.associate(*_with_shuffles(programs, sizes.index, count), **keywords)
            p_values = table.query("study == 'all'")["p_value"].dropna()
            detail = f"{len(p_values):,} tests; {sizes.min()} to {sizes.max():,} cells a donor"
            share = 100 * float((p_values < 0.05).mean())
            yield Result(f"{donors} donors, {name}, %", share, 2, detail, at_least=True)
            yield Result(f"{donors} donors, {name}, %", share, 8, "")


def _of_unequal_size(donors: int) -> anndata.AnnData:
    data, random = (
        mixtures(0, cells=4000 + 300 * donors, genes=3000, donors=donors),
        np.random.default_rng(0),
    )
    shares = random.permutation(np.geomspace(0.08, 1, donors))
    return data[random.random(len(data)) < shares[pd.factorize(data.obs["sample"])[0]]].copy()


def _with_shuffles(
    programs: xr.DataTree, donors: pd.Index, count: int
) -> tuple[xr.DataTree, list[str]]:
    random, tree = np.random.default_rng(1), programs.copy()
    halves = np.resize(np.array(["case", "control"], object), len(donors))
    sheet = pd.DataFrame({f"shuffle_{n}": random.permutation(halves) for n in range(count)}, donors)
    for name, node in tree["studies"].children.items():
        own = sheet.loc[
            node["unit"].to_numpy() if "unit" in node.coords else [name] * node.sizes["obs"]
        ]
        node.coords.update({column: ("obs", own[column].to_numpy()) for column in own})
    return tree, list(sheet)


def faint_program(bench: Bench) -> Iterator[Result]:
    """It is in every cell, and is twice as high in the odd donors."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    data = mixtures(0, cells=40_000, donors=40)
    data.obs["is_case"] = data.obs["sample"].str[1:].astype(int) % 2 == 1
    data.obs["faint"] = data.obsm["truth"][:, -1]
    cells = bd.prepare(data, bench.folder / "cells", cells=True, group_by="sample")
    bulk = bd.pseudobulk(cells, bench.folder / "bulk", by="cell_type")
    truth = data.obs.groupby(["cell_type", "sample"], observed=True)["faint"].mean()

    def correlations(group: Any, variable: str) -> pd.Series:
        scores = pd.concat({name: n[variable].to_pandas() for name, n in group.children.items()})
        return scores.corrwith(truth[scores.index]).abs()

    programs = bd.programs(bulk)
    found = correlations(programs["studies"], "scores")
    yield Result("faint program: r", found.max(), 0.9, f"of {len(found)} programs", at_least=True)
    pooled = bd.associate(programs, "is_case").query("study == 'all'").set_index("program")
    yield _strength("faint program and condition", pooled["q_value"][found.idxmax()], 0.05)
    rank = bd.fit(bulk, draws=0).attrs["settings"]["shared_rank"]
    given = bd.fit(bulk, shared_rank=1, specific_ranks=1, draws=0)
    found = correlations(given["estimates"], "shared_scores")
    yield Result("fit with shared_rank=1: r", found.max(), None, f"by default its rank is {rank}")


def stimulated_donors(bench: Bench) -> Iterator[Result]:
    """Kang's cells: paired, and the worst of several ways to call four donors stimulated."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    data = anndata.read_h5ad(real_data.FOLDER / "kang/stimulated_and_control.h5ad")
    programs = bd.programs(bd.prepare(data, None, cells=True, group_by="sample"))
    yield _strength("Kang, paired", _interferon_q(programs, adjust="donor"), 1e-3)
    splits, found = list(combinations(sorted(set(data.obs["donor"])), 4)), []
    for split in np.random.default_rng(0).choice(splits, SPLITS, replace=False):
        kept = data[data.obs["donor"].isin(split) == (data.obs["condition"] == "stim")].copy()
        programs = bd.programs(bd.prepare(kept, None, cells=True, group_by="donor"))
        found.append((_interferon_q(programs), _interferon_q(programs, within="cell_type")))
    for name, q_value in zip(("donors", "in monocytes"), np.max(found, axis=0), strict=True):
        yield _strength(f"Kang, 4 against 4, {name}", q_value, 0.05)


def _interferon_q(programs: xr.DataTree, **keywords: str) -> float:
    """The best of the programs that rise, and have three of those genes among their first 30."""
    loadings = programs["loadings"].to_pandas()
    known = [k for k in loadings if loadings[k].nlargest(30).index.isin(INTERFERON).sum() >= 3]
    table = bd.associate(programs, "condition", **keywords)
    table = table[table["program"].isin(known) & (table["effect"] > 0)]
    table = table[table["within"] == "CD14 Mono"] if "within" in table else table
    return float(np.min(table["q_value"].dropna().to_numpy(), initial=1))


def _strength(name: str, q_value: float, most: float) -> Result:
    return Result(
        f"{name}: -log10 q",
        -np.log10(q_value),
        round(-np.log10(most), 3),
        f"q = {q_value:.1e}",
        True,
    )


def many_levels(bench: Bench) -> Iterator[Result]:
    """Ten times the levels, in the same 10,000 samples."""
    studies, runs = bd.simulate(studies=2, samples=5000, genes=500).studies.compute(), {}
    for node in studies.children.values():
        node.coords["age"] = "obs", np.random.default_rng(0).normal(size=5000)
        for levels in (200, 2000):
            node.coords[f"of_{levels}"] = "obs", [f"l{row % levels}" for row in range(5000)]
    programs = bd.programs(studies)
    runs["adjust"] = lambda name: bd.associate(programs, "age", adjust=name)
    runs["programs"] = lambda name: bd.programs(studies, covariates=name, count=20)
    runs["fit"] = lambda name: bd.fit(
        studies, covariates=name, shared_rank=10, specific_ranks=5, draws=0
    )
    for label, run in runs.items():
        seconds = bench.medians(many=partial(run, "of_2000"), few=partial(run, "of_200"))
        yield ratio(f"levels in {label}", seconds, "many", "few", 10)
