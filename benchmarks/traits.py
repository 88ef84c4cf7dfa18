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
from scipy import sparse

import blast_dask as bd
from benchmarks import real_data
from benchmarks.cell_designs import mixtures
from benchmarks.harness import Bench, Result, ratio

SHUFFLES, SPLITS, DEALS = 100, 6, 10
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


def unequal_depth(bench: Bench) -> Iterator[Result]:
    """Kang's unstimulated cells are dealt to 8 donors, of whom four are sequenced less deeply."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    data = anndata.read_h5ad(real_data.FOLDER / "kang/control.h5ad")
    for part in (3, 5):
        found: dict[str, list[pd.DataFrame]] = {"overall": [], "within types": []}
        for seed in range(DEALS):
            cells = _dealt_and_thinned(data, 1 / part, np.random.default_rng([part, seed]))
            programs = bd.programs(cells, recurrence=False)
            found["overall"].append(bd.associate(programs, "is_case"))
            found["within types"].append(bd.associate(programs, "is_case", within="cell_type"))
        for name, tables in found.items():
            table = pd.concat(tables).dropna(subset="p_value")
            detail = f"{len(table):,} tests, {(table['q_value'] < 0.05).sum()} with q under 0.05"
            share = 100 * float((table["p_value"] < 0.05).mean())
            yield Result(f"depth 1/{part}, {name}: p under 0.05, %", share, 7, detail)


def _dealt_and_thinned(data: anndata.AnnData, kept: float, random: np.random.Generator) -> Any:
    donors, counts = random.integers(8, size=len(data)), sparse.csr_matrix(data.X, copy=True)
    chances = np.repeat(np.where(donors < 4, kept, 1), np.diff(counts.indptr))
    counts.data = random.binomial(counts.data.astype(int), chances).astype(np.float32)
    return _of_donors(data, counts, donors)


def _of_donors(data: anndata.AnnData, counts: sparse.csr_matrix, donors: np.ndarray) -> Any:
    obs = data.obs[["cell_type"]].assign(donor=[f"d{n}" for n in donors], is_case=donors < 4)
    return bd.prepare(anndata.AnnData(counts, obs, data.var), None, cells=True, group_by="donor")


def ambient_rna(bench: Bench) -> Iterator[Result]:
    """Those cells are dealt again, and free RNA is 15% of the counts in cases and 2% in others."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    data = anndata.read_h5ad(real_data.FOLDER / "kang/control.h5ad")
    counts = sparse.csr_matrix(data.X).toarray().astype(int)
    for seed, (name, kinds) in enumerate({"all cells": "", "monocytes": "CD14"}.items(), 100):
        random = np.random.default_rng(seed)
        donors = random.integers(8, size=len(data))
        free = (np.repeat([0.15, 0.02], 4) * random.lognormal(0, 0.15, 8))[donors, None]
        soup = counts[data.obs["cell_type"].str.contains(kinds).to_numpy()].sum(axis=0)
        added = random.poisson(free * counts.sum(axis=1, keepdims=True) * soup / soup.sum())
        mixed = sparse.csr_matrix(random.binomial(counts, 1 - free) + added, dtype=np.float32)
        programs = bd.programs(_of_donors(data, mixed, donors), recurrence=False)
        table = bd.associate(programs, "is_case", within="cell_type")
        detail = f"of {len(table)} tests; {(table['caution'] == 'ambient').sum()} are marked"
        yield Result(f"free RNA of {name}: findings", (table["q_value"] < 0.05).sum(), None, detail)


def many_strata(bench: Bench) -> Iterator[Result]:
    """Cox's model on 4,000 patients and 20 programs, in 2,000 matched pairs and in 2 groups."""
    random, rows = np.random.default_rng(0), np.arange(4000)
    sheet = {"days": random.exponential(500, 4000), "died": random.random(4000) < 0.6}
    sheet |= {f"of_{count}": np.char.add("g", (rows % count).astype(str)) for count in (2, 2000)}
    coords = {name: ("obs", values) for name, values in sheet.items()}
    scores = xr.Dataset(
        {"scores": (("obs", "program"), random.normal(size=(4000, 20)))},
        coords | {"obs": rows.astype(str), "program": np.arange(20)},
    )
    run = partial(bd.associate, scores, survival=("days", "died"))
    seconds = bench.medians(many=partial(run, adjust="of_2000"), few=partial(run, adjust="of_2"))
    yield ratio("strata in Cox's model", seconds, "many", "few", 3)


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
    in_types = bd.associate(programs, "condition", adjust="donor", within="cell_type")
    marked = (in_types["caution"] == "ambient").sum()
    detail = f"of {len(in_types)} tests; {marked} more are marked as ambient"
    count = float((in_types["q_value"] < 0.05).sum())
    yield Result("Kang, paired: findings within types", count, 65, detail, at_least=True)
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
