"""Whether the verdicts of `programs` and `replicate` hold: on noise, small studies and halves."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, Result, ratio
from benchmarks.programs_accuracy import find, share
from tests.support.dense_programs import matched

# The method's constants were chosen on lower seeds.
FIRST_SEED = 100


def seeds(count: int) -> Iterator[np.random.Generator]:
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + count))


def from_counts(tables: dict[str, pd.DataFrame]) -> dict[str, xr.DataTree]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BlastWarning)
        return dict(bd.prepare(tables, None, counts=True, genes_in="columns").children)


def kang_donors(chosen: Any = slice(None)) -> dict[str, xr.DataTree]:
    counts, cells = real_data.kang_control()
    return from_counts({str(name): y for name, y in counts[chosen].groupby(cells["donor"])})


def gaussian_noise(samples: int, random: np.random.Generator) -> pd.DataFrame:
    genes = real_data.kang_control()[0].columns
    return pd.DataFrame(random.standard_normal((samples, len(genes)), np.float32), columns=genes)


def multinomial_noise(samples: int, random: np.random.Generator) -> xr.DataTree:
    """Cells with real depths, and all with the mean profile."""
    counts = real_data.kang_control()[0]
    depths, profile = counts.sum(axis=1).to_numpy(int), counts.sum().to_numpy(float)
    drawn = random.multinomial(random.choice(depths, samples), profile / profile.sum())
    return from_counts({"noise": pd.DataFrame(drawn, columns=counts.columns)})["noise"]


def verdicts_noise(bench: Bench) -> Iterator[Result]:
    donors, (counts, cells) = kang_donors(), real_data.kang_control()
    found = find(donors)
    for noise in (gaussian_noise, multinomial_noise):
        pooled = defaultdict(list)
        for random, samples in itertools.product(seeds(bench.repeats), (100, 3000, 20_000)):
            study = noise(samples, random)
            pooled["new study"] += is_active(bd.replicate(found, study))
            pooled["ninth donor"] += is_active(find(donors | {"noise": study}).sel(study="noise"))
        for role, marks in pooled.items():
            yield share(f"{noise.__name__}, {role}: active", marks, 2)
    again = []
    for random in seeds(bench.repeats):
        held = random.random(len(counts)) < 1 / 3
        trained = find(kang_donors(~held))
        for donor, study in kang_donors(held).items():
            has = is_active(trained.sel(study=donor))
            again += itertools.compress(is_active(bd.replicate(trained, study)), has)
    yield share("held-out cells: their donor's programs", again, 90, at_least=True)
    sorted_cells = from_counts({"T": counts[cells["cell_type"].str.contains("T cells")]})["T"]
    yield share("sorted T cells: active", is_active(bd.replicate(found, sorted_cells)), None)


def is_active(result: Any) -> list[bool]:
    return list(result["status"].to_numpy() == "active")


@cache
def _tumours() -> np.ndarray:
    """Return the 2,000 most variable complete genes of the largest ovarian study, standardised."""
    table = real_data.six_ovarian()["GSE51088/expression"].to_pandas().dropna(axis=1)
    table = table[table.var().nlargest(2000).index]
    return ((table - table.mean()) / table.std()).to_numpy()


def planted_statuses(samples: int, random: np.random.Generator) -> tuple[list[str], list[str]]:
    """Return the statuses where a program was planted, and where it was not.

    Both studies have two of the four, and each has one more. A program that is found counts if
    half of its 20 leading genes are those of a planted one.
    """
    has = np.array([[1, 1, 1, 0], [1, 1, 0, 1]], bool)
    loadings = random.uniform(0.5, 1, (2000, 4)) * (random.random((2000, 4)) < 0.06)
    real = random.permutation(_tumours())[: 2 * samples].reshape(2, samples, -1)
    found = find(list(real + random.normal(size=(2, samples, 4)) * has[:, None] @ loadings.T))
    leading = np.argsort(-np.abs(found["loadings"].to_numpy()), axis=0)[:20]
    hits = (loadings > 0)[leading].sum(axis=0)
    counts = hits.max(axis=1) >= 10
    status, has = found["status"].to_numpy()[:, counts], has[:, hits[counts].argmax(axis=1)]
    return list(status[has]), list(status[~has])


def one_lineage_statuses(samples: int, random: np.random.Generator) -> np.ndarray:
    """Return the statuses of the contrast of A549 cells, in two studies with them and one not."""
    tables = {name: y for name, y in real_data.cellbench().items() if "5cl" in name}
    lines = pd.concat(real_data.cell_lines(name)[y.index] for name, y in tables.items())
    own, others = (
        random.permutation(np.flatnonzero((lines == "A549") == a)) for a in (True, False)
    )
    rows = others[: 3 * samples].reshape(3, samples)
    rows[0, :10], rows[1, :5] = own[:10], own[10:15]
    found = find(list(pd.concat(tables).to_numpy()[rows]))
    scores = np.vstack([node["scores"] for node in found["studies"].children.values()])
    return found["status"].to_numpy()[:, matched(np.isin(rows, own).reshape(-1, 1), scores)[1][0]]


def verdicts_small(bench: Bench) -> Iterator[Result]:
    for samples in (20, 30, 40):
        # With fewer samples a program of one study is seldom found, so that needs more tries.
        count = bench.repeats * {20: 64, 30: 24, 40: 12}[samples]
        tries = [planted_statuses(samples, random) for random in seeds(count)]
        present, absent = (list(np.hstack(each) == "active") for each in zip(*tries, strict=True))
        yield share(f"{samples} samples: absences called active", absent, 10)
        yield share(f"{samples} samples: presences called active", present, 90, at_least=True)
    marks = np.array([one_lineage_statuses(25, r) == "active" for r in seeds(8 * bench.repeats)])
    yield share("25 cells without a line: its contrast active", list(marks[:, 2]), None)
    yield share("25 cells with it: active", list(marks[:, :2].flat), 90, at_least=True)
    studies, absent = real_data.ovarian(), []
    for random, left_out in itertools.product(seeds(bench.repeats), studies):
        found = find({name: y for name, y in studies.items() if name != left_out})
        has = is_active(bd.replicate(found, studies[left_out]))
        for samples in (2, 3, 5):
            few = studies[left_out].sample(samples, random_state=random)
            absent += list(bd.replicate(found, few)["status"].to_numpy()[has] == "absent")
    yield share("2 to 5 samples: presences called absent", absent, 2.5)


def verdicts_recurrence(bench: Bench) -> Iterator[Result]:
    """Every way to part the six ovarian studies into two groups of three."""
    tables = {
        n: node["expression"].to_pandas() for n, node in real_data.six_ovarian().children.items()
    }
    common = (
        pd.concat(tables.values())
        .notna()
        .groupby(np.repeat(range(6), [len(t) for t in tables.values()]))
        .any()
        .all()
    )
    groups = {
        names: find(
            {n: tables[n].loc[:, common] for n in names},
            missing="keep",
            recurrence=True,
            seed=FIRST_SEED,
        )
        for names in itertools.combinations(tables, 3)
    }
    again = defaultdict(list)
    for names, found in groups.items():
        other = groups[tuple(name for name in tables if name not in names)]
        own, _, correlations = matched(
            *(np.nan_to_num(each["loadings"]) for each in (found, other))
        )
        comes_again = np.isin(found["program"], own[np.abs(correlations) > 0.5])
        for recurs, mark in zip(found["recurrence"].to_numpy() > 0.6, comes_again, strict=True):
            again[bool(recurs)].append(mark)
    yield share("recurrence over 0.6: in the other group", again[True], None)
    yield share("the rest: in the other group", again[False], None)
    yield Result("their ratio", np.mean(again[True]) / np.mean(again[False]), 3, "", at_least=True)
    yield _time_of("ovarian", real_data.six_ovarian(), bench)
    yield _time_of("Kang", kang_donors(), bench)
    for name, shape in (("wide", (1000, 20_000)), ("tall", (25_000, 2000))):
        with bench.data(studies=4, samples=shape[0], genes=shape[1]) as studies:
            yield _time_of(name, studies, bench)


def _time_of(name: str, studies: Any, bench: Bench) -> Result:
    runs = {"plain": partial(find, studies), "recurrence": partial(find, studies, recurrence=True)}
    return ratio(name, bench.medians(**runs), "recurrence", "plain", 2.5)
