"""What a fit with no keywords chooses, where the truth is known, and what the choice costs."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers

# The thresholds of the search were set on seeds below this one.
FIRST_SEED = 1000
PAPER_RULE = {"tau": 0.2, "scale": False, "noise": "pooled", "prior_variance": 1}
MARKERS = {
    "immune": ["CD53", "CD2", "CD48", "LAPTM5", "PTPRC", "CD3D", "LCP2", "ITGB2", "CD37", "CCR5"],
    "stromal": ["COL1A2", "COL3A1", "COL5A2", "FAP", "VCAN", "SPARC", "THBS2", "FBN1", "LUM"],
    "cell cycle": ["BUB1", "TOP2A", "CCNB1", "CDC20", "CENPF", "MKI67", "TTK", "CCNA2", "NEK2"],
}


def quiet_fit(studies: Any, store: Path | None = None, **keywords: Any) -> xr.DataTree:
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        return bd.fit(studies, store, **{"draws": 0} | keywords)


def ranks_of(fit: xr.DataTree) -> tuple[int, list[int]]:
    settings = fit.attrs["settings"]
    return settings["shared_rank"], list(settings["specific_ranks"].values())


def choice_simulated(bench: Bench) -> Iterator[Result]:
    """The share of simulations whose ranks are the true ones, and of noise that gets no factor."""
    seeds = range(FIRST_SEED, FIRST_SEED + 10)
    for design in ("independent", "collinear", "heteroscedastic", "small", "strong"):
        right = []
        for seed in seeds:
            studies = bd.simulate(design, seed=seed).studies
            truth, fit = studies.attrs["simulation"], quiet_fit(studies.compute())
            right.append(ranks_of(fit) == (truth["shared_rank"], truth["specific_ranks"]))
        detail = f"{fit.attrs['settings']['noise']} noise"
        yield Result(f"{design}: true ranks", np.mean(right), 1, detail, at_least=True)
    noise = (list(np.random.default_rng(seed).normal(size=(3, 60, 500))) for seed in seeds)
    empty = [ranks_of(quiet_fit(studies)) == (0, [0, 0, 0]) for studies in noise]
    yield Result("noise: no factor", np.mean(empty), 1, "", at_least=True)


def whole_studies() -> dict[str, np.ndarray]:
    """An ovarian study, a breast study, and the blood cells of the donor who has most."""
    counts, cells = real_data.kang_control()
    counts = counts[cells["donor"] == cells["donor"].mode()[0]].to_numpy()
    found = {"blood donor": np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))}
    for name in ("ovarian/GSE51088", "breast/EXPO"):
        table = pd.read_csv(real_data.FOLDER / f"{name}.tsv.gz", sep="\t", index_col=0)
        found[name.partition("/")[2]] = table.dropna(axis=1).to_numpy(np.float32)
    return found


def dealt(values: np.ndarray, parts: int, seed: int) -> list[np.ndarray]:
    shuffled = np.random.default_rng([seed, parts]).permutation(values)
    return [shuffled[part::parts] for part in range(parts)]


def choice_dealt(bench: Bench) -> Iterator[Result]:
    """Of 20 random deals of one study, those with no specific factor, and so no specific edge."""
    for name, values in whole_studies().items():
        for parts in (2, 3, 4):
            seeds = range(FIRST_SEED, FIRST_SEED + 20)
            ranks = [ranks_of(quiet_fit(dealt(values, parts, seed))) for seed in seeds]
            clean, shared = sum(not any(own) for _, own in ranks), [rank for rank, _ in ranks]
            detail = f"shared rank {min(shared)} to {max(shared)}"
            yield Result(f"{name} in {parts}: no specific factor", clean, 19, detail, at_least=True)


def choice_planted(bench: Bench) -> Iterator[Result]:
    """Of 10 deals into three, those where a factor added to 100 genes of one part is specific."""
    for name, values in whole_studies().items():
        found = 0
        for seed in range(FIRST_SEED, FIRST_SEED + 10):
            first, *others = dealt(values, 3, seed)
            random = np.random.default_rng(seed)
            genes = random.choice(values.shape[1], 100, replace=False)
            first[:, genes] += np.outer(random.normal(size=len(first)), values[:, genes].std(0))
            found += ranks_of(quiet_fit([first, *others]))[1] == [1, 0, 0]
        yield Result(f"{name}: planted factor is specific", found, None, "")


def choice_real(bench: Bench) -> Iterator[Result]:
    """The ovarian studies' shared network, the effect of units, and prediction."""
    prepared = real_data.as_analyze_would("ovarian")
    fit = quiet_fit(prepared)
    shared, specific = ranks_of(fit)
    yield Result("ovarian: shared rank", shared, 1, f"specific {specific}", at_least=True)
    communities = bd.network(fit)["community"].to_series()
    clusters = set()
    for name, genes in MARKERS.items():
        own = communities.reindex([gene for gene in genes if gene in fit["gene"]])
        clusters.update(own.mode()[:1])
        together, detail = max(own.value_counts(), default=0), f"of {len(own)}"
        yield Result(f"ovarian: {name} genes in one cluster", together, 2, detail, at_least=True)
    detail = f"of {communities.nunique()}"
    yield Result("ovarian: clusters that those lead", len(clusters), 3, detail, at_least=True)
    studies, small = _complete_genes(prepared), bd.simulate("small", seed=FIRST_SEED).studies
    cases: dict[str, Any] = {"ovarian": studies, "small": _complete_genes(small)}
    cases["EXPO in 2"] = dict(zip("ab", dealt(whole_studies()["EXPO"], 2, FIRST_SEED), strict=True))
    for name, tables in cases.items():
        fits = [quiet_fit({k: y * unit for k, y in tables.items()}) for unit in (1, 50, 1 / 50)]
        moved = max(_largest_difference(*pair) for pair in combinations(fits, 2))
        yield Result(f"{name}: correlations moved by units", moved, 0.01, f"{moved:.1e}")
    for name, tables in (("ovarian", studies), ("cellbench", real_data.cellbench())):
        train, test = bd.split(tables, seed=FIRST_SEED)
        chosen, paper = (
            bd.evaluate(quiet_fit(train, **keywords), test).sum() for keywords in ({}, PAPER_RULE)
        )
        gain = (chosen["log_likelihood"] - paper["log_likelihood"]) / chosen["samples"]
        label = f"{name}: held-out gain on the paper's rule"
        yield Result(label, float(gain) / train.sizes["gene"], 0, "for each value", at_least=True)


