"""`select_ranks`: ranks by the likelihood of held-out samples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.blast.fitting.fit import checked_run
from blast_dask.blast.mathematics.compressed import GramStudies
from blast_dask.blast.mathematics.conjugate import Totals
from blast_dask.blast.mathematics.likelihood import Evidence
from blast_dask.blast.mathematics.rank_search import (
    Candidate,
    Panel,
    Trial,
    by_study,
    held_out_evidence,
    search,
    thrifty_search,
)
from blast_dask.blast.rank_selection.held_out import Division, TallPanels, WidePanels, panels_of
from blast_dask.blast.rank_selection.many_studies import compress_by_study
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.by_study.suitability import goes_by_study
from blast_dask.blast.solvers.solve import solve
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import begin
from blast_dask.engine.sweeps.sweeper import Sweeper, open_sweeper
from blast_dask.engine.sweeps.watching import ChangedDataError
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES
from blast_dask.store.location import StorageOptions
from blast_dask.studies.covariates import ColumnNames
from blast_dask.studies.splitting import divide
from blast_dask.studies.study import Study

_DEFAULT_MAX_RANK = 50
_HELD_OUT_SHARE, _MOST_HELD_OUT, FEWEST_SAMPLES = 0.2, 300, 4
# With many studies, each gives fewer.
_AMPLE_HELD_OUT, _MOST_HELD_OUT_IN_ALL = 100, 10_000
# Past the true rank a spectrum has no gap, so more sweeps would only sort noise from noise.
_SWEEPS = 4
_MANY_STUDIES_GENES, _FINALISTS = 4096, 10


class RankSelection(Mapping[str, Any]):
    """The chosen ``shared_rank`` and ``specific_ranks``, as keywords for `fit`.

    Attributes
    ----------
    candidates : pandas.DataFrame
        The ranks that were compared, best first: ``shared_rank``, ``specific_ranks`` in the
        order of the studies, ``log_likelihood`` for each held-out sample on average, and ``jic``,
        which marks what JIC chose from the same training samples.
    """

    def __init__(self, names: Sequence[str], candidates: pd.DataFrame) -> None:
        self._names, self.candidates = list(names), candidates
        self._shared = int(candidates["shared_rank"].iloc[0])
        self._specific = candidates["specific_ranks"].iloc[0]

    def __getitem__(self, key: str) -> Any:
        specific = dict(zip(self._names, self._specific, strict=True))
        return {"shared_rank": self._shared, "specific_ranks": specific}[key]

    def __iter__(self) -> Iterator[str]:
        return iter(("shared_rank", "specific_ranks"))

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        table = self.candidates
        shown = table[(table.index < 5) | table["jic"]]
        return (
            f"shared_rank={self._shared}, specific_ranks={self['specific_ranks']}\n"
            f"The best of {len(table)} candidates by held-out log-likelihood per sample:\n"
            + shown.to_string(float_format="{:.2f}".format)
        )


def select_ranks(
    studies: Any,
    *,
    max_rank: int | None = None,
    weights: str = "equal",
    center: bool = True,
    scale: bool = False,
    covariates: ColumnNames = None,
    missing: str = "error",
    seed: int = 0,
    solver: str = "auto",
    prior_dof: float = 1.0,
    prior_variance: float = 1.0,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> RankSelection:
    """Choose the ranks under which held-out samples are most likely.

    A fifth of each study, or 300 samples if that is fewer, is held out; with many studies, as few
    as 100. The rest is compressed once, and that serves every candidate, so the data are read about
    as often as by one or two fits. Candidates are scored as fits with pooled noise and no
    whitening.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        As for `fit`.
    max_rank : int, optional
        The most factors of one study, shared and specific together; by default 50. No study gets
        more than half its genes or half its training samples.
    covariates, missing
        As for `fit`. Ranks are chosen on the data that scores come from: the genes that all
        studies have, with gaps filled and covariates taken out.
    seed : int
        Fixes the held-out samples and the randomized solver.
    weights, center, scale, solver, prior_dof, prior_variance, storage_options, progress
        As for `fit`. Give the same values to both.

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
    return search_ranks(studies, settings, covariates, missing, storage_options, progress)


def search_ranks(
    studies: Any,
    settings: FitSettings,
    covariates: ColumnNames = None,
    missing: str = "error",
    storage_options: StorageOptions = None,
    progress: bool | None = None,
    among: int = 0,
) -> RankSelection:
    """`select_ranks`, for studies that may be a sample of `among` studies."""
    most = _DEFAULT_MAX_RANK if settings.max_rank is None else settings.max_rank
    run, settings = checked_run(
        studies,
        None,
        replace(settings, max_rank=most, draws=0, max_sweeps=_SWEEPS),
        storage_options=storage_options,
        covariates=covariates,
        missing=missing,
    )
    gathered, executor, files = run.studies, Executor(progress), InputFiles(run.studies)
    division = [_divide(each, len(gathered.members), settings.seed) for each in gathered.members]
    approach = begin(run, executor, files)
    with (
        single_threaded_blas(),
        open_sweeper(gathered, approach.layout, executor, Checkpoints()) as sweeper,
    ):
        training = sweeper.of_samples([rows for rows, _ in division], Checkpoints())
        is_by_study = approach.solver == "randomized" and goes_by_study(sweeper.slicings, among)
        compare = _compare_by_study if is_by_study else _compare
        scores, jic, limits = compare(sweeper, training, division, settings, approach.solver)
    if files.were_touched():
        raise ChangedDataError
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    _warn_at_limit(gathered.names, ranked[0], limits, most)
    samples = sum(len(held) for _, held in division)
    table = pd.DataFrame(
        [(*each, scores[each] / samples, each == jic) for each in ranked],
        columns=["shared_rank", "specific_ranks", "log_likelihood", "jic"],
    )
    return RankSelection(gathered.names, table)


