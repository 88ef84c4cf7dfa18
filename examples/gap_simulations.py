"""Gaps and covariates in docs/accuracy.md: python examples/gap_simulations.py [REPEATS]

Each replicate has 4 studies of 200 samples and 1,500 genes, with 10 shared and 5 specific factors,
drawn as in the paper's simulations. Fits are given the true ranks, and are otherwise the default.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd

STUDIES, SAMPLES, GENES, SHARED, SPECIFIC = 4, 200, 1500, 10, 5
CHECKED_GENES = 120

Absent = tuple[float, ...] | None
# In each, 35% of the genes are in all studies. The first is what independent losses give, and in
# the last every gene is in two studies or more.
EACH_HAS_77, EACH_HAS_70 = (0.35, 0.42, 0.19, 0.04), (0.35, 0.25, 0.25, 0.15)
EACH_HAS_70_EVENLY = (0.35, 0.10, 0.55, 0)
# The data follow this model, so the figures are those of its own posterior.
MODEL = {"scale": False, "noise": "pooled", "prior_variance": 1}


@dataclass
class Truth:
    shared: np.ndarray
    specific: list[np.ndarray]
    values: list[np.ndarray]
    ages: list[np.ndarray]


def simulated(random: np.random.Generator, age_share: float = 0) -> Truth:
    """Age drives `age_share` of the variance."""

    def loadings(rank: int) -> np.ndarray:
        return random.normal(0, 0.5, (GENES, rank)) * (random.random((GENES, rank)) < 0.5)

    truth, noise = Truth(loadings(SHARED), [], [], []), random.uniform(0.5, 5, GENES)
    variance = (SHARED + SPECIFIC) / 8 + noise.mean()
    effects = random.normal(size=GENES) * np.sqrt(variance * age_share / (1 - age_share))
    for _ in range(STUDIES):
        truth.specific.append(loadings(SPECIFIC))
        truth.ages.append(random.normal(size=SAMPLES))
        both = np.hstack([truth.shared, truth.specific[-1]])
        values = random.normal(size=(SAMPLES, SHARED + SPECIFIC)) @ both.T
        values += np.sqrt(noise) * random.normal(size=values.shape)
        truth.values.append(values + np.outer(truth.ages[-1], effects))
    return truth


def hidden_values(
    random: np.random.Generator, scattered: float, absent: Absent = None
) -> np.ndarray:
    """`absent` has the shares of the genes that 0, 1, 2 and 3 studies lack."""
    hidden = random.random((STUDIES, SAMPLES, GENES)) < scattered
    if absent:
        lacking = random.choice(4, GENES, p=absent)
        hidden |= (random.random((STUDIES, GENES)).argsort(0) < lacking)[:, None]
    return hidden


def fitted(truth: Truth, hidden: np.ndarray, **keywords: object) -> xr.DataTree:
    studies = [
        xr.DataArray(np.where(gaps, np.nan, y).astype("f4"), {"age": ("obs", age)}, ("obs", "gene"))
        for y, gaps, age in zip(truth.values, hidden, truth.ages, strict=True)
    ]
    ranks = {"shared_rank": SHARED, "specific_ranks": SPECIFIC}
    return bd.fit(studies, missing="keep", draws=0, **ranks, **MODEL | keywords)


def shared_error(fit: xr.DataTree, truth: Truth) -> float:
    found, expected = fit["estimates/shared_loadings"].to_numpy(), truth.shared @ truth.shared.T
    return np.linalg.norm(found @ found.T - expected) / np.linalg.norm(expected)


def covariance_coverage(fit: xr.DataTree, truth: Truth, genes: np.ndarray) -> dict[str, float]:
    """Of 95% intervals among some of these genes, in percent, for both kinds of interval."""
    genes = genes[:CHECKED_GENES]
    drawn, found = bd.sample(fit, genes=fit["gene"].to_numpy()[genes], draws=400), {}
    parts = {
        "shared": [(None, truth.shared)],
        "specific": list(zip(fit.attrs["studies"], truth.specific, strict=True)),
    }
    for part, cases in parts.items():
        for interval in ("draws", "analytic"):
            inside = []
            for study, loadings in cases:
                ends = bd.covariance(
                    drawn, part=part, study=study, interval=interval, misfit=False
                ).compute()
                true, known = loadings[genes] @ loadings[genes].T, ends["lower"].notnull().values
                inside.append(((ends["lower"] <= true) & (true <= ends["upper"])).values[known])
            found[f"{part}, {interval}"] = 100 * np.concatenate(inside).mean()
    return found


def value_coverage(fit: xr.DataTree, truth: Truth, hidden: np.ndarray, genes: np.ndarray) -> float:
    """Of the 95% intervals for the hidden values of these genes in the first study."""
    ends = bd.reconstruct(fit, "study_1", fit["gene"].to_numpy()[genes]).compute()
    true = truth.values[0][:, genes]
    return (
        100 * ((ends["lower"] <= true) & (true <= ends["upper"])).values[hidden[0][:, genes]].mean()
    )


def replicate(seed: int, **keywords: object) -> dict[str, dict[str, float]]:
    random, every = np.random.default_rng(seed), np.arange(GENES)
    truth, rows = simulated(random), {}
    for name, scattered, absent in [
        ("complete", 0, None),
        ("10% missing", 0.1, None),
        ("30% missing", 0.3, None),
        ("23% absent", 0, EACH_HAS_77),
        ("30% absent", 0, EACH_HAS_70),
    ]:
        hidden = hidden_values(random, scattered, absent)
        fit = fitted(truth, hidden, **keywords)
        rows[name] = {"error": shared_error(fit, truth)} | covariance_coverage(fit, truth, every)
        if hidden.any():
            rows[name]["values"] = value_coverage(fit, truth, hidden, every)
    alone = np.flatnonzero(hidden.all(1).sum(0) == STUDIES - 1)
    rows["genes in one study"] = covariance_coverage(fit, truth, alone)
    rows["genes in one study"]["values"] = value_coverage(fit, truth, hidden, alone)
    truth = simulated(random, age_share=1 / 3)
    for name, scattered in [("age adjusted", 0), ("age adjusted, 30% missing", 0.3)]:
        hidden = hidden_values(random, scattered)
        fit = fitted(truth, hidden, covariates="age", **keywords)
        rows[name] = {"error": shared_error(fit, truth)} | covariance_coverage(fit, truth, every)
        rows[name]["age in scores"] = age_in_scores(fit, truth)
    rows[name]["values"] = value_coverage(fit, truth, hidden, every)
    fit = fitted(truth, hidden_values(random, 0), **keywords)
    rows["age ignored"] = {
        "error": shared_error(fit, truth),
        "age in scores": age_in_scores(fit, truth),
    }
    truth = simulated(random)
    fit = fitted(truth, hidden_values(random, 0, EACH_HAS_70_EVENLY), **keywords)
    rows["30% absent, evenly"] = {"error": shared_error(fit, truth)}
    return rows


def age_in_scores(fit: xr.DataTree, truth: Truth) -> float:
    """The share of the first study's variance in age that its scores explain."""
    node, age = fit["estimates/study_1"], truth.ages[0] - truth.ages[0].mean()
    scores = np.hstack([node["shared_scores"], node["specific_scores"]])
    return np.sum((scores @ np.linalg.lstsq(scores, age)[0]) ** 2) / np.sum(age**2)


def summary(repeats: int, **keywords: object) -> pd.DataFrame:
    tables = [pd.DataFrame(replicate(seed, **keywords)).T for seed in range(repeats)]
    return sum(tables) / repeats


if __name__ == "__main__":
    print(summary(int(sys.argv[1]) if len(sys.argv) > 1 else 10).round(3).to_string(na_rep=""))
