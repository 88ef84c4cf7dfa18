"""Scores with metadata, as `score` returns them, and tables of made-up patients."""

import numpy as np
import pandas as pd
import xarray as xr


def as_scores(table, **attrs):
    """The columns p0, p1, ... are the scores, and the others are metadata."""
    scores = table.filter(regex=r"^p\d+$")
    coords = {name: ("obs", table[name].to_numpy()) for name in table.columns.drop(scores.columns)}
    coords |= {"obs": table.index.astype(str).to_numpy(), "program": np.arange(scores.shape[1])}
    return xr.Dataset({"scores": (("obs", "program"), scores.to_numpy())}, coords, attrs)


def as_table(programs):
    """The inverse, for the tree of programs."""
    parts = []
    for name, node in programs["studies"].children.items():
        metadata = {c: node[c].to_numpy() for c in node.coords if node[c].dims == ("obs",)}
        parts.append(node["scores"].to_pandas().add_prefix("p").assign(study=name, **metadata))
    return pd.concat(parts, ignore_index=True).drop(columns="obs").replace("", np.nan)


def patients(sizes=(60, 90, 40, 120), seed=0):
    """Program 0 raises the hazard, more in some studies than in others. Times have many ties."""
    random, count = np.random.default_rng(seed), sum(sizes)
    study = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame(random.normal(size=(count, 3)), columns=["p0", "p1", "p2"])
    table["age"] = np.rint(60 + 4 * table["p0"] * study + 8 * random.normal(size=count))
    table["grade"] = random.choice(["I", "II", "III"], count)
    risk = (
        (0.3 + 0.3 * study) * table["p0"]
        + 0.02 * table["age"]
        + (table["grade"] == "III")
        - study / 2
    )
    death, leaving = random.exponential(30 * np.exp(-risk)), random.uniform(0, 30, count)
    table = table.assign(months=np.rint(np.minimum(death, leaving)), event=1.0 * (death < leaving))
    table.loc[::17, "months"] = np.nan
    return table.assign(study=[f"s{number}" for number in study])


def donors_cells(donors=8, seed=0):
    """Usages of cells of two types. Illness raises program 0, in the type T alone."""
    random = np.random.default_rng(seed)
    donor = np.repeat(np.arange(donors), random.integers(20, 120, donors))
    kind, ill = random.choice(["B", "T"], len(donor)), donor % 2 == 1
    levels = np.exp(random.normal(0, 0.15, (donors, 3)))[donor] * random.gamma(
        4, size=(len(donor), 3)
    )
    levels[:, 0] *= np.where(ill & (kind == "T"), 4, 1)
    table = pd.DataFrame(levels / levels.sum(axis=1, keepdims=True), columns=["p0", "p1", "p2"])
    names = [f"d{number}" for number in donor]
    return table.assign(study=names, donor=names, kind=kind, state=np.where(ill, "ill", "healthy"))
