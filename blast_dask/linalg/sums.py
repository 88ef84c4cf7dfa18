"""Adding up what blocks of the data gave."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import Any, TypeVar

T = TypeVar("T")


def add(left: Any, right: Any) -> Any:
    """Add two results of the same shape: numbers and arrays, in lists, dicts and dataclasses.

    None stands for nothing yet, and a key that only one dict has is kept. A dataclass is added
    field by field, unless it defines its own addition.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return left | right | {key: add(left[key], right[key]) for key in left if key in right}
    if isinstance(left, list | tuple):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    kind: Any = type(left)
    if is_dataclass(left) and not hasattr(left, "__add__"):
        return kind(*(add(getattr(left, f.name), getattr(right, f.name)) for f in fields(left)))
    return left + right


def sum_of(results: Iterable[T]) -> T:
    """Add one or more results, in their order."""
    return reduce(add, results)
