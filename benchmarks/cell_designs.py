"""Simulated counts of single cells whose programs are known.

`mixtures` has the parameters of Kotliar and others' benchmark for cNMF (eLife, 2019), with donors
added. `tumours` follows Liu and others' benchmark for GBCD. Each gives an AnnData object with the
donor in ``obs["sample"]``, the true usages in ``obsm["truth"]``, and in ``varm["raised"]`` whether
a gene belongs to a program.
"""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse


def mixtures(
    seed: int,
    cells: int = 6000,
    genes: int = 8000,
    types: int = 9,
    donors: int = 12,
    strength: float = 1.0,
    rare: float | None = None,
) -> anndata.AnnData:
    """Cell types, then an activity of some cells, then a faint one that all cells have.

    Only the first third of the donors have the last type. `rare` is the share of the one before.
    """
    random = np.random.default_rng(seed)
    base, outlier = random.gamma(0.34, 1 / 7.68, genes) + 1e-9, random.random(genes) < 0.00286
    base[outlier] = np.median(base) * random.lognormal(6.15, 0.49, outlier.sum())
    fold, order = np.ones((types + 2, genes)), random.permutation(genes)
    for k in range(types + 2):
        if k < types:
            own = order[600:][random.random(genes - 600) < 0.025]
        else:
            own = order[(k - types) * 300 :][:300]
        fold[k, own] = np.exp(np.abs(random.normal(strength, 1, len(own))))
    profiles = fold * base / (fold @ base)[:, None]
    donor = np.sort(random.integers(donors, size=cells))
    kind, usage = _usages(donor, donors, types, rare, random)
    depth = random.lognormal(7.64, 0.78, cells) * random.lognormal(0, 0.2, donors)[donor]
    of_donors, spread = random.lognormal(0, 0.1, (donors, genes)), _spread(22.087, genes, random)
    bands = [
        _counts(depth[i, None] * (usage[i] @ profiles) * of_donors[donor[i]], 0.448, spread, random)
        for i in np.array_split(np.arange(cells), max(1, cells // 1000))
    ]
    obs = {"sample": [f"d{d}" for d in donor], "cell_type": [f"t{k}" for k in kind]}
    return _annotated(sparse.vstack(bands, "csr"), obs, usage, fold > 1.01)


def tumours(seed: int, genes: int = 8000) -> anndata.AnnData:
    """Eight patients with a program each, two subtypes of four, and a graded program.

    ``varm["also_raised"]`` marks, for a patient, the genes of its subtype: all its cells have both.
    """
    random = np.random.default_rng(seed)
    base, donor = random.gamma(0.516, 1 / 2.493, genes) + 1e-9, np.repeat(np.arange(8), 400)
    usage, logs, cells = np.zeros((3200, 11)), np.zeros((11, genes)), np.arange(3200)
    usage[cells, donor] = usage[cells, 8 + donor // 4] = 1
    usage[random.choice(3200, 600, replace=False), 10] = random.uniform(0.4, 2, 600)
    seen = random.permutation(np.flatnonzero(base / base.sum() * 11800 > 0.11))
    for k, own in enumerate(np.split(seen, np.cumsum([500] * 8 + [75, 75, 250]))[:11]):
        logs[k, own] = np.maximum(random.normal(np.log2(3), 0.5, len(own)), np.log2(1.5))
    mean = base * 2 ** (usage @ logs)
    mean *= random.lognormal(8.465, 0.538, (3200, 1)) / mean.sum(axis=1, keepdims=True)
    counts = _counts(mean, 0.194, _spread(25.78, genes, random), random)
    data = _annotated(counts, {"sample": [f"p{d}" for d in donor]}, usage, logs > 0)
    data.varm["also_raised"] = (logs > 0)[[8] * 4 + [9] * 4 + [8, 9, 10]].T
    return data


def multinomial(seed: int, cells: int, genes: int, depth: float = 2000) -> anndata.AnnData:
    """Four donors whose cells differ only in depth."""
    random = np.random.default_rng(seed)
    base = random.gamma(0.34, 1, genes)
    depths = np.ceil(depth * random.lognormal(0, 0.78, cells)).astype(int)
    counts = sparse.csr_matrix(random.multinomial(depths, base / base.sum()).astype("f4"))
    obs = {"sample": [f"d{4 * cell // cells}" for cell in range(cells)]}
    return _annotated(counts, obs, np.zeros((cells, 0)), np.zeros((0, genes), bool))


def _usages(
    donor: np.ndarray, donors: int, types: int, rare: float | None, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    cells, mix = len(donor), random.dirichlet(np.full(types, 5.0), donors)
    mix[donors // 3 :, -1] = 0
    if rare:
        mix[:, -2] = 0
        mix[:, -2] = mix.sum(axis=1) * rare / (1 - rare)
    limits = mix.cumsum(axis=1) / mix.sum(axis=1)[:, None]
    kind = (random.random(cells)[:, None] > limits[donor]).sum(axis=1)
    usage = np.zeros((cells, types + 2))
    is_active = (kind < types // 3) * (random.random(cells) < 0.35)
    usage[:, -2] = is_active * random.uniform(0.1, 0.7, cells)
    level = 0.08 * (1 + np.arange(donors) % 2) * random.lognormal(0, 0.25, donors)
    usage[:, -1] = np.minimum(level[donor] * random.gamma(4, 1 / 4, cells), 0.28)
    usage[np.arange(cells), kind] = 1 - usage.sum(axis=1)
    for doublet in np.flatnonzero(random.random(cells) < 0.04):
        partner = random.choice(np.flatnonzero(donor == donor[doublet]))
        usage[doublet] = (usage[doublet] + usage[partner]) / 2
    return kind, usage


def _spread(freedom: float, genes: int, random: np.random.Generator) -> np.ndarray:
    return np.sqrt(freedom / random.chisquare(freedom, genes))


def _counts(
    mean: np.ndarray, variation: float, spread: np.ndarray, random: np.random.Generator
) -> sparse.csr_matrix:
    squared = ((variation + (mean + 1e-12) ** -0.5) * spread) ** 2
    return sparse.csr_matrix(random.poisson(random.gamma(1 / squared, mean * squared)).astype("f4"))


def _annotated(
    counts: sparse.csr_matrix, obs: dict[str, list[str]], usage: np.ndarray, raised: np.ndarray
) -> anndata.AnnData:
    cells = pd.DataFrame(obs, [f"c{i}" for i in range(len(usage))])
    genes = pd.DataFrame(index=[f"G{j}" for j in range(raised.shape[1])])
    return anndata.AnnData(counts, cells, genes, obsm={"truth": usage}, varm={"raised": raised.T})
