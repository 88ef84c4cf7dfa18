"""The tests of traits: the rows that the page lists, and what the summary may say of them.

Every link is read from a listed row, so the summary and the tables cannot disagree.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.interpretation.comparisons import POOLED, study_label
from blast_dask.linalg.dense import Array
from blast_dask.reporting.cells import SURE_Q, Column, Table, in_words
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.wording import StudyWord
from blast_dask.studies.traits import Trait

_MOST_POOLED_ROWS, _MOST_ROWS = 15_000, 20_000
_MOST_LISTED_STUDIES, _MOST_NAMED_LEVELS = 12, 3
_DISAGREEING_P = 0.05
_BARE_LEVELS = {"true", "false", "yes", "no", "high", "low", "positive", "negative"}


@dataclass(frozen=True)
class Link:
    """A program's strongest test of one trait over all studies, if the whole trait's q is low."""

    program: int
    trait: str
    term: str
    words: str
    q_value: float
    explained: float
    studies_differ: bool


@dataclass(frozen=True)
class TraitTests:
    """Rows over all studies and in each. The links come strongest first."""

    pooled: Table
    by_study: Table
    links: list[Link]

    @classmethod
    def of(cls, contents: Contents) -> "TraitTests | None":
        if (table := contents.associations) is None:
            return None
        table = table.reset_index(drop=True).assign(
            caution=lambda rows: rows["caution"].mask(rows["caution"] == ""),
            informed_by=lambda rows: _in_users_word(rows["informed_by"], contents.study),
            is_pooled=lambda rows: rows["study"] == POOLED,
            strength=lambda rows: (rows["effect"] / rows["standard_error"]).abs(),
        )
        table = table.sort_values(["p_value", "strength"], ascending=[True, False])
        pooled, own = table[table["is_pooled"]], table[~table["is_pooled"]]
        sure = pooled[pooled["trait_q_value"] < SURE_Q].sort_values("trait_q_value", kind="stable")
        first = sure.drop_duplicates(["program", "trait"])
        cited = pd.Series(pooled.index.isin(first.index), pooled.index)
        # If not all have room, those that the summary cites come first.
        listed = pooled[cited | ((~cited).cumsum() <= _MOST_POOLED_ROWS - cited.sum())]
        listed = listed.head(_MOST_POOLED_ROWS)
        beside = _rows_beside(listed, own, _MOST_ROWS - len(listed))
        pooled_columns, own_columns = _columns(contents)
        return cls(
            Table.of(listed, pooled_columns, len(pooled) - len(listed)),
            Table.of(beside, own_columns, len(own) - len(beside)),
            list(_links(pooled, first[first.index.isin(listed.index)], sure)),
        )


def _in_users_word(sources: pd.Series, study: StudyWord) -> pd.Series:
    def reworded(names: str) -> str:
        if re.fullmatch(r"(all|[\d,]+ of [\d,]+) studies", names):
            return names.replace("studies", study.many)
        return study.named(names, ", " in names)

    return sources.map({names: reworded(names) for names in sources.dropna().unique()})


def _rows_beside(pooled: pd.DataFrame, own: pd.DataFrame, room: int) -> pd.DataFrame:
    """The studies' own rows of the strongest tests: all of a test's, or none."""
    keys = [name for name in ("program", "trait", "term", "within") if name in own]
    rank = pd.MultiIndex.from_frame(pooled[keys]).get_indexer(pd.MultiIndex.from_frame(own[keys]))
    rank = np.where(rank < 0, len(pooled), rank)
    kept = np.cumsum(np.bincount(rank, minlength=1))[rank] <= room
    return own.assign(rank=rank)[kept].sort_index().sort_values("rank", kind="stable")


def _links(pooled: pd.DataFrame, cited: pd.DataFrame, sure: pd.DataFrame) -> Iterator[Link]:
    keys = [name for name in ("program", "trait", "within") if name in pooled]
    terms = pooled.groupby(keys).indices
    for row in cited.to_dict("records"):
        others = terms[tuple(row[key] for key in keys)]
        words = _highest(pooled.iloc[others]) if len(others) > 1 else None
        is_clear = len(others) == 1 or row["q_value"] < SURE_Q
        words = words or (_direction(row) if is_clear else f"differs by {row['trait']}")
        yield Link(
            row["program"],
            row["trait"],
            row["term"],
            f"{words}, {_where(row, pooled, sure)}" if "within" in row else words,
            row["trait_q_value"],
            row["explained"],
            row["heterogeneity_p_value"] < _DISAGREEING_P,
        )


def _where(row: dict[Any, Any], pooled: pd.DataFrame, sure: pd.DataFrame) -> str:
    """Name or count the levels of ``within`` that have this effect, and those with its opposite."""
    tested, found = (
        own[(own[["program", "trait"]] == [row["program"], row["trait"]]).all(axis=1)]
        for own in (pooled, sure)
    )
    found = found[found["term"] == row["term"]]
    agrees = np.sign(found["effect"]) == np.sign(row["effect"])

    def listed(levels: pd.Series) -> str:
        if len(levels) <= _MOST_NAMED_LEVELS:
            return in_words(levels)
        return f"{len(levels)} of {tested['within'].nunique()} groups"

    opposite = (
        "" if agrees.all() else f", and the reverse within {listed(found['within'][~agrees])}"
    )
    return f"within {listed(found['within'][agrees])}{opposite}"


def in_each_study(contents: Contents) -> Iterator[tuple[str, list[str]]]:
    """Yield each trait with a sentence for each of a few studies: what goes with it there."""
    if (table := contents.associations) is None or len(contents.studies) > _MOST_LISTED_STUDIES:
        return
    for trait, rows in table[table["study"] != POOLED].groupby("trait", sort=False):
        lines = []
        tested = next(design.trait for design in contents.designs if design.trait.name == trait)
        for study, values in zip(contents.studies, tested.values, strict=True):
            own = rows[rows["study"] == study_label(study)]
            found = np.unique(own["program"][own["trait_q_value"] < SURE_Q])
            terms = [term for term in own["term"].unique() if term != trait]
            compared = f" ({in_words(terms, 4)})" if terms else ""
            noun = contents.noun if len(found) == 1 else f"{contents.noun}s"
            verdict = f"{noun} {in_words(found, 30)}" if len(found) else f"no {contents.noun}"
            name = contents.study.named(study)
            lines.append(f"{name}{compared}: {verdict if len(own) else _untested(tested, values)}")
        yield str(trait), lines


def _untested(trait: Trait, values: Array) -> str:
    """Say that a study with these values has no test, and why, if they show it."""
    known = np.unique(values[~np.isnan(values)])
    if len(known) > 1:
        return "could not be tested"
    if not len(known):
        return f"could not be tested, since it has no {trait.name}"
    only = f"{known[0]:g}" if trait.levels is None else trait.levels[int(known[0])]
    return f"could not be tested, since it has only {_level_in_words(trait.name, only)}"


def _direction(row: dict[Any, Any]) -> str:
    rises = row["effect"] > 0
    if not np.isnan(row["hazard_ratio"]):
        return f"{'shorter' if rises else 'longer'} survival"
    if row["term"] == row["trait"]:
        return f"{'rises' if rises else 'falls'} with {row['trait']}"
    level, _, reference = row["term"].partition(" vs ")
    higher, lower = (level, reference) if rises else (reference, level)
    return f"higher in {_level_in_words(row['trait'], higher)} than {lower}"


def _level_in_words(trait: str, level: str) -> str:
    """A level such as 1 or True says nothing without its trait."""
    return f"{trait} {level}" if level[:1].isdigit() or level.casefold() in _BARE_LEVELS else level


def _highest(terms: pd.DataFrame) -> str | None:
    """The one level of several that stands above the rest, whichever of them is the reference."""
    parts = [term.partition(" vs ") for term in terms["term"]]
    if len({reference for *_, reference in parts}) > 1:
        return None
    effects, lower, upper, q = terms[["effect", "lower", "upper", "q_value"]].to_numpy().T
    top = int(effects.argmax())
    if (effects < 0).all() and (q < SURE_Q).all():
        level = parts[0][2]
    elif q[top] < SURE_Q and lower[top] > max(0, *np.delete(upper, top)):
        level = parts[top][0]
    else:
        return None
    return f"highest in {_level_in_words(terms['trait'].iloc[0], level)}"


def _columns(contents: Contents) -> tuple[dict[str, Column], dict[str, Column]]:
    """Give the columns of the rows over all studies, and of each study's own."""
    has_levels = any(design.trait.width > 2 for design in contents.designs)
    test = {
        "program": Column(contents.noun.capitalize(), "component"),
        "trait": Column("Trait"),
        "term": Column("Comparison", shown=any(each.trait.levels for each in contents.designs)),
        "within": Column("Within"),
    }
    result = {
        "samples": Column("n", "count"),
        "effect": Column("Effect", "number"),
        "lower": Column("From", "number"),
        "upper": Column("To", "number"),
        "hazard_ratio": Column("Hazard ratio", "number"),
        "events": Column("Events", "count"),
        "fold_change": Column("Fold change", "number"),
        "q_value": Column("q", "chance"),
        "trait_q_value": Column("q of the trait", "chance", shown=has_levels),
        "caution": Column("Caution"),
    }
    between = {
        "informed_by": Column("Informed by"),
        "explained": Column("Explains", "percent"),
        "heterogeneity_p_value": Column(f"{contents.study.many.capitalize()} differ, p", "chance"),
        "i_squared": Column("I²", "percent", shown=False),
        "random_effect": Column("Random effect", "number", shown=False),
        "random_lower": Column("Random effect from", "number", shown=False),
        "random_upper": Column("Random effect to", "number", shown=False),
    }
    return test | result | between, test | {
        "study": Column(contents.study.one.capitalize())
    } | result
