"""A source that several tasks read, each a piece of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from blast_dask.preparing.source import Source


class InPieces(ABC):
    """The plan for reading one source. It is small, and can be pickled."""

    count: int

    @abstractmethod
    def read(self, number: int) -> Any:
        """Read one piece. Its values go to scratch space, and what is returned says where."""

    @abstractmethod
    def join(self, pieces: Sequence[Any]) -> Source:
        """The source, from what `read` gave for each piece."""
