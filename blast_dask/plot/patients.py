"""Pictures of one program in patients: its effect in each study, and survival by its score."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, require_count, some_of
from blast_dask.gene_programs.names import has_names, program_names
from blast_dask.interpretation.comparisons import ALL_STUDIES, POOLED
from blast_dask.interpretation.questions import TraitQuestions
from blast_dask.interpretation.tested_values import THIRDS, Points, Thirds, points_of
from blast_dask.linalg.dense import Array
from blast_dask.plot.canvas import COLORS, GREY, color, names_in, panels, plain
from blast_dask.statistics.survival import kaplan_meier
from blast_dask.store.location import StoreLike
from blast_dask.store.results import as_scored

_MOST_LINES = 60
_RATIOS = (0.125, 0.25, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 4, 8)
_SHADES = dict(zip(THIRDS, (COLORS[0], "0.55", COLORS[4]), strict=True))


def forest(table: pd.DataFrame, program: int, term: str | None = None) -> Any:
    """One effect in each study and over all, with 95% intervals; for survival, hazard ratios.

    Parameters
    ----------
    table : pandas.DataFrame
        What `associate` returned, or some of its rows. Of more than 60 studies, the most precise
        are shown. With several levels of ``within``, each gets its line over all studies.
    program : int
    term : str, optional
        A value of the column ``term``, or a trait that has only one. Needed if there are several.
    """
    rows = _rows_of_one_term(table, program, term)
    if not (is_finite := np.isfinite(rows["effect"])).any():
        raise BlastError(f"Program {program} has no finite effect to draw.")
    lines, note = _forest_lines(rows[is_finite])
    is_survival = rows["hazard_ratio"].notna().any()
    ends = lines[["effect", "lower", "upper"]].to_numpy()
    shown = np.clip(ends, *_forest_range(ends))
    is_cut = np.abs(shown - ends) > 0
    with np.errstate(over="ignore"):
        ends, shown = (np.exp(ends), np.exp(shown)) if is_survival else (ends, shown)
    figure, (ax,) = panels(1, 7.5, 1.5 + 0.28 * len(lines))
    for y, (is_summary, (effect, lower, upper)) in enumerate(
        zip(lines["summary"], shown, strict=True)
    ):
        if is_summary:
            ax.fill([lower, effect, upper, effect], [y, y - 0.3, y, y + 0.3], color=COLORS[4])
        else:
            ax.plot([lower, upper], [y, y], color=COLORS[0], lw=1.2)
            ax.plot(effect, y, "" if is_cut[y, 0] else "s", color=COLORS[0], ms=5)
        for end, arrow in zip((1, 2), "<>", strict=True):
            if is_cut[y, end]:
                ax.plot(shown[y, end], y, arrow, color=COLORS[0], ms=4)
    ax.axvline(int(is_survival), color="0.15", lw=0.9, zorder=0)
    if is_survival:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        if ax.get_xlim()[1] < 8 * ax.get_xlim()[0]:
            ax.set_xticks([tick for tick in _RATIOS if ax.get_xlim()[0] < tick < ax.get_xlim()[1]])
    ax.set_yticks(range(len(lines)), lines["label"])
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(range(len(lines)), ["{:.3g} ({:.3g} to {:.3g})".format(*e) for e in ends])
    numbers.tick_params(labelsize=8, length=0)
    numbers.spines["right"].set_visible(False)
    trait, name = rows["trait"].iloc[0], rows["term"].iloc[0]
    what = plain(trait if trait == name else f"{trait}: {name}", 60)
    ax.set_title(f"{_heading(program, names_in(rows)[program])}\n{what}{note}", fontsize=10)
    label = "Hazard ratio for one unit of score" if is_survival else "Effect on the score"
    ax.set(xlabel=label, ylim=(len(lines) - 0.4, -0.6))
    return figure


def _forest_range(ends: Array) -> tuple[float, float]:
    """Bound the axis by 0 and the usual intervals, which one far wider would squeeze out."""
    widths = ends[:, 2] - ends[:, 1]
    is_wide = widths > 3 * np.sort(np.nan_to_num(widths, nan=np.inf))[(len(widths) - 1) // 2]
    usual = np.append(ends[~is_wide], 0)
    low, high = np.nanmin(usual), np.nanmax(usual)
    return low - (high - low) / 2, high + (high - low) / 2


def _heading(program: int, name: str) -> str:
    return f"Program {program}: {name}" if name else f"Program {program}"


def _name_in(result: xr.DataTree | xr.Dataset, program: int) -> str:
    return plain(program_names(result)[program], 48) if has_names(result) else ""


def _rows_of_one_term(table: Any, program: int, term: str | None) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not {"term", "random_effect"} <= set(table.columns):
        raise BlastError("This picture takes the table that associate returns.")
    rows = table[table["program"] == require_count("program", program)]
    if rows.empty:
        raise BlastError(f"The table has no program {program}. Use one of its column 'program'.")
    full = rows["trait"].astype(str) + ": " + rows["term"].astype(str)
    chosen = (rows["term"] == term) | (rows["trait"] == term) | (full == term) | (term is None)
    if full[chosen].nunique() != 1:
        names = rows["term"] if rows["term"].nunique() == full.nunique() else full
        raise BlastError(
            f"term={term!r} does not name one comparison. Use one of {some_of(names.unique(), 12)}."
        )
    return rows[chosen]


def _forest_lines(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Give the lines, each with a ``label`` and ``summary``, and a remark for the title."""
    rows = rows.assign(summary=rows["study"] == POOLED)
    is_of_all = rows["informed_by"] == ALL_STUDIES
    pooled_names = ("Pooled: " + rows["informed_by"]).mask(is_of_all, "All studies")
    names = rows["study"].mask(rows["summary"], pooled_names)
    by_level = "within" in rows and rows["within"].nunique() > 1
    if by_level:
        rows, names = rows[rows["summary"]].assign(summary=False), rows["within"][rows["summary"]]
    rows["label"] = [
        f"{plain(name)} (n = {n:,})" for name, n in zip(names, rows["samples"], strict=True)
    ]
    own, pooled = rows[~rows["summary"]].reset_index(drop=True), rows[rows["summary"]]
    lines = [own.loc[own["standard_error"].nsmallest(_MOST_LINES).index.sort_values()], pooled]
    note = f"; {_MOST_LINES} of {len(own):,} studies" if len(own) > _MOST_LINES else ""
    if len(random := pooled.dropna(subset="random_effect")):
        ends = {name: random[f"random_{name}"] for name in ("effect", "lower", "upper")}
        label = f"Random effects (I² = {random['i_squared'].iloc[0]:.0%})"
        lines.append(random.assign(**ends, label=label))
    return pd.concat(lines), note


