"""The plan and graphs of a 400 GB fit, built from the real code but never run."""

import os
import pickle
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.choice import PAPER_RULE
from benchmarks.harness import Bench, PeakMemory, Result, workers
from blast_dask.blast.fitting.fit import checked_run
from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.posterior.complete import CompleteModel
from blast_dask.blast.posterior.draws import write_draws
from blast_dask.blast.posterior.estimates import write_estimates
from blast_dask.blast.posterior.statistics import write_statistics
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.state import Scored, Scores, State
from blast_dask.blast.solvers.wide.driver import WideCompressor, WideSolution
from blast_dask.engine.graphs.execution import Executor, build_graph, packed
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.store.fits import FIT_SCHEMA
from blast_dask.store.formats import FIT, STUDIES
from blast_dask.store.layout import study_chunks
from blast_dask.store.location import Location
from blast_dask.store.studies import StudiesWriter
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.labels import numbered

COUNT, SAMPLES, GENES, SHARED, SPECIFIC = 20, 5000, 1_000_000, 10, 5
# What the randomized solver's bases settle at for these ranks.
WIDTH = 40 + 4 * SHARED + 2 * SPECIFIC


class _Built(Exception):
    pass


class _Recorder(Executor):
    """Builds each graph, measures it, and stops there."""

    def __init__(self) -> None:
        super().__init__(progress=False)
        self.results: list[Result] = []

    def map(self, label: str, *arguments: Any, **keywords: Any) -> list[Any]:
        if label == "Sketch keys":
            return [list(range(COUNT))]
        started = time.perf_counter()
        graph = build_graph(label, *arguments, **keywords)
        inside, outside = packed(graph.inputs)
        size, sent = len(pickle.dumps([graph.others, inside])), len(pickle.dumps(outside))
        detail = (
            f"{len(graph.jobs) + len(graph.others):,} tasks, "
            f"{time.perf_counter() - started:.2f} s to build; {sent / 1e6:.1f} MB scattered"
        )
        self.results.append(Result(f"400 GB: graph of {label}, MB", size / 1e6, 10, detail))
        self.jobs = len(graph.jobs)
        raise _Built


def projected(bench: Bench) -> Iterator[Result]:
    studies_path, recorder = _empty_studies(bench.folder / "studies"), _Recorder()
    with PeakMemory([os.getpid()]) as driver:
        with workers(1, "4GB"), patch("blast_dask.engine.runs.run.check_disk"):
            run, settings = checked_run(studies_path, bench.output, FitSettings(**PAPER_RULE))
            approach, plan = run.plan()
        studies, target = run.studies, run.target
        print(plan)
        assert target is not None
        with Transaction(target, FIT, overwrite=False) as transaction:
            output = Output(FIT_SCHEMA, transaction, recorder)
            with open_sweeper(studies, approach.layout, recorder, output.checkpoints) as sweeper:
                compressor = WideCompressor(sweeper, settings)
                scores = Scores(_blocks(SHARED), _blocks(SPECIFIC))
                solution = WideSolution(scores, _blocks(SHARED))
                with suppress(_Built):
                    compressor.compress(
                        State("float32", [30] * COUNT, _blocks(WIDTH), solution), "Sweep", False
                    )
                sweep_jobs = recorder.jobs
                model = CompleteModel(studies.names, settings, scores.design(settings))
                with suppress(_Built):
                    write_statistics(compressor, Scored(solution, scores, "float32"), model, output)
            prior, paths = Prior(1, 1, 1, [1] * COUNT, 1), model.statistics_paths()
            no_genes = {path: np.zeros((0, *output.arrays[path].shape[1:])) for path in paths}
            with suppress(_Built):
                write_estimates(model, prior, model.totals(no_genes, 0, 0), output)
            output.put("statistics/gene_index", np.arange(GENES))
            with suppress(_Built):
                write_draws(model, prior, output.arrays, None, output)
    yield from recorder.results
    partial = 4 * COUNT * SAMPLES * (WIDTH + 2 * SHARED) + 4 * (COUNT * WIDTH) ** 2
    yield Result(
        "400 GB: moved between workers in a sweep, GB", sweep_jobs * partial / 1e9, None, "at most"
    )
    yield Result("400 GB: driver memory while building, GB", driver.bytes / 1e9, None, "")


def _blocks(columns: int) -> list[Any]:
    return list(np.random.default_rng(0).standard_normal((COUNT, SAMPLES, columns)))


def _empty_studies(path: Path) -> Path:
    with Transaction(Location.of(path), STUDIES, overwrite=False) as transaction:
        writer = StudiesWriter(transaction, numbered(GENES))
        for study, chunks in enumerate(study_chunks([SAMPLES] * COUNT, GENES, 4)):
            writer.add_study(f"study_{study}", numbered(SAMPLES), {}, dtype="f4", chunks=chunks)
        writer.publish({})
    return path