def _divide(member: Study, studies: int, seed: int) -> tuple[Array, Array]:
    size = len(member.obs)
    if size < FEWEST_SAMPLES:
        raise BlastError(
            f"Study {member.name!r} has {size} samples, and select_ranks needs {FEWEST_SAMPLES} "
            "to hold one out. Leave that study out, or give the ranks yourself."
        )
    most = min(_MOST_HELD_OUT, max(_AMPLE_HELD_OUT, _MOST_HELD_OUT_IN_ALL // studies))
    return divide(member, min(round(_HELD_OUT_SHARE * size), most), seed)


def _compare(
    sweeper: Sweeper, training: Sweeper, division: Division, settings: FitSettings, solver: str
) -> tuple[dict[Candidate, float], Candidate, list[int]]:
    """The held-out log-likelihood of each candidate, JIC's candidate, and each study's limit."""
    solved = solve(training, settings, solver)
    state, compression = solved.state, solved.compression
    assert compression is not None
    vectors = [
        compression.studies.spectrum(study, limit + SIZES.spare_directions)[1]
        for study, limit in enumerate(state.limits)
    ]
    widths = [each.shape[1] for each in vectors]
    limits = list(map(min, state.limits, widths))
    reduced = GramStudies(compression.studies.between(vectors), widths)
    panels = panels_of(sweeper, division, solved, vectors)
    rule = settings.rank_rule(training.studies.shapes)
    prior = settings.prior_dof, settings.prior_variance
    chosen = _some_genes(rule.genes, SIZES.rank_search_genes, settings.seed)
    panel = panels.gather(chosen)

    def trial(candidate: Candidate) -> Trial:
        return Trial.of(candidate, reduced, rule.sizes, rule.weights, settings.center)

    jic = Candidate(state.ranks[0], tuple(state.ranks[1:]))
    with _scoring(sweeper.executor, trial, panel, prior) as score:
        scores = search(score, jic, limits)
    if not chosen.all():
        leaders = sorted(scores, key=scores.__getitem__, reverse=True)[:_FINALISTS]
        scores = _on_all_genes(list(dict.fromkeys([*leaders, jic])), trial, panels, prior)
    return scores, jic, limits


def _compare_by_study(
    sweeper: Sweeper, training: Sweeper, division: Division, settings: FitSettings, solver: str
) -> tuple[dict[Candidate, float], Candidate, list[int]]:
    """The same for many studies."""
    chosen = _some_genes(len(sweeper.studies.genes), _MANY_STUDIES_GENES, settings.seed)
    found = compress_by_study(sweeper, training, division, settings, chosen)
    sizes, prior = training.studies.shapes.sizes, (settings.prior_dof, settings.prior_variance)

    def trial(candidate: Candidate) -> Trial:
        return Trial.of_factors(found.space.factors(*candidate), sizes, settings.center)

    with _scoring(sweeper.executor, trial, found.panel, prior) as score:
        return thrifty_search(score, found.jic, found.limits), found.jic, found.limits


def _some_genes(genes: int, most: int, seed: int) -> Array:
    return generator(seed, Purpose.HELD_OUT, 0, 0).permutation(genes) < most


@contextmanager
def _scoring(
    executor: Executor,
    trial: Callable[[Candidate], Trial],
    panel: Panel,
    prior: tuple[float, float],
) -> Iterator[Callable[[Candidate], Array]]:
    """The function from a candidate to each study's score, under a progress bar."""

    def score(candidate: Candidate) -> Array:
        bar.update()
        statistics = trial(candidate).statistics(panel)
        return by_study(held_out_evidence(panel, statistics, statistics.totals(False), prior))

    with executor.bar("Ranks", None, "candidate") as bar:
        yield score


def _on_all_genes(
    finalists: Sequence[Candidate],
    trial: Callable[[Candidate], Trial],
    panels: WidePanels | TallPanels,
    prior: tuple[float, float],
) -> dict[Candidate, float]:
    trials = [trial(candidate) for candidate in finalists]
    totals = panels.total("Priors", partial(_totals, trials))
    evidence = panels.total("Likelihoods", partial(_evidence, trials, totals, prior))
    return {c: float(by_study(each).sum()) for c, each in zip(finalists, evidence, strict=True)}


def _totals(trials: Sequence[Trial], panel: Panel) -> list[Totals]:
    return [trial.statistics(panel).totals(False) for trial in trials]


def _evidence(
    trials: Sequence[Trial], totals: Sequence[Totals], prior: tuple[float, float], panel: Panel
) -> list[list[Evidence]]:
    pairs = zip(trials, totals, strict=True)
    return [held_out_evidence(panel, t.statistics(panel), sums, prior) for t, sums in pairs]


def _warn_at_limit(names: Sequence[str], best: Candidate, limits: Sequence[int], most: int) -> None:
    reached = np.flatnonzero(best.shared + np.array(best.specific) >= limits).tolist()
    if capped := [names[study] for study in reached if limits[study] == most]:
        warn(
            f"The best ranks give study {some_of(capped)} {most} factors, the most that were "
            "searched, and more may be better. Raise max_rank (--max-rank)."
        )
    if small := [names[study] for study in reached if limits[study] < most]:
        warn(
            f"The best ranks give study {some_of(small)} as many factors as its samples and genes "
            "allow, and that bounds the shared rank too. More may be better: leave out very small "
            "studies, or give the ranks yourself."
        )
