"""`select_ranks`: ranks by the likelihood of held-out samples."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.blast.fitting.choice import AT_LIMIT, Chooser, is_at_limit
from blast_dask.blast.fitting.fit import checked_run
from blast_dask.blast.mathematics.rank_search import FEWEST_SAMPLES, Search
from blast_dask.blast.mathematics.rank_trials import Candidate
from blast_dask.blast.settings import FitSettings
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import begin
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.engine.sweeps.watching import ChangedDataError
from blast_dask.errors import BlastError, warn
from blast_dask.store.location import StorageOptions
from blast_dask.studies.covariates import ColumnNames


class RankSelection(Mapping[str, Any]):
    """The chosen ``shared_rank`` and ``specific_ranks``, as keywords for `fit`.

    Attributes
    ----------
    candidates : pandas.DataFrame
        The ranks that were compared, best first: ``shared_rank``, ``specific_ranks`` in the
        order of the studies, ``log_likelihood`` for each held-out sample on average, and ``jic``,
        which marks the choice of the paper's rule. Large data are scored on a sample of their
        genes, and many studies on a group of them, whose specific ranks alone are listed.
    """

    def __init__(self, settings: FitSettings, candidates: pd.DataFrame) -> None:
        self._settings, self.candidates = settings, candidates

    def __getitem__(self, key: str) -> Any:
        return {name: getattr(self._settings, name) for name in self}[key]

    def __iter__(self) -> Iterator[str]:
        return iter(("shared_rank", "specific_ranks"))

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        table = self.candidates
        shown = table[(table.index < 5) | table["jic"]]
        return (
            f"shared_rank={self['shared_rank']}, specific_ranks={self['specific_ranks']}\n"
            f"The best of {len(table)} candidates by held-out log-likelihood per sample:\n"
            + shown.to_string(float_format="{:.2f}".format)
        )


def select_ranks(
    studies: Any,
    *,
    max_rank: int | None = None,
    weights: str = "equal",
    center: bool = True,
    scale: bool | None = None,
    covariates: ColumnNames = None,
    missing: str = "error",
    seed: int = 0,
    solver: str = "auto",
    prior_dof: float = 1.0,
    prior_variance: float | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> RankSelection:
    """Choose the ranks under which held-out samples are most likely.

    `fit` makes this search itself unless the data follow the paper's model. This function always
    makes it, and shows the candidates.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        As for `fit`.
    max_rank : int, optional
        The most factors of one study, shared and specific together. By default 60, of which 50
        may be shared.
    covariates, missing
        As for `fit`. Ranks are chosen on the data that scores come from: the genes that all
        studies have, with gaps filled and covariates taken out.
    seed : int
        Fixes the held-out samples.
    weights, center, scale, solver, prior_dof, prior_variance, storage_options, progress
        As for `fit`.

    Returns
    -------
    Mapping
        ``shared_rank`` and ``specific_ranks``. Its attribute ``candidates`` is a DataFrame of the
        ranks that were compared, with their log-likelihoods.

    Warns
    -----
    BlastWarning
        If the best ranks are at the limit of the search.

    Examples
    --------
    >>> fit(studies, **select_ranks(studies))
    """
    settings = FitSettings(
        max_rank=max_rank,
        weights=weights,
        center=center,
        scale=scale,
        seed=seed,
        solver=solver,
        prior_dof=prior_dof,
        prior_variance=prior_variance,
    )
    run, settings = checked_run(
        studies,
        None,
        replace(settings, draws=0),
        False,
        storage_options,
        covariates=covariates,
        missing=missing,
    )
    executor, files = Executor(progress), InputFiles(run.studies)
    layout = begin(run, executor, files).layout
    with (
        single_threaded_blas(),
        open_sweeper(run.studies, layout, executor, Checkpoints()) as sweeper,
    ):
        chooser = Chooser(sweeper, settings)
        if not chooser.can_hold_out:
            raise BlastError(
                f"select_ranks needs a study with {FEWEST_SAMPLES} samples, to hold one out. "
                "Give the ranks yourself."
            )
        settings = chooser.choose_model().settings
        search = chooser.search(settings)
        kernel = partial(_with_jic, settings.per_study)
        ((scores, jic),) = executor.each("Choosing ranks", kernel, [search])
        settings = chooser.with_ranks(settings, next(iter(scores)))
    if files.were_touched():
        raise ChangedDataError
    if is_at_limit(settings):
        warn(AT_LIMIT)
    units = search.rule.genes * np.log(search.unit)
    table = pd.DataFrame(
        [(*each, score - units, each == jic) for each, score in scores.items()],
        columns=["shared_rank", "specific_ranks", "log_likelihood", "jic"],
    )
    return RankSelection(settings, table)


def _with_jic(per_study: bool, search: Search) -> tuple[dict[Candidate, float], Candidate]:
    """The search's scores, and last that of the paper's rule if the search did not try it."""
    scores, jic = search.scores(per_study), search.by_jic()
    return scores | {jic: search.score(jic, per_study)}, jic
