"""Survival as clinical sheets have it: the time, the event, and whose samples they are."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.linalg.dense import Array
from blast_dask.studies.traits import Trait, words_of

_YES, _NO = {"1", "true", "yes", "y"}, {"0", "false", "no", "n"}
_SEEN = {"dead", "deceased", "died", "death", "event", "recurrence", "relapse", "progression"}
_CENSORED = {"alive", "living", "censored", "noevent", "norecurrence", "norelapse", "diseasefree"}
# A column with such a name is 1 where there was no event. Sheets use "censor" both ways.
_NO_EVENT_WORDS = {"censored", "cnsr", "alive"}
_DOUBTFUL_WORDS = {"censor", "censoring", "censorship", "cens"}
_EVENT_WORDS = {"e", "event", "status", "vital", "fustat", "stat", "ind", "indicator", "is"}
_EVENT_WORDS |= {"dead", "death", "died", "deceased", *_NO_EVENT_WORDS, *_DOUBTFUL_WORDS}
# The longest time that a patient can have been followed, in each unit.
_LONGEST = {"days": 40_000, "weeks": 5700, "months": 1300, "years": 110}
_TIME_WORDS = {"t", "time", *_LONGEST}
_ENDPOINT_WORDS = {"os", "dss", "dfs", "dfi", "dmfs", "efs", "pfs", "pfi", "rfs"}
_FOLLOW_UP_WORDS = {"follow", "followup", "fu", "contact", "futime"}
_SURVIVAL_WORDS = {"survival", "surv", "death", *_ENDPOINT_WORDS, *_FOLLOW_UP_WORDS}
_OTHER_WORDS = {"to", "last", "up", "of", "in", "overall", "free", "disease", "specific", "event"}
_OTHER_WORDS |= {"distant", "metastasis", "recurrence", "relapse", "progression"}
# A number with fewer values is a planned time point or a stage.
_FEWEST_TIMES = 9
_MOST_IMPOSSIBLE_SHARE = 0.2
_TCGA_SAMPLE = re.compile(r"(TCGA[-._]\w\w[-._]\w{4})[-._](\d\d)")
_NORMAL = re.compile(r"normal|adjacent|non.?tumou?r|benign|healthy", re.IGNORECASE)


def survival_columns(survival: Any) -> tuple[str, str]:
    """Check the keyword `survival`."""
    names = list(survival) if isinstance(survival, list | tuple) else []
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise BlastError(
            f"survival={survival!r} is not valid. Name two columns of sample metadata, the time "
            "and then the event, such as ('os_days', 'os_event')."
        )
    return names[0], names[1]


def is_clinical(column: str) -> bool:
    """Whether the rules of this module may look at a column that the user did not name."""
    words = set(words_of(column))
    known = _TIME_WORDS | _SURVIVAL_WORDS | _EVENT_WORDS | _OTHER_WORDS
    return bool(words) and (words <= known or "tissue" in words)


def read_endpoint(
    table: ScoreTable, time_name: str, event_name: str, notes: list[str]
) -> tuple[Trait, Trait]:
    """Return the times, and the events as 1 if seen and 0 if censored. Mends go into `notes`."""
    time = table.trait(time_name)
    if time.levels is not None:
        raise BlastError(
            f"The survival time {time.name!r} is text ({some_of(time.levels)}). Store it as "
            "numbers, and name the time first and the event second."
        )
    events = _events(table, event_name, notes)
    times = _possible(table, time.name, _completed(table, time, events, notes), notes)
    return table.as_trait(time.name, times), table.as_trait(event_name, events)


def _events(table: ScoreTable, given: str, notes: list[str]) -> Array:
    """`given` is a column, or as in ``status=1,2`` a column and the values of the event."""
    name, _, listed = (given, "", "") if given in table.columns else given.partition("=")
    event = table.trait(name).as_category()
    labels = event.levels or []
    seen = listed.split(",") if listed else _event_labels(name, labels, notes)
    if seen is None or (listed and not set(seen) <= set(labels)):
        raise BlastError(
            f"The event {name!r} has the values {some_of(labels, 4)}. It must be 1 where the event "
            "was seen and 0 where follow-up ended without it, or else say which values are the "
            f"event, as in '{name}={''.join(labels[-1:])}'. Name the time first and the event "
            "second."
        )
    codes = np.concatenate(event.values)
    return np.where(np.isnan(codes), np.nan, np.isin(codes, list(map(labels.index, seen))))


def _event_labels(name: str, labels: Sequence[str], notes: list[str]) -> list[str] | None:
    """Return the labels that mean the event, or None if they cannot be told."""
    # cBioPortal writes 1:DECEASED and 0:LIVING.
    words = [re.sub(r":.*|[\s_]", "", label).casefold() for label in labels]
    named, found = set(words_of(name)), set(words)
    if found <= _SEEN | _CENSORED:
        meant = _SEEN
    elif not (found <= _YES | _NO or found == {"1", "2"}):
        return None
    elif named & _DOUBTFUL_WORDS and found <= {"0", "1", "2"}:
        raise BlastError(
            f"Sheets use a column such as {name!r} both ways. Say which value means that the event "
            f"was seen: give the event as {' or '.join(repr(f'{name}={v}') for v in labels)}."
        )
    elif "2" in found:
        meant = {"2"}
    else:
        meant = _NO if named & (_NO_EVENT_WORDS | _DOUBTFUL_WORDS) else _YES
    seen = [label for label, word in zip(labels, words, strict=True) if word in meant]
    if meant not in (_SEEN, _YES):
        notes.append(f"In {name!r}, {some_of(seen)} was taken for the event.")
    return seen


def _completed(table: ScoreTable, time: Trait, events: Array, notes: list[str]) -> Array:
    """The GDC's sheets have the times of the dead in one column, and of the living in another."""
    times, words = np.concatenate(time.values), set(words_of(time.name))
    is_follow_up = bool(words & _FOLLOW_UP_WORDS)
    wanted = events == 1 if is_follow_up else (events == 0) & np.isnan(times)
    marks, unit = {"death"} if is_follow_up else _FOLLOW_UP_WORDS, words & _LONGEST.keys()
    others = [
        other
        for name in table.columns
        if marks & (own := set(words_of(name))) and own <= _TIME_WORDS | marks | _OTHER_WORDS
        if own & _TIME_WORDS and own & _LONGEST.keys() == unit
        if (other := table.trait(name)).levels is None
    ]
    for other in others:
        values = np.concatenate(other.values)
        # Where the two columns complement each other, the dead alone have a time of death.
        if is_follow_up and np.isfinite(values[events == 0]).any():
            continue
        if (taken := wanted & np.isfinite(values) & (values != times)).any():
            times, wanted = np.where(taken, values, times), wanted & ~taken
            who = "with the event" if is_follow_up else "without the event"
            notes.append(f"Patients {who} have their time from {other.name!r}.")
    for kind, who in ((0, "censored patient"), (1, "patient with the event")):
        own = times[(events == kind) & np.isin(table.row_studies, table.row_studies[times >= 0])]
        if len(own) > 2 and np.isnan(own).all():
            raise BlastError(
                f"No {who} has a time in {time.name!r}, and a test of the others alone would be "
                "wrong. Give a column with the time to the event or else to the last follow-up, "
                f"in one unit. The samples have {some_of(table.all_columns, 12)}."
            )
    return times


