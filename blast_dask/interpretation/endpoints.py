"""Survival in the metadata: a column of times, and one that says whether the event was seen."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from blast_dask.errors import BlastError, some_of, warn
from blast_dask.studies.traits import Trait

_SEEN = {"1", "true", "yes", "dead", "deceased", "died", "death", "event"}
_CENSORED = {"0", "false", "no", "alive", "living", "censored"}
_TIME_WORDS = {"t", "time", "days", "weeks", "months", "years", "survival", "surv", "futime"}
_ENDPOINT_WORDS = {"os", "dss", "dfs", "dfi", "dmfs", "efs", "pfs", "pfi", "rfs"}
_EVENT_WORDS = {"e", "event", "status", "vital", "dead", "death", "censor", "censored", "fustat"}


def survival_columns(survival: Any) -> tuple[str, str]:
    """The keyword `survival`, checked."""
    names = list(survival) if isinstance(survival, list | tuple) else []
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise BlastError(
            f"survival={survival!r} is not valid. Name two columns of sample metadata, the time "
            "and then the event, such as ('os_days', 'os_event')."
        )
    return names[0], names[1]


def checked_endpoint(time: Trait, event: Trait) -> tuple[Trait, Trait]:
    """The times, and the events as 1 if seen and 0 if censored."""
    if time.levels is not None:
        raise BlastError(
            f"The survival time {time.name!r} is text ({some_of(time.levels)}). Store it as "
            "numbers, and name the time first and the event second."
        )
    if any((own < 0).any() for own in time.values):
        raise BlastError(
            f"The survival time {time.name!r} has values below 0. If they stand for unknown times, "
            "leave those cells of the sample sheet empty."
        )
    values = np.concatenate(event.values)
    labels = event.levels or [f"{each:g}" for each in np.unique(values[~np.isnan(values)])]
    # cBioPortal writes 1:DECEASED and 0:LIVING.
    words = [label.partition(":")[0].strip().casefold() for label in labels]
    if not set(words) <= _SEEN | _CENSORED:
        raise BlastError(
            f"The event {event.name!r} has the values {some_of(labels, 4)}. It must be 1 where the "
            "event was seen and 0 where follow-up ended without it. Recode it, and name the time "
            "first and the event second."
        )
    if "censor" in event.name.casefold() and "censored" not in words:
        warn(
            f"In {event.name!r}, 1 is taken to mean that the event was seen. If it means censored, "
            "swap 0 and 1, or the hazard ratios will be wrong."
        )
    if event.levels is None:
        return time, event
    seen = [at for at, word in enumerate(words) if word in _SEEN]
    coded = [np.where(np.isnan(own), np.nan, np.isin(own, seen)) for own in event.values]
    return time, replace(event, values=coded, levels=None)


def warn_if_censored(trait: Trait, columns: Iterable[str], read: Callable[[str], Trait]) -> None:
    """Of a trait that is named like a time, beside a column of two values named like its event."""
    words = _words(trait.name)
    if trait.levels is not None or "age" in words or not words & (_TIME_WORDS | _ENDPOINT_WORDS):
        return
    # Those that share the time's own words come first: os_days goes with os_event, not with status.
    for name in sorted(columns, key=lambda column: -len(_words(column) & words)):
        rest = _words(name) - _EVENT_WORDS
        is_named_so = rest != _words(name) or rest & _ENDPOINT_WORDS
        if is_named_so and rest <= words and read(name).distinct() == 2 < trait.distinct():
            warn(
                f"{trait.name!r} looks like a survival time, with {name!r} as its event. As a "
                "trait it goes through least squares, which takes a censored time for an event and "
                f"can give far too small p-values. Pass survival=({trait.name!r}, {name!r}) "
                "instead (--survival)."
            )
            return


def _words(name: str) -> set[str]:
    return {word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
