"""Programs from the counts of single cells: against the truth, and beside cNMF with 20 starts."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean, median

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import blast_dask as bd
from benchmarks import cell_designs, real_data
from benchmarks import cell_measures as measures
from benchmarks.cell_measures import Found, by_us
from benchmarks.cell_peer import by_cnmf
from benchmarks.harness import Bench, Result
from blast_dask.gene_programs.recurrence import recurs

FIRST_SEED = 101
# None of these had a say in the constants of the method.
_STATUS_SEEDS, _UNSEEN = range(301, 351), 100
DESIGNS: dict[str, Callable[[int], anndata.AnnData]] = {
    "mixtures": cell_designs.mixtures,
    "weak mixtures": partial(cell_designs.mixtures, strength=0.5),
    "tumours": cell_designs.tumours,
}
_PARTIAL_TYPE, _RARE_TYPE, _PEER_COUNT_ON_REAL_DATA = 8, 7, 20


def cells_simulated(bench: Bench) -> Iterator[Result]:
    """One seed for each repeat. cNMF is told the true count, and takes about two minutes a run."""
    for name, design in DESIGNS.items():
        runs = []
        for seed in _seeds(bench):
            data = design(seed)
            runs.append((data, by_us(data), by_cnmf(data, 11, bench.output)))
        yield from _against_cnmf(name, runs)


def cells_status(bench: Bench) -> Iterator[Result]:
    """The type that a third of the donors have. It is seldom missed, so this takes many seeds."""
    for name in ("mixtures", "weak mixtures"):
        right = []
        for seed in _STATUS_SEEDS:
            data = DESIGNS[name](seed)
            marks = data.obsm["truth"][:, _PARTIAL_TYPE] > 0
            right.append(_right_statuses(data, by_us(data, recurrence=False), marks))
        detail = f"{len(right)} seeds; the worst {_listed(sorted(right)[:5])}"
        yield Result(f"{name}: right status", fmean(right), 0.95, detail, at_least=True)


def cells_rare(bench: Bench) -> Iterator[Result]:
    """A type that is 1% of 100,000 cells, and counts that hold no program."""
    found = []
    for seed in _seeds(bench):
        data = cell_designs.mixtures(seed, cells=100_000, rare=0.01)
        truth = data.obsm["truth"][:, _RARE_TYPE]
        found.append(measures.correlations(truth, by_us(data).usages).max())
    yield Result("rare type: least correlation", min(found), 0.65, _listed(found), at_least=True)
    shapes = [(200, 8000, 2000), (6000, 8000, 2000), (20_000, 1000, 300), (1000, 8000, 30_000)]
    noises = (cell_designs.multinomial(seed, *shape) for seed in _seeds(bench) for shape in shapes)
    counts = [by_us(data).usages.shape[1] for data in noises]
    yield Result("multinomial noise: programs", sum(counts), 0, f"in {len(counts)} data sets")


def cells_real(bench: Bench) -> Iterator[Result]:
    """Kang's blood cells by sample, and CellBench with its studies as batches."""
    data = anndata.read_h5ad(real_data.FOLDER / "kang/stimulated_and_control.h5ad")
    ours = [by_us(data, seed=seed) for seed in _seeds(bench)]
    peer = by_cnmf(data, _PEER_COUNT_ON_REAL_DATA, bench.output)
    stimulated = data.obs["condition"] == data.obs["condition"].iloc[0]
    for label, measure, target in (
        ("precision for types", partial(measures.type_precision, data), 0.78),
        ("AUROC for stimulation", partial(measures.best_auroc, stimulated), 0.89),
    ):
        values = list(map(measure, ours))
        detail = f"{_listed(values)}; cNMF {measure(peer):.3g}"
        yield Result(f"Kang: {label}", median(values), target, detail, at_least=True)
    data = cellbench()
    ours = [by_us(data, batch="sample", seed=seed) for seed in _seeds(bench)]
    peer = by_cnmf(data, _PEER_COUNT_ON_REAL_DATA, bench.output)
    values = [measures.type_precision(data, found) for found in ours]
    detail = f"{_listed(values)}; cNMF {measures.type_precision(data, peer):.3g}"
    yield Result("CellBench: precision for lines", median(values), None, detail)
    for line in ("A549", "H838"):
        marks = data.obs["cell_type"] == line
        right = [_right_statuses(data, found, marks) for found in ours]
        yield Result(f"CellBench: right status of {line}", fmean(right), 1, "", at_least=True)