def _possible(table: ScoreTable, name: str, times: Array, notes: list[str]) -> Array:
    longest = max((_LONGEST[w] for w in words_of(name) if w in _LONGEST), default=np.inf)
    wrong = (times < 0) | (times > longest)
    shown = some_of(f"{value:g}" for value in np.unique(times[wrong]))
    if wrong.sum() > _MOST_IMPOSSIBLE_SHARE * np.isfinite(times).sum():
        raise BlastError(
            f"The survival time {name!r} has many values below 0 or beyond a lifetime ({shown}). "
            "If they stand for unknown times, name them in na_values (--na-values)."
        )
    if wrong.any():
        who = some_of(pd.unique(np.concatenate(table.obs)[wrong]), 6)
        notes.append(f"Impossible times in {name!r} ({shown}) were taken as unknown: {who}.")
    return np.where(wrong, np.nan, times)


def event_of(trait: Trait, table: ScoreTable) -> str | None:
    """Return the event's column if the trait is a censored time, which least squares gets wrong."""
    words = set(words_of(trait.name))
    is_time = words & (_TIME_WORDS | _SURVIVAL_WORDS) and trait.distinct() >= _FEWEST_TIMES
    if trait.levels or not is_time or words - _TIME_WORDS - _SURVIVAL_WORDS - _OTHER_WORDS:
        return None
    is_surely = bool(words & _SURVIVAL_WORDS)
    # Those that share the time's own words come first: os_days goes with os_event, not with status.
    for name in sorted(table.columns, key=lambda column: -len(words & {*words_of(column)})):
        rest = (own := set(words_of(name))) - _EVENT_WORDS
        if not own or not rest <= words or own & _TIME_WORDS or table.trait(name).distinct() > 3:
            continue
        # Beside a plain "time", a "status" may as well be that of cases and controls.
        labels = table.trait(name).as_category().levels or []
        if len(labels) > 1 and (is_surely or own != {"status"} or _event_labels(name, labels, [])):
            return name
    if is_surely and words & (_TIME_WORDS | _ENDPOINT_WORDS):
        raise BlastError(
            f"{trait.name!r} is named like a survival time, and as a trait its censored times "
            f"would pass for events. Name its event too: survival=({trait.name!r}, ...) "
            "(--survival). If no time is censored, give the column another name."
        )
    return None


def tcga_patients(table: ScoreTable) -> Trait:
    """Return the patients that the samples' labels name, if those are TCGA's barcodes."""
    patients = pd.Series(np.concatenate(table.obs), dtype=str).str.extract(_TCGA_SAMPLE)[0]
    codes, names = pd.factorize(patients)
    return table.as_trait("patient", np.where(codes < 0, np.nan, codes), list(names))


def without_normal_tissue(table: ScoreTable, time: Trait, unit: Trait, notes: list[str]) -> Trait:
    """Take the time from the normal samples of patients who also have another."""
    labels, times = pd.Series(np.concatenate(table.obs), dtype=str), np.concatenate(time.values)
    patients = [table.row_studies, np.concatenate(unit.values)]
    marks = [labels.str.extract(_TCGA_SAMPLE)[1].str.startswith("1", na=False)]
    marks.append(labels.str.contains(r"(?:[-_.\d]N|(?i:normal))$"))
    for column in map(table.trait, table.columns):
        normal = [at for at, level in enumerate(column.levels or ()) if _NORMAL.search(level)]
        # A subtype, such as PAM50's "Normal", is a kind of tumour, and so is a kind of cell.
        if normal and not {"subtype", "pam", "cell"}.intersection(words_of(column.name)):
            marks.append(pd.Series(np.isin(np.concatenate(column.values), normal)))
    for is_normal in marks:
        spare = is_normal & ~is_normal.groupby(patients).transform("all") & np.isfinite(times)
        if spare.any():
            count = len(spare[spare].groupby([each[spare] for each in patients]))
            notes.append(
                f"The normal tissue of {counted(count, 'patient')} was left out of the test of "
                f"survival, in favour of their other samples: {some_of(labels[spare].unique())}."
            )
            return table.as_trait(time.name, np.where(spare, np.nan, times))
    return time