def survival(
    programs: "xr.DataTree | xr.Dataset | StoreLike", program: int, survival: Sequence[str]
) -> Any:
    """Kaplan-Meier curves of the lowest, middle and highest third of a program's scores.

    The thirds are those of each study. If each study is one patient, they are thirds of the
    studies. Ticks mark censored times, and the numbers at risk stand below.

    Parameters
    ----------
    programs
        As `result` in `associate`.
    program : int
    survival : pair of str
        The metadata with the time and with the event, as in `associate`.
    """
    result, questions = as_scored(programs), TraitQuestions.of(survival=survival)
    (design,) = questions.designs(questions.table(result), [])
    column, (time, event) = design.table.column_of(program), survival
    if (found := Thirds.of(design)) is None:
        raise BlastError(f"Fewer than three samples have {time!r} and {event!r}.")
    times, events, thirds = found.times, found.events, found.thirds[:, column]
    figure, (ax,) = panels(1, 6.4, 4.6)
    groups = {name: thirds == at for at, name in enumerate(THIRDS) if (thirds == at).any()}
    for name, own in groups.items():
        label = f"{name} scores: {events[own].sum():,} events in {own.sum():,}"
        _curve(ax, times[own], events[own], _SHADES[name], label)
    ax.set(xlabel=plain(time), ylabel="Share without the event", xlim=0, ylim=(0, 1.02))
    ax.set_title(_heading(program, _name_in(result, program)), fontsize=10)
    ax.legend(frameon=False, fontsize=8, loc="lower left")
    ticks = [tick for tick in ax.get_xticks() if tick <= times.max()]
    at_risk = ax.secondary_xaxis(-0.16)
    counts = ("\n".join(f"{np.sum(times[own] >= t):,}" for own in groups.values()) for t in ticks)
    at_risk.set_xticks(ticks, list(counts), fontsize=8)
    at_risk.tick_params(length=0)
    at_risk.spines["bottom"].set_visible(False)
    at_risk.set_xlabel(f"Number at risk: {', '.join(groups).lower()}", fontsize=8)
    return figure


