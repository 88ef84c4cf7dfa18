"""Whether `compare` calls nothing where nothing differs, what it finds, and how long it takes."""

import shutil
import subprocess
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.cluster.hierarchy import fcluster, linkage

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers

GENES, CUT, SEEDS = 500, 30, 8
# The sets of one deal are correlated, so their share under 0.05 needs many deals to settle.
DEALS = 100
_WGCNA = """
suppressMessages(library(WGCNA))
read <- function(name) as.matrix(read.csv(name, check.names = FALSE))
a <- read("a.csv"); b <- read("b.csv")
colours <- blockwiseModules(a, power = 6, minModuleSize = 15, deepSplit = 3, verbose = 0)$colors
seconds <- system.time(found <- modulePreservation(
  list(a = list(data = a), b = list(data = b)), list(a = colours), nPermutations = 20,
  randomSeed = 1, verbose = 0, savePermutedStatistics = FALSE))[["elapsed"]]
z <- found$preservation$Z[[1]][[2]]
write.csv(data.frame(gene = colnames(a), module = colours), "modules.csv", row.names = FALSE)
write.csv(data.frame(module = rownames(z), z = z$Zsummary.pres, seconds), "z.csv")
"""


def compare_dealt(bench: Bench) -> Iterator[Result]:
    """One real study is dealt into parts, so nothing differs."""
    designs = [
        *(("EXPO", sizes) for sizes in ([30, 30], [150, 150], [300, 30], [80] * 4)),
        *(("GSE51088", sizes) for sizes in ([30, 30], [80, 80], [140, 30])),
        *(("blood", sizes) for sizes in ([600, 600], [600, 30])),
    ]
    for name, sizes in designs:
        called, p_values = [], []
        for seed in range(DEALS):
            found = bd.compare(_dealt(name, sizes, seed), gene_sets=_modules(name), seed=seed)
            called.append(int((found["q_value"] < 0.05).sum()))
            p_values += [*found["set_p_value"].to_numpy()]
        yield from _null_results(f"{name} {sizes}", called, p_values)


def compare_donors(bench: Bench) -> Iterator[Result]:
    """Kang's unstimulated donors, in each of the 35 ways to make two groups of four."""
    values, donors = _blood()
    first, *others = sorted(set(donors))
    called, p_values = [], []
    for group in combinations(others, 3):
        inside = donors.isin([first, *group]).to_numpy()
        array = xr.DataArray(values, dims=("obs", "gene")).assign_coords(donor=("obs", donors))
        found = bd.compare(
            [array[inside], array[~inside]], gene_sets=_modules("blood"), unit="donor"
        )
        called.append(int((found["q_value"] < 0.05).sum()))
        p_values += [*found["set_p_value"].to_numpy()]
    yield from _null_results("Kang, 4 against 4", called, p_values)


def compare_cut(bench: Bench) -> Iterator[Result]:
    """Thirty genes, or a whole module, are shuffled in one part of a dealt study."""
    designs = [
        *(("EXPO", sizes) for sizes in ([150, 150], [80] * 4, [300, 30])),
        *(("GSE51088", sizes) for sizes in ([80, 80], [40, 40])),
        ("blood", [600, 600]),
    ]
    for name, sizes in designs:
        counts, module = [], max(_modules(name).values(), key=lambda genes: -abs(len(genes) - 40))
        for seed in range(SEEDS):
            studies = _dealt(name, sizes, seed)
            cut = np.random.default_rng(seed).choice(studies[0].columns, CUT, replace=False)
            studies, is_cut = _shuffled(studies, cut, seed), studies[0].columns.isin(cut)
            ours, plain = bd.compare(studies)["q_value"].to_numpy() < 0.05, _plain_test(studies)
            apart = _shuffled(_dealt(name, sizes, seed), module, seed)
            found, own = bd.compare(apart, gene_sets={"m": module}), apart[0].columns.isin(module)
            is_lost = (found["set_q_value"] < 0.05) & ~found["preserved"][1]
            of_genes = ours[is_cut].sum(), ours[~is_cut].sum(), plain[is_cut].sum()
            of_module = (found["q_value"][own] < 0.05).mean(), _plain_test(apart)[own].mean()
            counts.append([*of_genes, is_lost.item(), *of_module])
        true, false, peer, lost, members, peer_members = np.mean(np.array(counts, float), axis=0)
        label = f"{name} {sizes}"
        yield Result(f"{label}: of 30 cut", true, peer, "against one score test", at_least=True)
        yield Result(f"{label}: false, %", 100 * false / (true + false), 10, "")
        detail = f"{members:.0%} of its {len(module)} genes, against {peer_members:.0%}"
        yield Result(f"{label}: module lost", lost, 1, detail, at_least=True)


