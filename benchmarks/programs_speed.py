"""`programs` beside MOFA2, beside a fit, and with many studies."""

import contextlib
import io
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers
from benchmarks.programs_accuracy import find
from blast_dask.gene_programs.programs import plan_programs
from tests.support.dense_programs import matched


def mofa_loadings(studies: Sequence[Any], factors: int, seed: int = 0) -> Any:
    """Of the standardised studies as groups, with sparse weights and ARD, in MOFA2's fast mode."""
    from mofapy2.run.entry_point import entry_point

    groups = [np.asarray(y, float) for y in studies]
    groups = [(y - y.mean(axis=0)) / np.maximum(y.std(axis=0), 1e-12) for y in groups]
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = entry_point()
        model.set_data_options(use_float32=True)
        model.set_data_matrix([groups], likelihoods=["gaussian"])
        model.set_model_options(factors, spikeslab_weights=True, ard_weights=True, ard_factors=True)
        model.set_train_options(convergence_mode="fast", seed=seed + 1, quiet=True)
        model.build()
        model.run()
    return model.model.nodes["W"].getExpectation()[0]


def mofa_accuracy(bench: Bench) -> Iterator[Result]:
    """MOFA2 is told the true count on simulations, and given ours on real data."""
    for design in ("subsets", "dense-subsets"):
        found = defaultdict(list)
        for seed in range(4 * bench.repeats):
            studies, truth = bd.simulate(design, seed=seed)
            arrays = [node["expression"].to_numpy() for node in studies.children.values()]
            true = truth["loadings"].to_numpy() / np.vstack(arrays).std(axis=0)[:, None]
            ours, theirs = find(arrays)["loadings"].to_numpy(), mofa_loadings(arrays, 14, seed)
            for name, loadings in (("ours", ours), ("theirs", theirs)):
                found[name] += np.abs(matched(true, loadings)[2]).tolist()
        ours_r, theirs_r = np.median(found["ours"]), np.median(found["theirs"])
        detail = f"{ours_r:.4f} / {theirs_r:.4f}"
        yield Result(f"{design}: median r, ours / MOFA2's", ours_r / theirs_r, 1, detail, True)
    # MOFA2 is slow on CellBench, whose counts also vary less.
    for name, studies, seeds in (
        ("ovarian", real_data.ovarian(), 4 * bench.repeats),
        ("CellBench", real_data.cellbench(), bench.repeats),
    ):
        counts = np.sum([_recurring(list(studies.values()), s) for s in range(seeds)], 0)
        detail = f"{counts[0]} and {counts[1]} of {counts[2]}"
        yield Result(f"{name}: recur, ours less MOFA2's", counts[0] - counts[1], 0, detail, True)


def _recurring(studies: list[Any], seed: int) -> tuple[int, int, int]:
    """How many of ours, and of MOFA2's, both halves of the samples give; and of how many."""
    random = np.random.default_rng(seed)
    marks = [random.permutation(len(y)) % 2 for y in studies]
    halves = [[y[mark == half] for y, mark in zip(studies, marks, strict=True)] for half in (0, 1)]
    ours = [find(half)["loadings"].to_numpy() for half in halves]
    theirs = [mofa_loadings(h, each.shape[1], seed) for h, each in zip(halves, ours, strict=True)]
    # MOFA2 may switch a factor off altogether.
    theirs = [each[:, each.std(axis=0) > 0] for each in theirs]
    ours_count, theirs_count = (int(np.sum(np.abs(matched(*p)[2]) > 0.7)) for p in (ours, theirs))
    return ours_count, theirs_count, min(each.shape[1] for each in ours)


def mofa_speed(bench: Bench) -> Iterator[Result]:
    tall = bd.simulate("subsets", studies=4, samples=10_000).studies.children.values()
    for name, studies, target in (
        ("CellBench", list(real_data.cellbench().values()), 5),
        ("4 x 10,000", [node["expression"].to_numpy() for node in tall], 20),
    ):
        rival = partial(mofa_loadings, studies, find(studies).sizes["program"])
        seconds = bench.medians(programs=partial(find, studies))
        seconds |= Bench(bench.folder, 1).medians(mofa=rival)
        yield ratio(name, seconds, "mofa", "programs", target, at_least=True)


def programs_large(bench: Bench) -> Iterator[Result]:
    """4 GB on two workers of 1 GB."""
    for name, shape in (
        ("wide", {"samples": 1000, "genes": 200_000}),
        ("tall", {"studies": 4, "samples": 125_000, "genes": 2000}),
    ):
        with bench.data(**shape) as studies, workers(2, "1GB") as client:
            with PeakMemory.of_workers(client) as peak:
                seconds = bench.medians(
                    programs=partial(bd.programs, studies, bench.output),
                    correlated=partial(_as_if_correlated, studies, bench.output),
                    fit=partial(bench.fit, studies, draws=0),
                )
            planned = plan_programs(studies, bench.output).worker_memory
        yield ratio(f"4 GB, {name}", seconds, "programs", "fit", 3)
        yield ratio(f"4 GB, {name}", seconds, "correlated", "fit", 3)
        detail = f"{peak.bytes / 1e6:.0f} MB / {planned / 1e6:.0f} MB"
        yield Result(f"4 GB, {name}: peak worker memory / planned", peak.bytes / planned, 1, detail)


def _as_if_correlated(studies: Path, output: Path) -> None:
    """With the correction of the loadings that real data need, and simulated scores do not."""
    with patch("blast_dask.gene_programs.pooled_factors.loadings.are_entangled", return_value=True):
        bd.programs(studies, output)


def programs_many(bench: Bench) -> Iterator[Result]:
    runs = {}
    for count in (100, 1000):
        path = bench.folder / str(count)
        bd.simulate("subsets", path, studies=count, samples=200, specific_ranks=0)
        runs[f"{count:,} studies"] = partial(bd.programs, path, bench.output)
    yield ratio("programs", bench.medians(**runs), "1,000 studies", "100 studies", 12)