def cells_depth(bench: Bench) -> Iterator[Result]:
    """Kang's cells are dealt to 8 donors, and four of those are thinned to a third or a fifth."""
    whole, absent = anndata.read_h5ad(real_data.FOLDER / "kang/control.h5ad"), []
    for seed, kept in itertools.product(_seeds(bench), (1 / 3, 1 / 5)):
        data, random = whole.copy(), np.random.default_rng(seed)
        data.obs["sample"] = (donors := random.permutation(data.n_obs) % 8).astype(str)
        chances = np.repeat(np.where(donors < 4, kept, 1), np.diff(data.X.indptr))
        data.X.data = random.binomial(data.X.data.astype(int), chances).astype("f4")
        data.X.eliminate_zeros()
        found = by_us(data, seed=seed, recurrence=False)
        for kind, sizes in pd.crosstab(data.obs["sample"], data.obs["cell_type"]).items():
            status = measures.statuses(found, data.obs["cell_type"] == kind)
            absent += list(status[sizes.index[sizes >= 30]] == "absent")
    yield Result("thinned: types of 30 cells called absent", sum(absent), 0, f"of {len(absent)}")


def cells_stable(bench: Bench) -> Iterator[Result]:
    """Programs that are marked as recurring must survive another seed, and all any order."""
    kang = anndata.read_h5ad(real_data.FOLDER / "kang/stimulated_and_control.h5ad")
    for name, data, batch in (("CellBench", cellbench(), "sample"), ("Kang", kang, None)):
        runs = [by_us(data, seed=seed + _UNSEEN, batch=batch) for seed in _seeds(bench)]
        again = []
        for first, second in itertools.permutations(runs, 2):
            best = measures.correlations(first.loadings, second.loadings).max(axis=1)
            again += list(best[recurs(first.programs)] > 0.8)
        detail = f"{sum(again)} of {len(again)}"
        yield Result(f"{name}: recurring, with another seed", fmean(again), 0.95, detail, True)
    random = np.random.default_rng(FIRST_SEED)
    other = kang[:, random.permutation(kang.n_vars)].copy()
    samples = kang.obs["sample"].unique()
    names = {name: f"s{at}" for name, at in zip(samples, random.permutation(16), strict=True)}
    other.obs["sample"] = other.obs["sample"].map(names).astype(str)
    first, second = runs[0], by_us(other, seed=FIRST_SEED + _UNSEEN)
    status = first.programs["status"].to_pandas().rename(names)
    changed = (status != second.programs["status"].to_pandas().loc[status.index]).sum().sum()
    yield Result("Kang, shuffled and renamed: changed statuses", changed, 0, f"of {status.size}")
    yield Result("largest change of a usage", np.abs(first.usages - second.usages).max(), 0.01, "")


def cells_explained(bench: Bench) -> Iterator[Result]:
    """A type is left out of training, as is a third of the other cells, which it is told from."""
    data = anndata.read_h5ad(real_data.FOLDER / "kang/control.h5ad")
    data.obs["sample"] = data.obs["donor"]
    for kind, target in (("B cells", 0.84), ("NK cells", 0.84), ("CD14+ Monocytes", 0.64)):
        areas, is_new = [], (data.obs["cell_type"] == kind).to_numpy()
        for seed in _seeds(bench):
            held = is_new | (np.random.default_rng(seed).random(data.n_obs) < 1 / 3)
            found = by_us(data[~held].copy(), seed=seed, recurrence=False)
            explained = bd.score(found.programs, data[held].copy())["explained"].to_pandas()
            areas.append(measures.auroc(~is_new[held], explained[data.obs_names[held]]))
        yield Result(f"{kind} left out: AUROC", median(areas), target, _listed(areas), True)


