"""Intermediate results kept beside an unfinished result, so that a rerun goes on from them."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from blast_dask.store.location import Location

T = TypeVar("T")


@dataclass(frozen=True)
class Checkpoints:
    """Numbers, text and arrays, in lists, dicts and this package's dataclasses, by name.

    Nothing is pickled, and without a `folder` nothing is kept.
    """

    folder: Location | None = None

    def __truediv__(self, name: str) -> "Checkpoints":
        return Checkpoints(self.folder and self.folder / name)

    def save(self, name: str, value: Any) -> None:
        if self.folder is None:
            return
        arrays: dict[str, Any] = {}

        def encode(part: Any) -> dict[str, Any]:
            if is_dataclass(part):
                kind = f"{type(part).__module__}:{type(part).__qualname__}"
                return {"$class": kind} | {f.name: getattr(part, f.name) for f in fields(part)}
            key = f"a{len(arrays)}"
            arrays[key] = part
            return {"$array": key}

        outline = json.dumps(value, default=encode)
        buffer = io.BytesIO()
        np.savez(buffer, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)
        (self.folder / name).write(buffer.getvalue())

    def load(self, name: str) -> Any:
        """None if it was never saved, or did not survive a crash."""
        data = None if self.folder is None else (self.folder / name).read()
        if data is None:
            return None
        try:
            with np.load(io.BytesIO(data)) as arrays:
                return json.loads(arrays["outline"].tobytes(), object_hook=partial(_decode, arrays))
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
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


def _decode(arrays: Any, part: dict[str, Any]) -> Any:
    if "$array" in part:
        return arrays[part["$array"]][()]
    if "$class" not in part:
        return part
    name = part.pop("$class")
    kind: Any = resolve_name(name) if name.startswith("blast_dask.") else None
    if not is_dataclass(kind):
        raise ValueError(f"A checkpoint cannot hold {name}.")
    return kind(**part)  # type: ignore[operator]