def _curve(ax: Any, times: Array, events: Array, shade: str, label: str) -> None:
    steps, heights = kaplan_meier(times, events)
    ax.step(steps, heights, where="post", color=shade, label=label)
    censored = np.unique(times[~events])
    ax.plot(
        censored, heights[np.searchsorted(steps, censored, "right") - 1], "|", color=shade, ms=4
    )


def units(
    result: "xr.DataTree | xr.Dataset | StoreLike",
    program: int,
    trait: str,
    *,
    unit: str | None = None,
    within: str | None = None,
) -> Any:
    """A point for each donor, by a trait: the values that `associate` tests.

    If a donor has several levels of the trait, as in a paired design, lines join its points.

    Parameters
    ----------
    result, unit
        As in `associate`.
    program : int
    trait : str
        The name of sample metadata.
    within : str, optional
        Metadata, such as the cell type, whose levels get a panel each.
    """
    result, questions = as_scored(result), TraitQuestions.of(trait, unit=unit, within=within)
    table = questions.table(result)
    column, design = table.column_of(program), next(questions.designs(table, []))
    if design.is_survival:
        raise BlastError(f"{trait!r} is a survival time. Draw it with plot.survival.")
    design = design.with_split_units()
    if not (parts := points_of(design)):
        raise design.untestable()
    levels, is_one = design.trait.levels, len(parts) == 1
    width = 3.2 if levels is None else 0.9 + 0.5 * min(len(levels), 12)
    figure, axes = panels(len(parts), max(width, 4.2 * is_one), 3.8 if is_one else 2.4, 6)
    for ax, part in zip(axes, parts, strict=True):
        _points(ax, part, column, levels, design.is_split)
        ax.set_title(plain(part.level or "", 22), fontsize=9)
        if ax is not axes[0]:
            ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    figure.suptitle(_heading(program, _name_in(result, program)), fontsize=10)
    figure.supxlabel(plain(trait), fontsize=9)
    figure.supylabel("Share of the counts" if table.are_usages else "Mean score", fontsize=9)
    return figure


def _points(ax: Any, part: Points, column: int, levels: list[str] | None, joined: bool) -> None:
    x, y, shades = part.values, part.scores[:, column], [COLORS[0]]
    if levels is not None:
        shades = [color(int(level)) for level in x]
        x = x if joined else x + np.random.default_rng(0).uniform(-0.18, 0.18, len(x))
        ax.set_xticks(range(len(levels)), [plain(each, 16) for each in levels])
        ax.tick_params("x", labelrotation=45 if sum(map(len, levels)) > 16 else 0)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    for own in pd.Series(x).groupby(part.units).indices.values() if joined else ():
        own = own[np.argsort(x[own])]
        ax.plot(x[own], y[own], color=GREY, lw=0.9, zorder=1)
    ax.scatter(x, y, 22, shades, lw=0, zorder=2)
