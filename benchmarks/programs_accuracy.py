"""Whether `programs` is right: on simulations, on real data, and on real data made null."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, Result
from tests.support.dense_programs import matched

SHAPES = {"wide": {}, "tall": {"samples": 2000, "genes": 1000}}
FOUR_HALLMARKS = (
    *("E2F_TARGETS", "ALLOGRAFT_REJECTION"),
    *("EPITHELIAL_MESENCHYMAL_TRANSITION", "TNFA_SIGNALING_VIA_NFKB"),
)


def find(studies: Any, **keywords: Any) -> xr.DataTree:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BlastWarning)
        return bd.programs(studies, **{"recurrence": False} | keywords)


def programs_simulated(bench: Bench) -> Iterator[Result]:
    for design in ("subsets", "dense-subsets"):
        for shape, sizes in SHAPES.items():
            pooled = defaultdict(list)
            for seed in range(4 * bench.repeats):
                studies, truth = bd.simulate(design, **sizes, seed=seed)
                for name, values in _against(truth.compute(), find(studies.compute())).items():
                    pooled[name] += np.ravel(values).tolist()
            name = f"{design}, {shape}"
            yield share(f"{name}: true count", pooled["count"], 100, at_least=True)
            yield share(f"{name}: memberships", pooled["right"], 97, at_least=True)
            yield Result(f"{name}: median r", np.median(pooled["correlation"]), None, "")
            if design == "subsets":
                yield share(f"{name}: wrong signs", pooled["wrong"], 2)
                yield share(f"{name}: coverage", pooled["covered"], 90, at_least=True)
                yield share(f"{name}: coverage", pooled["covered"], 98)
                yield share(f"{name}: coverage if present", pooled["covered if present"], None)
    for correlation in (0.6, 0.8, 0.9):
        tries = [_in_pairs(correlation, seed) for seed in range(2 * bench.repeats)]
        counts, wrong, of_partner = (np.hstack(each) for each in zip(*tries, strict=True))
        name = f"pairs at {correlation}"
        yield Result(f"{name}: programs found, of 6", np.median(counts), None, "")
        yield share(f"{name}: wrong signs", list(wrong), None)
        yield share(f"{name}: wrong, and the partner's", list(wrong & of_partner), None)


def _in_pairs(correlation: float, seed: int) -> tuple[int, Any, Any]:
    """Six programs, whose scores are correlated two by two in all studies, unlike the model's.

    Gives the count, and for each sure gene whether its sign is wrong and the partner has it.
    """
    random = np.random.default_rng(seed)
    loadings = np.abs(random.normal(0, 0.6, (3000, 6))) * (random.random((3000, 6)) < 0.1)
    root = np.linalg.cholesky(np.kron(np.eye(3), [[1, correlation], [correlation, 1]]))
    signal = random.normal(size=(3, 50, 6)) @ root.T @ loadings.T
    found = find(list(signal + random.normal(size=signal.shape)), scale=False)
    true, own, correlations = matched(loadings, found["loadings"].to_numpy())
    wrong = np.sign(found["loadings"].values[:, own] * correlations) != np.sign(loadings[:, true])
    is_sure = found["lfsr"].to_numpy()[:, own] < 0.05
    return found.sizes["program"], wrong[is_sure], loadings[:, true ^ 1][is_sure] > 0


def _against(truth: xr.DataTree, found: xr.DataTree) -> dict[str, Any]:
    loadings, variances = truth["loadings"].to_numpy(), truth["score_variance"].to_numpy()
    totals = variances @ loadings.T**2 + truth["study_1/noise_variance"].to_numpy()
    scaled = loadings / np.sqrt(totals.mean(axis=0))[:, None]
    true, own, correlations = matched(scaled, found["loadings"].to_numpy())
    count = found.sizes["program"]
    found, present = found.to_dataset().isel(program=own), variances[:, true] > 0
    activity = (variances * (totals**-1 @ loadings**2) / len(loadings))[:, true]
    covered = ((found["activity_lower"] <= activity) & (activity <= found["activity_upper"])).values
    # A gene whose true loading is 0 has no right sign.
    wrong = np.sign(found["loadings"].to_numpy() * correlations) != np.sign(loadings[:, true])
    return {
        "count": count == truth.sizes["program"],
        "right": found["status"].to_numpy() == np.where(present, "active", "absent"),
        "correlation": np.abs(correlations),
        "wrong": wrong[found["lfsr"].to_numpy() < 0.05],
        "covered": covered,
        "covered if present": covered[present],
    }


def programs_null(bench: Bench) -> Iterator[Result]:
    """What must not be found."""
    pooled = defaultdict(list)
    for seed in range(bench.repeats):
        random = np.random.default_rng(seed)
        for studies in (real_data.ovarian(), real_data.cellbench()):
            for table in studies.values():
                for parts in (2, 3):
                    hands = random.permutation(len(table)) % parts
                    status = find([table[hands == hand] for hand in range(parts)])["status"]
                    pooled["absent"] += (status == "absent").any("study").values.tolist()
            status = find({name: _shuffled(y, random) for name, y in studies.items()})["status"]
            pooled["several"] += ((status == "active").sum("study") > 1).values.tolist()
            for left_out, table in studies.items():
                found = find({name: y for name, y in studies.items() if name != left_out})
                common = (found["status"] == "active").all("study").to_numpy()
                again = bd.replicate(found, table)["status"].to_numpy()
                pooled["again"] += (again[common] == "active").tolist()
                again = bd.replicate(found, _shuffled(table, random))["status"]
                pooled["shuffled"] += (again == "active").values.tolist()
    yield share("dealt at random: absent anywhere", pooled["absent"], 2)
    yield share("shuffled genes: active in several", pooled["several"], 5)
    yield share("shuffled genes: replicated", pooled["shuffled"], 5)
    yield share("study left out: has what all others have", pooled["again"], None)
    yield from _false_meanings(20 * bench.repeats)


def _false_meanings(tries: int) -> Iterator[Result]:
    found, random = find(real_data.ovarian()), np.random.default_rng(0)
    cells, hits = find(real_data.cellbench()), defaultdict(list)
    for _ in range(tries):
        labels = random.permutation(found["gene"].to_numpy())
        tree = xr.DataTree.from_dict(
            {"/": found.to_dataset().assign_coords(gene=labels), "studies": None}
        )
        hits["genes"].append(bd.enrich(tree, real_data.HALLMARKS)["q_value"].min() < 0.05)
        for node in found["studies"].children.values():
            node.coords["number"] = "obs", random.normal(size=node.sizes["obs"])
            node.coords["group"] = "obs", random.choice(["a", "b"], node.sizes["obs"], p=[0.7, 0.3])
        hits["traits"].append(bd.associate(found, ["number", "group"])["q_value"].min() < 0.05)
        for name, node in cells["studies"].children.items():
            lines = real_data.cell_lines(name)[node["obs"].to_numpy()]
            node.coords["line"] = "obs", random.permutation(lines.to_numpy())
        tests = bd.associate(cells, "line", baseline={"line": "H1975"})
        hits["lines"].append(tests["q_value"].min() < 0.05)
    yield share("ovarian, shuffled genes: any q < 0.05", hits["genes"], 10)
    yield share("ovarian, random traits: any q < 0.05", hits["traits"], 10)
    yield share("CellBench, shuffled lines: any q < 0.05", hits["lines"], 10)


def programs_real(bench: Bench) -> Iterator[Result]:
    """What must be found."""
    for name, studies in (("ovarian", real_data.ovarian()), ("CellBench", real_data.cellbench())):
        tries = [_planted(studies, seed) for seed in range(2 * bench.repeats)]
        right, wrong = (
            [mark for each in marks for mark in each] for marks in zip(*tries, strict=True)
        )
        yield share(f"{name}: planted, in the right studies", right, 90, at_least=True)
        yield share(f"{name}: planted, wrong signs", wrong, 2)
    for genes in (1000, 2000, 3000, 5000, None):
        found = find(real_data.cellbench(genes))
        lines = [_is_of_five_line_studies(found, line) for line in ("A549", "H838")]
        target = 2 if genes else None
        yield Result(f"CellBench, {genes or 'all'} genes: lines", sum(lines), target, "of 2", True)
    found = find(real_data.ovarian())
    table = bd.enrich(found, real_data.HALLMARKS)
    table = table[~(found["status"] == "absent").any("study").to_numpy()[table["program"]]]
    for hallmark in FOUR_HALLMARKS:
        best = table[table["gene_set"] == f"HALLMARK_{hallmark}"].iloc[0]
        detail = f"program {best['program']}, q = {best['q_value']:.0e}"
        yield Result(
            f"ovarian: -log p of {hallmark[:20]}", -np.log10(best["p_value"]), 10, detail, True
        )
        if hallmark in FOUR_HALLMARKS[:2]:
            active = (found["status"][:, best["program"]] == "active").sum().item()
            yield Result("ovarian: studies in which it is active", active, 3, "", at_least=True)


def _planted(studies: dict[str, pd.DataFrame], seed: int) -> tuple[list[bool], list[bool]]:
    """Three programs of 80 genes, in one study, in two and in all, each some 2% of the variance.

    Gives whether each is found in the right studies, and whether each sure gene has a wrong sign.
    """
    random, (count, genes) = (
        np.random.default_rng(seed),
        (len(studies), next(iter(studies.values())).shape[1]),
    )
    members = np.array([random.permutation(count) < size for size in (1, 2, count)]).T
    chosen = np.array([random.permutation(genes) < 80 for _ in range(3)]).T
    loadings = chosen * random.choice([-1, 1], chosen.shape) * (0.03 * genes / 80) ** 0.5
    found = find(
        {
            name: y + (random.normal(size=(len(y), 3)) * has) @ loadings.T * y.std().to_numpy()
            for (name, y), has in zip(studies.items(), members, strict=True)
        }
    )
    _, own, correlations = matched(loadings, found["loadings"].to_numpy())
    is_right = (found["status"].to_numpy()[:, own] == "active") == members
    wrong = np.sign(found["loadings"].to_numpy()[:, own] * correlations) != np.sign(loadings)
    is_sure = found["lfsr"].to_numpy()[:, own] < 0.05
    return list(is_right.all(axis=0) & (np.abs(correlations) > 0.7)), list(wrong[is_sure])


def _is_of_five_line_studies(found: xr.DataTree, line: str) -> bool:
    nodes = found["studies"].children
    scores = np.vstack([node["scores"] for node in nodes.values()])
    is_line = np.concatenate(
        [real_data.cell_lines(s)[n["obs"].values] == line for s, n in nodes.items()]
    )
    _, (program,), _ = matched(is_line[:, None], scores)
    return list(found["status"][:, program] == "active") == ["5cl" in name for name in nodes]


def _shuffled(table: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    return table.set_axis(random.permutation(table.columns), axis=1)


def share(name: str, marks: list[Any], target: float | None, at_least: bool = False) -> Result:
    detail = f"{int(sum(marks)):,} of {len(marks):,}"
    return Result(f"{name}, %", 100 * np.mean(marks), target, detail, at_least)