def cells_travel(bench: Bench) -> Iterator[Result]:
    """Half of Kang's cells get usages from cNMF's tables, and starCAT gets our export."""
    from starcat import starCAT

    data = anndata.read_h5ad(real_data.FOLDER / "kang/stimulated_and_control.h5ad")[1::2].copy()
    peer = by_cnmf(data, 8, bench.output)
    for kind in ("starcat_spectra", "gene_spectra_tpm"):
        (path,) = bench.output.glob(f"run/run.{kind}.*.txt")
        ours = bd.score(path, data)["scores"].to_pandas().loc[data.obs_names]
        least = np.diag(measures.correlations(peer.usages, ours.to_numpy())).min()
        yield Result(f"{kind}: least correlation with cNMF", least, 0.95, "", at_least=True)
    found = by_us(data, recurrence=False)
    bd.export(found.programs, bench.output)
    reference = starCAT(str(bench.output / "starcat_reference.tsv"), cachedir=str(bench.output))
    each = np.diag(measures.correlations(found.usages, reference.fit_transform(data)[0].to_numpy()))
    yield Result("starCAT: median correlation", median(each), 0.95, f"least {min(each):.2f}", True)


def cellbench() -> anndata.AnnData:
    tables, cells = [], []
    for path in sorted((real_data.FOLDER / "cellbench").glob("*.tsv.gz")):
        study, table = path.name.removesuffix(".tsv.gz"), pd.read_csv(path, sep="\t", index_col=0)
        obs = {"sample": study, "cell_type": real_data.cell_lines(study)[table.index].to_numpy()}
        cells.append(pd.DataFrame(obs, [f"{study} {cell}" for cell in table.index]))
        tables.append(table)
    counts = pd.concat(tables)
    values = sparse.csr_matrix(counts.to_numpy("f4"))
    return anndata.AnnData(values, pd.concat(cells), pd.DataFrame(index=counts.columns))


def _against_cnmf(name: str, runs: list[tuple[anndata.AnnData, Found, Found]]) -> Iterator[Result]:
    def both(measure: Callable[[anndata.AnnData, Found], float]) -> tuple[list, list, str]:
        ours, peers = ([measure(run[0], run[side]) for run in runs] for side in (1, 2))
        return ours, peers, f"{_listed(ours)}; cNMF {_listed(peers)}"

    for label, measure in (
        ("recovered", measures.recovered),
        ("precision", measures.gene_precision),
    ):
        ours, peers, detail = both(measure)
        yield Result(f"{name}: {label}", fmean(ours), round(fmean(peers), 3), detail, at_least=True)
    ours, _, detail = both(measures.depth_correlation)
    yield Result(f"{name}: correlation with depth", max(ours), 0.2, detail)
    sure, false = np.sum([measures.sure_genes(data, found) for data, found, _ in runs], axis=0)
    yield Result(f"{name}: false among sure genes", false / sure, 0.05, f"{false} of {sure}")
    if "cell_type" in runs[0][0].obs:
        right = [
            _right_statuses(data, found, data.obsm["truth"][:, _PARTIAL_TYPE] > 0)
            for data, found, _ in runs
        ]
        yield Result(f"{name}: right status", fmean(right), 0.95, _listed(right), at_least=True)
    ours, peers, detail = both(lambda _, found: found.seconds)
    yield Result(f"{name}: cNMF's CPU time / ours", sum(peers) / sum(ours), 15, detail, True)


def _right_statuses(data: anndata.AnnData, found: Found, marks: np.ndarray) -> float:
    """The share of samples: active if it has a marked cell, and else absent."""
    has = pd.Series(np.asarray(marks)).groupby(np.asarray(data.obs["sample"])).any()
    right = measures.statuses(found, marks)[has.index] == np.where(has, "active", "absent")
    return float(right.mean())


def _seeds(bench: Bench) -> range:
    return range(FIRST_SEED, FIRST_SEED + bench.repeats)


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
