"""Pictures of programs: which studies have them, their genes, and their scores."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, require_count
from blast_dask.gene_programs.names import SURE_LFSR, program_names
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.linalg.dense import Array
from blast_dask.plot.canvas import (
    COLORS,
    GREY,
    color,
    notice,
    panels,
    plain,
    program_axis,
    size_legend,
)
from blast_dask.store.location import StoreLike
from blast_dask.store.programs import as_programs
from blast_dask.store.results import as_scored, has_usages

_STATUS_COLORS = {"active": COLORS[0], "unsure": COLORS[1], "absent": GREY}
_MOST_NAMED_STUDIES, _MOST_GROUPS, _MOST_POINTS = 30, 40, 5000


def programs(programs: "xr.DataTree | xr.Dataset | StoreLike") -> Any:
    """Programs by studies. Colour shows the status, and a dot's area the activity.

    With more than 30 studies, each program gets a bar of the studies with each status instead.
    The result of `replicate` is shown as one study.
    """
    tree = _by_study(programs) if isinstance(programs, xr.Dataset) else as_programs(programs)
    status, activity = tree["status"].to_pandas(), 100 * tree["activity"].to_numpy()
    studies, count = status.shape
    if not count:
        return notice("There is no program.")
    is_grid = studies <= _MOST_NAMED_STUDIES
    figure, (ax,) = panels(1, max(6.5, 3.5 + 0.2 * count), 3.2 + 0.3 * studies if is_grid else 5)
    stacked, largest = np.zeros(count), np.nanmax(activity)

    def area(percent: Array) -> Array:
        return np.asarray(6 + 150 * percent / largest)

    for name, shade in _STATUS_COLORS.items():
        chosen = status.to_numpy() == name
        if is_grid:
            rows, columns = np.nonzero(chosen)
            ax.scatter(columns, rows, area(activity[chosen]), shade, lw=0)
        else:
            ax.bar(np.arange(count), chosen.sum(axis=0), bottom=stacked, color=shade)
            stacked += chosen.sum(axis=0)
        ax.plot([], [], "o", color=shade, label=name)
    if is_grid:
        ax.set_yticks(range(studies), [plain(name) for name in status.index])
        ax.set_ylim(studies - 0.5, -0.5)
        title = "Mean usage (%)" if has_usages(tree) else "Share of\nvariance (%)"
        size_legend(ax, title, largest, area)
    program_axis(ax, _labels(tree))
    ax.set(xlabel="Program", xlim=(-0.8, count - 0.2), ylabel=None if is_grid else "Studies")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def program_genes(programs: "xr.DataTree | StoreLike", program: int = 0, *, count: int = 20) -> Any:
    """The `count` genes with the largest loadings on a program; grey if the sign is in doubt."""
    tree = as_programs(programs)
    column = _column(tree, program)
    loadings, rates = (tree.dataset[name][:, column].to_numpy() for name in ("loadings", "lfsr"))
    top = np.argsort(-np.abs(loadings), kind="stable")[: require_count("count", count, 1)]
    top = top[~np.isnan(loadings[top])]
    shades = np.where(
        rates[top] < SURE_LFSR, np.where(loadings[top] > 0, COLORS[4], COLORS[0]), GREY
    )
    figure, (ax,) = panels(1, 4.5, 1.3 + 0.19 * len(top))
    ax.barh(range(len(top)), loadings[top], color=shades)
    ax.set_yticks(range(len(top)), [plain(gene) for gene in tree["gene"].to_numpy()[top]])
    ax.set(xlabel="Loading", ylim=(len(top) - 0.3, -0.7))
    _title(ax, tree, program)
    return figure


def program_scores(
    programs: "xr.DataTree | xr.Dataset | StoreLike", program: int = 0, by: str = "study"
) -> Any:
    """A program's scores in each study, or against a trait: boxes for a category, else points.

    A box holds the middle half of the samples, and its whiskers all but 5% at each end.

    Parameters
    ----------
    programs : programs, or their store, or the result of `score` or `replicate`
    program : int
        Counted from 0.
    by : str
        "study", or the name of sample metadata. Of more than 40 groups, the largest are shown.
    """
    scored = as_scored(programs)
    tree = scored if isinstance(scored, xr.Dataset) else as_programs(scored)
    column, samples = _column(tree, program), ScoreTable.of(tree)
    scores = np.concatenate([own[:, column] for own in samples.scores])
    studies = np.repeat(np.arange(len(samples.studies)), list(map(len, samples.scores)))
    trait = None if by == "study" else samples.trait(by)
    values = studies if trait is None else np.concatenate(trait.values)
    table = pd.DataFrame({"score": scores, "value": values, "study": studies}).dropna()
    levels = samples.studies if trait is None else trait.levels
    measure = "Usage" if has_usages(tree) else "Score"
    if levels is not None:
        figure = _boxes(table, levels, measure, by)
        _title(figure.axes[0], tree, program)
        return figure
    shown = table.sample(min(len(table), _MOST_POINTS), random_state=0)
    figure, (ax,) = panels(1, 6.4, 4)
    ax.scatter(
        shown["value"], shown["score"], 11, list(map(color, shown["study"])), alpha=0.8, lw=0
    )
    for number, name in enumerate(samples.studies[: len(COLORS)]):
        ax.plot([], [], "o", color=color(number), label=f" {plain(name)}")
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    ax.set(xlabel=plain(by), ylabel=measure)
    _title(ax, tree, program)
    return figure


def _by_study(replicated: xr.Dataset) -> xr.Dataset:
    if "status" not in replicated.data_vars:
        raise BlastError(
            "These are scores, which have no status. Pass programs or the result of replicate, or "
            "draw the scores with plot.program_scores."
        )
    study = replicated["study"].to_numpy()[:1]
    return replicated.drop_dims("obs").expand_dims(study=study)


def _boxes(table: pd.DataFrame, levels: list[str], label: str, by: str) -> Any:
    kept = np.sort(table["value"].value_counts().index[:_MOST_GROUPS].astype(int))
    groups: list[Array] = [table["score"][table["value"] == at].to_numpy() for at in kept]
    figure, (ax,) = panels(1, 6.4, 1.6 + 0.32 * len(groups))
    random, each = np.random.default_rng(0), _MOST_POINTS // max(1, len(groups))
    for row, scores in enumerate(groups):
        shown = random.permutation(scores)[:each]
        ax.scatter(
            shown, row + random.uniform(-0.25, 0.25, len(shown)), 7, COLORS[0], alpha=0.5, lw=0
        )
        lower, median, upper = np.quantile(scores, [0.25, 0.5, 0.75])
        ax.barh(row, upper - lower, 0.66, lower, fill=False, edgecolor="0.15", lw=0.8)
        ax.vlines(median, row - 0.33, row + 0.33, "0.15", lw=1.6)
        ends = np.quantile(scores, [[0.05, 0.75], [0.25, 0.95]])
        ax.hlines([row, row], *ends, "0.15", lw=0.8)
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(kept)), [plain(levels[at]) for at in kept])
    ax.set(xlabel=label, ylabel=plain(by), ylim=(len(kept) - 0.5, -0.5))
    return figure


def _column(programs: xr.DataTree | xr.Dataset, program: int) -> int:
    numbers = programs["program"].to_numpy().tolist()
    if require_count("program", program) not in numbers:
        raise BlastError(
            f"There is no program {program}: there are {len(numbers)}, counted from 0."
        )
    return int(numbers.index(program))


def _labels(programs: xr.DataTree | xr.Dataset) -> dict[int, str]:
    """Each program's name, with its cautions."""
    names = program_names(programs)
    cautions = (
        programs["caution"].to_numpy() if "caution" in programs.data_vars else [""] * len(names)
    )
    remarks = [f" (caution: {each.replace(',', ', ')})" if each else "" for each in cautions]
    return {
        number: plain(name, 48) + remark
        for (number, name), remark in zip(names.items(), remarks, strict=True)
    }


def _title(ax: Any, programs: xr.DataTree | xr.Dataset, program: int) -> None:
    ax.set_title(f"Program {program}: {_labels(programs)[program]}", fontsize=10, wrap=True)
