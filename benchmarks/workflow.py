"""The choices of `analyze`, each against its alternative, by the likelihood of held-out samples."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import blast_dask as bd
from benchmarks import real_data
from benchmarks.harness import Bench, Result
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.workflow.fit_choice import choose_fit, unscaled_prior


def recipe_choices(bench: Bench) -> Iterator[Result]:
    """The gain over each alternative, in log-likelihood for each value of the common genes."""
    for name in ("ovarian", "cellbench", "bladder"):
        gains = defaultdict(list)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BlastWarning)
            studies = real_data.as_analyze_would(name)
            for seed in range(bench.repeats):
                scores = dict(_scores(*bd.split(studies, seed=seed)))
                for alternative in list(scores)[1:]:
                    gains[alternative].append(scores["recommended"] - scores[alternative])
        for alternative, values in gains.items():
            detail = " ".join(f"{value:.3f}" for value in values)
            yield Result(f"{name}: gain over {alternative}", np.mean(values), None, detail)


def _scores(train: xr.DataTree, test: xr.DataTree) -> Iterator[tuple[str, float]]:
    tables = {name: node["expression"].to_pandas() for name, node in train.children.items()}
    common = np.all([table.notna().any() for table in tables.values()], axis=0)
    held = {
        name: node["expression"].to_pandas().loc[:, common] for name, node in test.children.items()
    }

    def score(studies: Any, **keywords: Any) -> float:
        fit = bd.fit(studies, **{"noise": "per-study", "draws": 0} | keywords)
        total = sum(float(bd.log_likelihood(fit, y, name).sum()) for name, y in held.items())
        return total / sum(y.count().sum() for y in held.values())

    choice = choose_fit(train, ProgramSettings(), progress=False)
    scaling = {"scale": choice.scale, "prior_variance": choice.prior_variance}
    chosen = scaling | {"shared_rank": choice.shared_rank, "specific_ranks": choice.specific_ranks}
    other = {"prior_variance": unscaled_prior(train)} if choice.scale else {"scale": True}
    yield "recommended", score(train, **chosen)
    yield "JIC's ranks", score(train, **scaling)
    yield "pooled noise", score(train, **chosen, noise="pooled")
    yield "the other scaling", score(train, **other, **bd.select_ranks(train, **other))
    yield "whitening", score(train, **chosen, whiten=True)
    if not common.all():
        filled = {name: y.loc[:, common].fillna(y.mean()) for name, y in tables.items()}
        yield "common genes, filled", score(filled, **chosen)
