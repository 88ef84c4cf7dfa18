"""Run the simulations of the BLAST paper, and print our errors and coverage beside the published.

    python examples/paper_simulations.py --replicates 20
    python examples/paper_simulations.py --designs small strong --replicates 5

The published figures are those of Mauri, Anceschi and Dunson, "Spectral decomposition-assisted
multi-study factor analysis". All figures are percentages, with standard errors in brackets.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

import blast_dask as bd

# By design, genes and samples per study: the errors in ΛΛ', ΓΓ', M and F, then the coverage of
# ΛΛ' and ΓΓ'. Each is the mean of 50 replicates.
PUBLISHED = {
    ("independent", 500, 500): (15.81, 37.12, 23.54, 22.49, 92.52, 94.96),
    ("independent", 500, 1000): (11.75, 26.90, 22.37, 21.82, 92.06, 94.95),
    ("independent", 5000, 500): (14.75, 35.80, 12.33, 8.67, 94.09, 94.33),
    ("independent", 5000, 1000): (10.59, 26.16, 14.15, 7.81, 93.71, 94.17),
    ("collinear", 500, 500): (14.45, 33.76, 23.00, 21.40, 92.95, 94.42),
    ("collinear", 500, 1000): (10.75, 24.38, 21.75, 20.82, 91.93, 94.50),
    ("collinear", 5000, 500): (13.59, 32.77, 12.21, 8.48, 94.14, 94.03),
    ("collinear", 5000, 1000): (9.70, 23.64, 9.79, 7.52, 94.17, 94.03),
    ("heteroscedastic", 500, 500): (15.47, 37.25, 23.46, 22.25, 93.08, 95.00),
    ("heteroscedastic", 500, 1000): (11.37, 26.89, 22.22, 21.88, 92.40, 94.98),
    ("heteroscedastic", 5000, 500): (14.75, 35.87, 12.36, 8.67, 94.32, 94.38),
    ("heteroscedastic", 5000, 1000): (10.47, 25.90, 9.94, 7.75, 94.59, 94.29),
    ("small", 200, 300): (27.87, 47.14, 35.87, 35.92, 90.60, 95.49),
}
CELLS = [*PUBLISHED, ("heteroscedastic", 2000, 500), ("strong", 1000, 300)]
PAPER = {
    "tau": 0.2,
    "center": False,
    "scale": False,
    "noise": "pooled",
    "prior_variance": 1,
    "calibration": "mean",
}
METHODS: dict[str, dict[str, Any]] = {
    "mean": PAPER,
    "mean+whiten": {**PAPER, "whiten": True},
    "default": {},
    "whiten": {"whiten": True, "noise": "pooled"},
    "per-study": {"noise": "per-study"},
    "mean+whiten+per-study": {**PAPER, "whiten": True, "noise": "per-study"},
    "whiten+per-study": {"whiten": True, "noise": "per-study"},
}
ERRORS = {
    "shared_covariance": "error ΛΛ'",
    "specific_covariance": "error ΓΓ'",
    "shared_scores": "error M",
    "specific_scores": "error F",
}
PARTS = {"shared": "ΛΛ'", "specific": "ΓΓ'"}
PUBLISHED_COLUMNS = [*ERRORS.values(), "cover ΛΛ'", "cover ΓΓ'"]
COLUMNS = [*PUBLISHED_COLUMNS, "analytic ΛΛ'", "analytic ΓΓ'", "cover σ²", "ranks right"]
SUBMATRIX_GENES = GENES_IN_A_SET = 100
STRONG_SHARE = 0.15


def covered(lower: Any, truth: Any, upper: Any) -> np.ndarray:
    return np.asarray((lower <= truth) & (truth <= upper))


def covered_by_draws(draws: np.ndarray, truth: np.ndarray) -> float:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return float(covered(lower, truth, upper).mean())


def covered_entries(
    fit: xr.DataTree, loadings: xr.DataArray, part: str, study: str | None, interval: str = "draws"
) -> np.ndarray:
    """Whether each interval holds the true covariance, among the genes of these true loadings."""
    # The model holds here, so this is the posterior itself, as in the paper.
    found = bd.covariance(
        fit, loadings["gene"], part=part, study=study, interval=interval, misfit=False
    )
    found, true = found[["lower", "upper"]].compute(), loadings.to_numpy()
    return covered(found["lower"].to_numpy(), true @ true.T, found["upper"].to_numpy())


def gene_set_coverage(draws: np.ndarray, loadings: np.ndarray) -> float:
    """Of the variance of a score for each factor: the signed mean of its leading genes."""
    leading = np.argsort(-np.abs(loadings), axis=0).argsort(axis=0) < GENES_IN_A_SET
    weights = (np.sign(loadings) * leading / leading.sum(axis=0)).T
    return covered_by_draws(((weights @ draws) ** 2).sum(-1), ((weights @ loadings) ** 2).sum(-1))


def projected_errors(simulation: Any, fit: xr.DataTree) -> dict[str, float]:
    """The errors of scores that weigh each gene by its precision in the sample's own study."""
    fit = fit.copy()
    for study in fit.attrs["studies"]:
        for name, scores in bd.project(fit, simulation.studies, study).compute().items():
            fit[f"estimates/{study}/{name}"] = scores
    errors = simulation.errors(fit)
    return {"projected M": errors["shared_scores"], "projected F": errors["specific_scores"]}


