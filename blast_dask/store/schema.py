"""The variables of a kind of result, each declared once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from blast_dask.store.formats import Format, read_finished
from blast_dask.store.location import Location
from blast_dask.store.tree import open_tree


class Variable(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


@dataclass(frozen=True)
class Schema:
    """A format and its variables by path, in which a * stands for the name of a study."""

    kind: Format
    variables: Mapping[str, Variable]

    def declared(self, path: str) -> Variable | None:
        """The variable at a path such as ``estimates/liver/center``; None for a coordinate."""
        parts = path.split("/")
        parts[1:-1] = ["*"] * len(parts[1:-1])
        return self.variables.get("/".join(parts))

    def open(self, location: Location) -> xr.DataTree:
        names = {path.rpartition("/")[2] for path in self.variables}
        return open_tree(location, read_finished(location, self.kind), names)
