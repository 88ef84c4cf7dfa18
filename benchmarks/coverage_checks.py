"""Known pairs, studies that were dealt at random, and predictions of held-out samples."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.coverage import OVARIAN, between, blood, quiet_fit, seeds, tables
from benchmarks.harness import Bench, Result

CLUSTERS = {
    "immune": ("INTERFERON_GAMMA_RESPONSE", "ALLOGRAFT_REJECTION"),
    "stromal": ("EPITHELIAL_MESENCHYMAL_TRANSITION",),
    "cell-cycle": ("E2F_TARGETS", "G2M_CHECKPOINT"),
}


def prepared(folder: str, **keywords: Any) -> xr.DataTree:
    """Return a folder's studies as `prepare` leaves them, with their gaps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BlastWarning)
        return bd.prepare(sorted(real_data.FOLDER.glob(f"{folder}/*.tsv.gz")), None, **keywords)


def _interval(found: xr.Dataset) -> str:
    estimate, lower, upper = (found[end].item() for end in ("estimate", "lower", "upper"))
    return f"{estimate:.2f} ({lower:.2f} to {upper:.2f})"


def coverage_known_pairs(bench: Bench) -> Iterator[Result]:
    fit = quiet_fit(prepared("ovarian"))
    ours, model = (
        bd.correlation(fit, "COL14A1", "EZH1", misfit=m).compute() for m in (True, False)
    )
    detail = f"{_interval(ours)}; misfit=False {_interval(model)}"
    yield Result("COL14A1 and EZH1: shared, at least", ours["lower"].item(), 0.3, detail, True)
    frames = list(tables(*OVARIAN, most=None).values())
    least, genes = np.min([np.corrcoef(each.T) for each in frames], axis=0), frames[0].columns
    pairs, found = np.nonzero(np.triu(least > 0.5, 1)), bd.correlation(fit, genes)
    ours, model = found["lower"].values, bd.correlation(fit, genes, misfit=False)["lower"].values
    detail = f"of {len(pairs[0])}; misfit=False {100 * np.mean(model[pairs] > 0.3):.0f}"
    yield Result(
        "over 0.5 in all: surely over 0.3, %", 100 * np.mean(ours[pairs] > 0.3), None, detail
    )
    communities = bd.network(fit)["community"].to_series()
    sets = {
        line[0]: line[2:] for line in map(str.split, real_data.HALLMARKS.read_text().splitlines())
    }
    for cluster, names in CLUSTERS.items():
        members = communities.index.isin(set().union(*(sets[f"HALLMARK_{n}"] for n in names)))
        best = communities == communities[members].mode()[0]
        detail = f"of {best.sum()} genes, such as {', '.join(best.index[best & members][:4])}"
        yield Result(f"{cluster} cluster: hallmark genes", (best & members).sum(), 5, detail, True)
    fit = quiet_fit(prepared("breast"))
    ours, model = (
        bd.correlation(fit, "NEK2", "DTL", part="total", study="VDX", misfit=m).compute()
        for m in (True, False)
    )
    detail = f"{_interval(ours)}; misfit=False {_interval(model)}"
    bounds = ours["lower"].item(), ours["upper"].item()
    yield between("NEK2 and DTL: observed in VDX", ours["observed"].item(), *bounds, detail)


def dealt(study: pd.DataFrame, sizes: tuple[int, ...], seed: int) -> dict[str, pd.DataFrame]:
    order = np.random.default_rng(seed).permutation(len(study))
    parts = np.split(order, np.cumsum(sizes))[:-1]
    return {f"part {number}": study.iloc[rows] for number, rows in enumerate(parts)}


def _whole_studies() -> dict[str, pd.DataFrame]:
    return tables("breast/EXPO") | tables(OVARIAN[0]) | {"blood": next(iter(blood().values()))}


def coverage_differences(bench: Bench) -> Iterator[Result]:
    studies = _whole_studies()
    for name, sizes in (
        *(("EXPO", sizes) for sizes in ((30, 30), (30, 300), (170, 170))),
        *(("GSE51088", sizes) for sizes in ((40, 40), (30, 140))),
        *(("blood", sizes) for sizes in ((30, 600), (100, 100), (600, 600))),
    ):
        shares = []
        for seed in range(seeds(bench).start, seeds(bench).start + 3 * bench.repeats):
            fit = quiet_fit(dealt(studies[name], sizes, seed))
            p_values = bd.correlation(fit, study="part 0", versus="part 1")["p_value"].values
            p_values = p_values[~np.isnan(p_values)]
            shares.append([100 * np.mean(p_values < level) for level in (0.05, 0.001)])
        usual, rare = np.mean(shares, axis=0)
        detail = f"at most {np.max(shares, axis=0)[0]:.1f}; under 0.001: {rare:.2f}"
        yield Result(f"{name} dealt into {sizes}: p < 0.05, %", usual, 7, detail)


def coverage_predictions(bench: Bench) -> Iterator[Result]:
    for studies in (prepared("ovarian"), prepared("breast"), prepared("cellbench", top_genes=2000)):
        found = []
        for seed in seeds(bench):
            training, test = bd.split(studies, seed=seed)
            found.append(bd.evaluate(quiet_fit(training), test, seed=seed))
        for name, own in xr.concat(found, "seed", join="outer").groupby("study"):
            covered = 100 * own["coverage"].to_numpy()
            detail = (
                f"{covered.min():.1f} to {covered.max():.1f}; "
                f"normalized_error {own['normalized_error'].mean().item():.2f}"
            )
            yield between(f"{name}: predictions covered, %", covered.mean(), 92, 97, detail)
