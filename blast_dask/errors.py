"""The package's errors and warnings, and helpers that word them."""

import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from inspect import currentframe
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType

_PACKAGE_FOLDER = str(Path(__file__).parent)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class BlastError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class StoreError(BlastError):
    """A store is missing, unfinished, damaged, in use, or in the way."""


class BlastWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


class SmallStudyWarning(BlastWarning):
    """A study has so few samples that it limits the number of shared factors."""


class ScaleWarning(BlastWarning):
    """The studies are in different units."""


class SingleCellWarning(BlastWarning):
    """Counts look like those of single cells, and were not prepared as such."""


class NoisePriorWarning(BlastWarning):
    """The prior on noise variances outweighs the data."""


def warn(message: str | BlastWarning) -> None:
    """Issue a warning that points at the caller's own code."""
    if (noted := _noted.get()) is not None:
        noted.append(str(message))
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BlastWarning, stacklevel=level)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list of the warnings that are issued meanwhile. They are shown as usual."""
    noted: list[str] = []
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)


def some_of(labels: Iterable[object], count: int = 3) -> str:
    """Quote the first few labels, for a message."""
    first = [repr(str(label)) for label in islice(labels, count + 1)]
    return ", ".join(first[:count]) + (", ..." if len(first) > count else "")


def counted(count: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a setting that is not one of its choices."""
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise BlastError(f"{name}={value!r} is not an option. Use one of {listed}.")


def require_count(name: str, value: object, least: int = 0) -> int:
    """Return a setting as an int, or refuse it if it is no whole number of `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise BlastError(f"{name}={value!r} is not valid. Give a whole number, {least} or more.")
    return int(value)


def require_positive(name: str, value: object, below: float = math.inf) -> float:
    """Return a setting as a float, or refuse it if it is not above 0 and under `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        span = "above 0" if below == math.inf else f"between 0 and {below}"
        raise BlastError(f"{name}={value!r} is not valid. Give a number {span}.")
    return float(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, from blast-dask's {extra!r} extra. "
            f"Install it with: pip install {_requirements(extra) or module.split('.')[0]}"
        ) from error


def _requirements(extra: str) -> str:
    """The extra's own packages, which pip can install without a copy of this one's source."""
    from importlib.metadata import PackageNotFoundError, requires

    try:
        listed = [line.partition(";") for line in requires("blast-dask") or ()]
    except PackageNotFoundError:
        return ""
    marks = f"extra == '{extra}'", f'extra == "{extra}"'
    return " ".join(f'"{name.strip()}"' for name, _, when in listed if when.strip() in marks)