def compare_wgcna(bench: Bench) -> Iterator[Result]:
    """WGCNA's modules of one study, and its `modulePreservation` in another."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This case needs R with WGCNA.")
    for names in (("breast/EXPO", "breast/VDX"), ("ovarian/GSE51088", "ovarian_more/GSE12470")):
        tables = [_table(name).dropna(axis=1) for name in names]
        genes = tables[0].columns.intersection(tables[1].columns)
        genes = sum(table[genes].var().rank() for table in tables).nlargest(1500).index
        studies = [table[genes] for table in tables]
        for stem, table in zip("ab", studies, strict=True):
            table.to_csv(bench.folder / f"{stem}.csv", index=False)
        subprocess.run(["Rscript", "-e", _WGCNA], cwd=bench.folder, check=True, capture_output=True)
        theirs = pd.read_csv(bench.folder / "z.csv", index_col="module")
        bd.compare([each.iloc[:20, :20] for each in studies])
        started = time.perf_counter()
        found = bd.compare(studies, gene_sets=bench.folder / "modules.csv")
        seconds = {"compare": time.perf_counter() - started, "WGCNA": theirs["seconds"].iloc[0]}
        strong = theirs.index[theirs["z"] > 10].difference(["gold", "grey"])
        share = float(found["preserved"][1].sel(gene_set=list(strong)).mean())
        detail = f"of {len(strong)} with a Zsummary above 10, among {len(genes):,} genes"
        yield Result(f"{names[1]}: preserved", share, 0.9, detail, at_least=True)
        weak = theirs.index[theirs["z"] < 2].difference(["gold", "grey"])
        kept = int(found["preserved"][1].sel(gene_set=list(weak)).sum())
        yield Result(f"{names[1]}: also", kept, None, f"of {len(weak)} with a Zsummary under 2")
        yield ratio(names[1], seconds, "compare", "WGCNA", 0.05)


def compare_wide(bench: Bench, genes: int = 200_000) -> Iterator[Result]:
    """Two studies of 1,000 samples, on two workers of 1 GB."""
    warnings.simplefilter("ignore", bd.BlastWarning)
    with bench.data(studies=2, samples=1000, genes=genes) as path, workers(2, "1GB") as client:
        with PeakMemory.of_workers(client) as peak:
            seconds = bench.medians(compare=lambda: bd.compare(path))
        seconds |= bench.medians(fit=lambda: bench.fit(path, draws=0))
    yield ratio(f"{genes:,} genes", seconds, "compare", "fit", 3)
    yield Result("compare: a worker's peak, MB", peak.bytes / 1e6, 800, "")


def _null_results(name: str, called: Sequence[int], p_values: Sequence[float]) -> Iterator[Result]:
    yield Result(f"{name}: genes", np.mean(called), 0.5, f"at most {max(called)} in {len(called)}")
    share = 100 * np.mean(np.less(p_values, 0.05))
    yield Result(f"{name}: sets, %", share, 7, f"of {len(p_values):,} p-values")


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(real_data.FOLDER / f"{name}.tsv.gz", sep="\t", index_col=0)


@cache
def _blood() -> tuple[pd.DataFrame, pd.Series]:
    counts, cells = real_data.kang_control()
    logs = np.log1p(1e4 * counts.div(counts.sum(axis=1), axis=0))
    return logs[logs.var().nlargest(GENES).index], cells["donor"]


@cache
def _population(name: str) -> pd.DataFrame:
    if name == "blood":
        logs, donors = _blood()
        return logs[donors == donors.value_counts().index[0]]
    table = _table(f"{'breast' if name == 'EXPO' else 'ovarian'}/{name}").dropna(axis=1)
    return table[table.var().nlargest(GENES).index]


@cache
def _modules(name: str) -> dict[str, list[str]]:
    """Clusters of correlated genes."""
    table = _population(name)
    labels = fcluster(linkage(stats.zscore(table).T, "ward"), 25, "maxclust")
    return {str(label): list(table.columns[labels == label]) for label in np.unique(labels)}


def _dealt(name: str, sizes: Sequence[int], seed: int) -> list[pd.DataFrame]:
    table = _population(name)
    order = np.random.default_rng(seed).permutation(len(table))
    return [table.iloc[rows] for rows in np.split(order, np.cumsum(sizes))[:-1]]


def _shuffled(studies: list[pd.DataFrame], genes: Sequence[str], seed: int) -> list[pd.DataFrame]:
    second = studies[1].copy()
    second[genes] = np.random.default_rng(seed).permuted(second[genes].to_numpy(), axis=0)
    return [studies[0], second, *studies[2:]]


def _plain_test(studies: Sequence[pd.DataFrame]) -> np.ndarray:
    """The genes that a dense score test of all slopes on eight axes calls, with 20 deals."""
    ranks = [stats.norm.ppf(stats.rankdata(each, axis=0) / (len(each) + 1)) for each in studies]
    y = np.vstack([(each - each.mean(0)) / np.maximum(each.std(0), 1e-9) for each in ranks])
    axes, values, _ = np.linalg.svd(y, full_matrices=False)
    axes, weights = axes[:, :8], np.sqrt(values[:8])
    residuals, random = y - axes @ (axes.T @ y), np.random.default_rng(0)
    labels, found = np.repeat(np.arange(len(studies)), [len(each) for each in studies]), []
    for deal in [labels, *(random.permutation(labels) for _ in range(20))]:
        parts = [(deal == s)[:, None] * (axes - axes[deal == s].mean(0)) for s in set(labels)]
        contrasts = np.hstack(parts)
        contrasts -= axes @ (axes.T @ contrasts)
        contrasts *= np.tile(weights, len(parts)) / np.linalg.norm(contrasts, axis=0)
        found.append(
            ((contrasts.T @ residuals) ** 2).sum(0) / ((contrasts**2).sum(1) @ residuals**2)
        )
    null = np.sort(found[1:], axis=None)
    return (
        stats.false_discovery_control(1 - np.searchsorted(null, found[0]) / (len(null) + 1)) < 0.05
    )