def measure(simulation: Any, method: str, draws: int, seed: int) -> dict[str, float]:
    """Fit one simulation, with the ranks estimated, and compare it with the truth."""
    studies, truth = simulation
    true_settings = studies.attrs["simulation"]
    is_strong = true_settings["design"] == "strong"
    fit = bd.fit(studies, draws=0, seed=seed, progress=False, **METHODS[method])
    found = defaultdict(list, {ERRORS[name]: [e] for name, e in simulation.errors(fit).items()})
    settings = fit.attrs["settings"]
    if settings["noise"] == "per-study":
        found.update({name: [e] for name, e in projected_errors(simulation, fit).items()})
    found["ranks right"].append(
        settings["shared_rank"] == true_settings["shared_rank"]
        and list(settings["specific_ranks"].values()) == true_settings["specific_ranks"]
    )
    # Simulated genes are exchangeable, so the first hundred are as good as a random hundred.
    first = slice(SUBMATRIX_GENES)
    genes = fit["gene"].to_numpy()[slice(None) if is_strong else first]
    fit = bd.sample(fit, draws=draws, genes=genes, progress=False)
    noises = {name: true["noise_variance"].to_numpy() for name, true in truth.children.items()}
    for study in [None, *noises]:
        part, group = ("shared", "") if study is None else ("specific", f"/{study}")
        symbol, loadings = PARTS[part], truth[f"{group}/{part}_loadings"]
        hits = covered_entries(fit, loadings[first], part, study)
        found[f"cover {symbol}"].append(hits.mean())
        analytic = covered_entries(fit, loadings[first], part, study, "analytic")
        found[f"analytic {symbol}"].append(analytic.mean())
        if is_strong:
            true = loadings.to_numpy()
            ratios = (true**2).sum(axis=1) / noises[study or next(iter(noises))]
            strong = np.sort(np.argsort(-ratios)[: round(STRONG_SHARE * len(true))])
            pairs = covered_entries(fit, loadings[strong], part, study)
            found[f"strong pairs {symbol}"].append(pairs[np.triu_indices(len(strong), 1)].mean())
            drawn = fit[f"posterior{group}/{part}_loadings"].to_numpy()[0]
            found[f"gene sets {symbol}"].append(gene_set_coverage(drawn, true))
            found[f"diagonal {symbol}"].append(hits.diagonal().mean())
    for study, true in noises.items():
        group = f"posterior/{study}" if settings["noise"] == "per-study" else "posterior"
        drawn = fit[f"{group}/noise_variance"].to_numpy()[0]
        found["cover σ²"].append(covered_by_draws(drawn, true[: len(genes)]))
    return {name: 100 * float(np.mean(values)) for name, values in found.items()}


def run_cell(
    cell: tuple[str, int, int], methods: Sequence[str], replicates: int, draws: int
) -> dict[str, list[dict[str, float]]]:
    """Each method's results on the same simulations."""
    design, genes, samples = cell
    results: dict[str, list[dict[str, float]]] = {method: [] for method in methods}
    for seed in range(replicates):
        simulation = bd.simulate(design, genes=genes, samples=samples, seed=seed)
        simulation.studies.load()
        simulation.truth.load()
        for method in methods:
            results[method].append(measure(simulation, method, draws, seed))
    return results


def summary(results: Sequence[dict[str, float]], column: str) -> str:
    if column not in results[0]:
        return ""
    values = [result[column] for result in results]
    if len(values) == 1 or column == "ranks right":
        return f"{np.mean(values):.1f}"
    return f"{np.mean(values):.2f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.2f})"


def print_table(columns: Sequence[str], rows: dict[str, Iterable[str]]) -> None:
    lines = [["", *columns], *([name, *row] for name, row in rows.items())]
    lines = [line + [""] * (len(lines[0]) - len(line)) for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def report(cell: tuple[str, int, int], results: dict[str, list[dict[str, float]]]) -> None:
    design, genes, samples = cell
    replicates = len(next(iter(results.values())))
    print(f"## {design}: {genes} genes, {samples} samples a study, {replicates} replicates\n")
    published = (
        {"published": [f"{value:.2f}" for value in PUBLISHED[cell]]} if cell in PUBLISHED else {}
    )
    ours = {name: [summary(each, c) for c in COLUMNS] for name, each in results.items()}
    print_table(COLUMNS, {**published, **ours})
    measured = [column for each in results.values() for column in each[0]]
    if further := sorted(set(measured) - set(COLUMNS)):
        ours = {name: [summary(each, c) for c in further] for name, each in results.items()}
        print_table(further, {name: row for name, row in ours.items() if any(row)})


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    designs = list(dict.fromkeys(design for design, _, _ in CELLS))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--designs", nargs="+", choices=designs, default=designs)
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        help="mean is the paper's method; by default all, with per-study only where noise differs",
    )
    parser.add_argument("--genes", nargs="+", type=count, help="only cells with so many genes")
    parser.add_argument("--samples", nargs="+", type=count, help="only cells with so many samples")
    parser.add_argument("--replicates", type=count, default=20, help="default: 20")
    parser.add_argument("--large-replicates", type=count, help="at 5000 genes; default: half")
    parser.add_argument("--draws", type=count, default=500, help="default: 500")
    options = parser.parse_args(arguments)
    cells = [
        (design, genes, samples)
        for design, genes, samples in sorted(CELLS, key=lambda cell: cell[1])
        if design in options.designs
        and genes in (options.genes or [genes])
        and samples in (options.samples or [samples])
    ]
    if not cells:
        parser.error(f"no cell matches; the cells (design, genes, samples) are {CELLS}")
    large_replicates = options.large_replicates or (options.replicates + 1) // 2
    for cell in cells:
        methods = options.methods or [
            name for name in METHODS if "per-study" not in name or cell[0] == "heteroscedastic"
        ]
        replicates = large_replicates if cell[1] == 5000 else options.replicates
        report(cell, run_cell(cell, methods, replicates, options.draws))


if __name__ == "__main__":
    main()
