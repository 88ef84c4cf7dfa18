"""The wrappers in which the inputs and results of tasks pass through Dask."""

import pickle
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

# Sending an array by itself takes as long as copying so many bytes.
_SMALLEST_APART_BYTES = 2**18


class Parcel:
    """This keeps Dask from looking inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        return cls(value)


class Sealed(Parcel):
    """A pickled value, whose many objects a cluster would otherwise pack and unpack at each stop.

    Its large arrays travel beside the pickle, and are not copied.
    """

    def __init__(self, frames: Sequence[Any]) -> None:
        self._frames = [np.frombuffer(frame, np.uint8) for frame in frames]

    @classmethod
    def of(cls, value: Any) -> "Sealed":
        apart: list[memoryview] = []

        def stays_inside(array: pickle.PickleBuffer) -> bool:
            if not (is_small := array.raw().nbytes < _SMALLEST_APART_BYTES):
                apart.append(array.raw())
            return is_small

        return cls([cloudpickle.dumps(value, protocol=5, buffer_callback=stays_inside), *apart])

    @cached_property
    def value(self) -> Any:  # type: ignore[override]
        return pickle.loads(
            self._frames[0].data, buffers=[frame.data for frame in self._frames[1:]]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Sealed, (self._frames,)

    def __sizeof__(self) -> int:
        """Workers go by this when they count their memory."""
        return sum(frame.nbytes for frame in self._frames)
