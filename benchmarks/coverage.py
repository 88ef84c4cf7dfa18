"""Do the intervals of correlations hold the truth, on real studies and on the paper's designs?

A real study is taken as the population, so the truth is known: its own correlations. Samples come
from it as real rows (cells, of which there are thousands) or as normal draws with its covariance.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, Result

GENES = 500
# The method was tuned on the seeds below 100.
FIRST_SEED = 100
OVARIAN = ("ovarian/GSE51088", "ovarian/GSE6822", "ovarian/GSE8842")
PAPER_DESIGNS = ("independent", "collinear", "heteroscedastic", "small", "strong")
Draw = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


def seeds(bench: Bench) -> range:
    return range(FIRST_SEED, FIRST_SEED + bench.repeats)


def between(name: str, value: float, low: float, high: float, detail: str = "") -> Result:
    """Return a result that holds within two bounds, of which it shows the nearer."""
    is_low = value < (low + high) / 2
    return Result(name, value, low if is_low else high, detail, at_least=is_low)


def quiet_fit(studies: Any, **keywords: Any) -> xr.DataTree:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BlastWarning)
        return bd.fit(studies, draws=0, **keywords)


@cache
def tables(*names: str, most: int | None = GENES) -> dict[str, pd.DataFrame]:
    """Return bulk studies on the most variable of the genes that all have without gaps."""
    frames = [pd.read_csv(real_data.FOLDER / f"{n}.tsv.gz", sep="\t", index_col=0) for n in names]
    kept = sorted(set.intersection(*(set(frame.dropna(axis=1)) for frame in frames)))
    if most:
        kept = sum(frame[kept].var().rank() for frame in frames).nlargest(most).index
    return {name.split("/")[1]: frame[kept] for name, frame in zip(names, frames, strict=True)}


@cache
def blood() -> dict[str, pd.DataFrame]:
    """Return the logs of the cells of the three donors who have the most."""
    counts, sheet = real_data.kang_control()
    logs = np.log1p(1e4 * counts.astype(float).div(counts.sum(axis=1), axis=0))
    logs = logs[logs.var().nlargest(GENES).index]
    return {d: logs[sheet["donor"] == d] for d in sheet["donor"].value_counts().index[:3]}


def normal_draws(population: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    centred = population - population.mean(axis=0)
    return random.normal(size=(size, len(centred))) @ centred / np.sqrt(len(centred))


def real_rows(population: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    return population[random.integers(len(population), size=size)]


def fisher(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlation, -0.9999, 0.9999))


def figures(found: xr.Dataset, truth: np.ndarray) -> np.ndarray:
    """Return the percent covered of all pairs and of the 2% that look strongest, and the error."""
    pairs = np.triu_indices(len(truth), 1)
    estimate, lower, upper = (found[end].values[pairs] for end in ("estimate", "lower", "upper"))
    held = (lower <= truth[pairs]) & (truth[pairs] <= upper)
    strong = np.abs(estimate) >= np.quantile(np.abs(estimate), 0.98)
    error = np.sqrt(np.mean((fisher(estimate) - fisher(truth[pairs])) ** 2))
    return np.array([100 * held.mean(), 100 * held[strong].mean(), error])


def real_figures(populations: Sequence[np.ndarray], draw: Draw, size: int, seed: int) -> np.ndarray:
    """Return `figures` by study: with misfit, without, and of the sample correlations."""
    random, rows = np.random.default_rng(seed), []
    studies = {f"s{s}": draw(each, size, random) for s, each in enumerate(populations)}
    fit = quiet_fit(studies)
    for (name, values), population in zip(studies.items(), populations, strict=True):
        ways = [bd.correlation(fit, part="total", study=name, misfit=m) for m in (True, False)]
        z, reach = fisher(np.corrcoef(values.T)), 1.96 / np.sqrt(size - 3)
        ends = {"estimate": z, "lower": z - reach, "upper": z + reach}
        ways.append(xr.Dataset({end: (("a", "b"), np.tanh(v)) for end, v in ends.items()}))
        rows.append([figures(each.compute(), np.corrcoef(population.T)) for each in ways])
    return np.array(rows)


def coverage_real(bench: Bench) -> Iterator[Result]:
    for label, studies, draw, size, most_error in (
        ("breast", tables("breast/EXPO", "breast/VDX"), normal_draws, 150, 1.05),
        ("ovarian", tables(*OVARIAN), normal_draws, 60, 1.05),
        ("blood", blood(), real_rows, 300, 0.65),
        ("blood", blood(), real_rows, 1500, 1.05),
    ):
        populations, name = [each.to_numpy(float) for each in studies.values()], f"{label}, {size}"
        found = np.concatenate([real_figures(populations, draw, size, s) for s in seeds(bench)])
        ours, model, plain = found.mean(axis=0)
        others = [f"misfit=False {model[at]:.1f}, cor.test {plain[at]:.1f}" for at in (0, 1)]
        spread = f"studies {found[:, 0, 0].min():.1f} to {found[:, 0, 0].max():.1f}"
        yield between(f"{name}: covered, %", ours[0], 92, 97, f"{spread}; {others[0]}")
        yield Result(f"{name}: strongest covered, %", ours[1], 85, others[1], at_least=True)
        detail = f"{ours[2]:.3f}; misfit=False {model[2]:.3f}, cor.test {plain[2]:.3f}"
        yield Result(f"{name}: error over cor.test's", ours[2] / plain[2], most_error, detail)


def simulated_figures(design: str, seed: int) -> dict[str, np.ndarray]:
    """Return `figures` of each part's correlations in the last study, with misfit and without."""
    studies, truth = bd.simulate(design, seed=seed)
    fit, found = quiet_fit(studies), {}
    study, genes = fit.attrs["studies"][-1], fit["gene"].to_numpy()[:300]
    paths = ("shared_loadings", f"{study}/specific_loadings", f"{study}/noise_variance")
    shared, specific, noise = (truth[path].to_numpy()[: len(genes)] for path in paths)
    parts = {"shared": shared, "specific": specific, "total": np.hstack([shared, specific])}
    for part, loadings in parts.items():
        root = loadings / np.sqrt(np.sum(loadings**2, axis=1) + noise)[:, None]
        ways = (bd.correlation(fit, genes, part=part, study=study, misfit=m) for m in (True, False))
        found[part] = np.array([figures(each.compute(), root @ root.T) for each in ways])
    return found


def coverage_simulated(bench: Bench) -> Iterator[Result]:
    for design in PAPER_DESIGNS:
        found = [simulated_figures(design, seed) for seed in seeds(bench)]
        for part in found[0]:
            ours, model = np.mean([each[part] for each in found], axis=0)
            detail = (
                f"strongest {ours[1]:.1f}; misfit=False {model[0]:.1f} and {model[1]:.1f}; "
                f"error {ours[2] / model[2]:.2f} times the model's"
            )
            yield between(f"{design}: {part} covered, %", ours[0], 92, 98.5, detail)
