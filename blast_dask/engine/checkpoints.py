"""Intermediate results kept beside an unfinished result, so that a rerun goes on from them."""

import io
import json
import logging
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from blast_dask.store.location import Location

T = TypeVar("T")
logger = logging.getLogger("blast_dask")

# From a file that a crash has damaged, or that names a class which has changed since.
_UNREADABLE = (
    *(zipfile.BadZipFile, EOFError, ValueError, KeyError),
    *(ImportError, AttributeError, TypeError),
)


class UnkeepableError(TypeError):
    """A value is of no kind that a checkpoint can hold."""


@dataclass(frozen=True)
class Checkpoints:
    """Numbers, text and arrays, in lists, dicts, tuples and this package's dataclasses, by name.

    Nothing is pickled, so a store that others can write to cannot run code. The only `Location`
    that can be kept is `folder` itself, so it gets no credential. Without a folder nothing is kept.
    """

    folder: Location | None = None

    def __truediv__(self, name: str) -> "Checkpoints":
        return Checkpoints(self.folder and self.folder / name)

    def save(self, name: str, value: Any) -> None:
        """This raises `UnkeepableError`, and writes nothing, if some part is of another kind."""
        if self.folder is None:
            return
        arrays: dict[str, Any] = {}
        outline = json.dumps(_encoded(value, arrays, self.folder))
        buffer = io.BytesIO()
        np.savez(buffer, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)
        (self.folder / name).write(buffer.getvalue())

    def load(self, name: str, check: Callable[[Any], None] = lambda _: None) -> Any:
        """Give None if it was never saved, is damaged, or `check` of a part raises ValueError."""
        if self.folder is None or (data := (self.folder / name).read()) is None:
            return None

        def decode(part: dict[str, Any]) -> Any:
            check(value := _decoded(part, arrays, self.folder))
            return value

        try:
            with np.load(io.BytesIO(data)) as arrays:
                return json.loads(arrays["outline"].tobytes(), object_hook=decode)
        except _UNREADABLE as error:
            logger.info("The saved work %r is of no use (%r), and is done again.", name, error)
            return None

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        value: T | None = self.load(name)
        if value is None:
            value = compute()
            self.save(name, value)
        return value

    def forget(self, name: str) -> None:
        if self.folder is not None:
            (self.folder / name).unlink()

    def names(self) -> set[str]:
        return set() if self.folder is None else set(self.folder.children())


def _encoded(part: Any, arrays: dict[str, Any], folder: Location) -> Any:
    """Give a value as JSON can hold it, with its numeric arrays put in `arrays`."""

    def each(values: Iterable[Any]) -> list[Any]:
        return [v if type(v) is str else _encoded(v, arrays, folder) for v in values]

    if isinstance(part, np.ndarray) and part.dtype.kind in "OT":
        return {"objects": each(part.flat), "shape": part.shape}
    if isinstance(part, np.ndarray | np.generic):
        arrays[key := f"a{len(arrays)}"] = part
        return {"array": key}
    if part is None or isinstance(part, str | int | float):
        return part
    if isinstance(part, dict):
        return {"keys": each(part), "values": each(part.values())}
    if type(part) in (list, tuple):
        return each(part) if isinstance(part, list) else {"tuple": each(part)}
    if isinstance(part, Location) and part.prefix == folder.prefix:
        return {"folder": True}
    names, kind = _field_names(type(part)), f"{type(part).__module__}:{type(part).__qualname__}"
    return {"class": kind, "keys": names, "values": each(getattr(part, name) for name in names)}


def _decoded(part: dict[str, Any], arrays: Any, folder: Location | None) -> Any:
    if "objects" in part:
        return np.fromiter(part["objects"], object).reshape(part["shape"])
    if "array" in part:
        return arrays[part["array"]][()]
    if "tuple" in part:
        return tuple(part["tuple"])
    if "folder" in part:
        return folder
    values = dict(zip(part["keys"], part["values"], strict=True))
    if "class" not in part:
        return values
    kind: Any = resolve_name(part["class"]) if part["class"].startswith("blast_dask.") else None
    _field_names(kind)
    return kind(**values)


def _field_names(kind: Any) -> list[str]:
    """Name the fields of one of our records. One hidden from ``repr`` may hold a credential."""
    if isinstance(kind, type) and kind.__module__.startswith("blast_dask."):
        if issubclass(kind, tuple):
            return list(kind._fields)  # type: ignore[attr-defined]
        if is_dataclass(kind) and all(field.repr for field in fields(kind)):
            return [field.name for field in fields(kind)]
    raise UnkeepableError(f"A checkpoint cannot hold a {kind}.")
