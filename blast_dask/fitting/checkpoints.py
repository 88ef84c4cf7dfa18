"""Intermediate results kept beside an unfinished fit, so that a rerun goes on from them."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blast_dask.store.location import Location


@dataclass(frozen=True)
class Checkpoints:
    """Nested lists and dicts of numbers, text and arrays, by name. Nothing is pickled.

    Without a `folder` nothing is kept.
    """

    folder: Location | None = None

    def __truediv__(self, name: str) -> "Checkpoints":
        return Checkpoints(self.folder and self.folder / name)

    def save(self, name: str, value: Any) -> None:
        if self.folder is None:
            return
        arrays: dict[str, Any] = {}

        def set_aside(array: Any) -> dict[str, str]:
            key = f"a{len(arrays)}"
            arrays[key] = array
            return {"$array": key}

        outline = json.dumps(value, default=set_aside)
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
                return json.loads(
                    arrays["outline"].tobytes(),
                    object_hook=lambda d: arrays[d["$array"]][()] if "$array" in d else d,
                )
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            return None

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        value = self.load(name)
        if value is None:
            value = compute()
            self.save(name, value)
        return value

    def names(self) -> set[str]:
        return set() if self.folder is None else set(self.folder.children())
