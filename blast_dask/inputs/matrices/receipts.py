"""The results of finished tasks, kept in scratch space so that a killed run need not repeat them.

They are pickles, but of a few named types only. A store that others can write to must not be able
to run code, and must not be given a credential.
"""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import google_crc32c

from blast_dask.inputs.matrices.tiles import Tile, write_bytes
from blast_dask.store.location import Location

_TYPES = {
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "blast_dask.inputs.checks.samples": {"SampleSums"},
    "blast_dask.inputs.matrices.tiles": {"Tiled"},
    "blast_dask.inputs.readers.large_text": {"Rows"},
    "blast_dask.inputs.readers.sample_files": {"Samples"},
    "blast_dask.inputs.source": {"Axis", "Source"},
    "blast_dask.inputs.survey": {"Moments", "RawValues"},
}
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class Receipts:
    """`expected` says that an earlier run may have left some."""

    scratch: Location
    expected: bool

    def save(self, key: str, result: Any) -> None:
        """Keep a result, unless it is of a kind that cannot be kept."""
        buffer = io.BytesIO()
        try:
            _Writer(buffer, self.scratch).dump(result)
        except _NotKept:
            return
        data = buffer.getvalue()
        write_bytes(self.scratch, key, [_checksum(data), data])

    def load(self, key: str) -> Any:
        """The result, or None if it or a tile that it names is absent or damaged."""
        found = ((self.scratch / key).read() if self.expected else None) or b""
        data = found[_CHECKSUM_BYTES:]
        if not data or _checksum(data) != found[:_CHECKSUM_BYTES]:
            return None
        try:
            return _Reader(io.BytesIO(data), self.scratch).load()
        except _NotKept:
            return None


class _NotKept(Exception):
    pass


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, scratch: Location) -> None:
        super().__init__(file, protocol=5)
        self._scratch = scratch

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Location) and value.prefix == self._scratch.prefix:
            return _scratch, ()
        if isinstance(value, Tile):
            return _tile, tuple(value)
        if callable(value) and value not in (_scratch, _tile):
            _check(getattr(value, "__module__", ""), getattr(value, "__name__", ""))
        return NotImplemented


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, scratch: Location) -> None:
        super().__init__(file)
        self._scratch = scratch

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, "_scratch"):
            return lambda: self._scratch
        if (module, name) == (__name__, "_tile"):
            return lambda *fields: self._checked(Tile(*fields))
        _check(module, name)
        return super().find_class(module, name)

    def _checked(self, tile: Tile) -> Tile:
        if not tile.is_intact(self._scratch):
            raise _NotKept
        return tile


def _scratch() -> None:
    """Stands for the scratch folder, whose store may hold a credential."""


def _tile() -> None:
    """Stands for a tile, which is checked when it is read back."""


def _check(module: str, name: str) -> None:
    if name not in _TYPES.get(module, ()):
        raise _NotKept


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")