def _complete_genes(studies: xr.DataTree) -> dict[str, pd.DataFrame]:
    tables = {name: node["expression"].to_pandas() for name, node in studies.children.items()}
    complete = np.all([table.notna().all() for table in tables.values()], axis=0)
    return {name: table.loc[:, complete] for name, table in tables.items()}


def _largest_difference(first: xr.DataTree, second: xr.DataTree) -> float:
    genes = first["gene"].to_numpy()[:300]
    asked = [{"part": "total", "study": name} for name in first.attrs["studies"]] + [{}]
    return max(
        float(abs(a - b).max())
        for a, b in (
            [bd.correlation(fit, genes, **each)["estimate"] for fit in (first, second)]
            for each in asked
        )
    )


def smooth_wide(bench: Bench) -> Iterator[Result]:
    yield from _cost_of_choosing("smooth_wide", bench, studies=4, samples=500, genes=50_000)


def smooth_tall(bench: Bench) -> Iterator[Result]:
    yield from _cost_of_choosing("smooth_tall", bench, studies=4, samples=25_000, genes=2000)


def _cost_of_choosing(name: str, bench: Bench, **shape: int) -> Iterator[Result]:
    """The default against a fit that is given all that the default chose."""
    studies = bench.folder / "smooth"
    bd.prepare(smooth_studies(**shape), studies)
    with workers(2, "1GB") as client, PeakMemory.of_workers(client) as peak:
        fit = bd.fit(studies, bench.folder / "first", draws=0)
        keys = "shared_rank", "specific_ranks", "scale", "noise", "prior_variance"
        chosen = {key: fit.attrs["settings"][key] for key in keys}
        run = partial(bd.fit, studies, bench.output, draws=0)
        seconds = bench.medians(default=run, given=partial(run, **chosen))
        planned = bd.plan(studies, bench.output, draws=0).worker_memory
    shared, specific = ranks_of(fit)
    yield Result(f"{name}: shared rank", shared, None, f"specific {specific}")
    yield ratio(name, seconds, "default", "given", 2.5)
    detail = f"{peak.bytes / 1e6:.0f} MB / {planned / 1e6:.0f} MB"
    yield Result(f"{name}: peak worker memory / planned", peak.bytes / planned, 1, detail)


def smooth_studies(studies: int, samples: int, genes: int) -> list[da.Array]:
    """The variances of 200 shared factors fall as 1/rank, and each study has one of its own."""
    random, chunk = da.random.default_rng(0), 2000
    strengths = np.sqrt(0.2 / np.arange(1, 201))[:, None]
    shared = random.normal(size=(200, genes), chunks=(-1, chunk)) * strengths
    found = []
    for _ in range(studies):
        loadings = da.vstack([shared, random.normal(0, 0.3, (1, genes), chunks=(-1, chunk))])
        signal = random.normal(size=(samples, 201), chunks=(chunk, -1)) @ loadings.rechunk({0: -1})
        found.append((signal + random.normal(size=signal.shape, chunks=chunk)).astype(np.float32))
    return found
