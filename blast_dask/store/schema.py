"""The variables of a kind of result, each declared once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from blast_dask.store.cell_table import study_groups
from blast_dask.store.formats import Format
from blast_dask.store.location import Location
from blast_dask.store.rows import Rows
from blast_dask.store.tree import STUDY_SIZES, Group, Written, open_tree


class Variable(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


def _divide_into_studies(attrs: Mapping[str, Any], groups: dict[str, Group]) -> None:
    """Show each study's rows of what is stored for all cells together."""
    if STUDY_SIZES not in attrs:
        return
    by_cell, groups[""].unread = groups[""].unread, {}
    for name, span, study in list(study_groups(groups, attrs)):
        for variable, array in by_cell.items():
            study.data_vars[variable] = xr.Variable(
                array.dims, Rows(array, span).lazy(), array.attrs
            )
        groups[f"studies/{name}"] = study


@dataclass(frozen=True)
class Schema:
    """A format and its variables by path, in which a * stands for the name of a study.

    `arrange` turns the stored groups into those that are shown, given the root's attributes.
    """

    kind: Format
    variables: Mapping[str, Variable]
    arrange: Callable[[Mapping[str, Any], dict[str, Group]], None] = _divide_into_studies

    def declared(self, path: str) -> Variable | None:
        """The variable at a path such as ``estimates/liver/center``; None for a coordinate."""
        parts = path.lstrip("/").split("/")
        parts[1:-1] = ["*"] * len(parts[1:-1])
        return self.variables.get("/".join(parts))

    def open(
        self, location: Location, attrs: Mapping[str, Any], written: Written | None = None
    ) -> xr.DataTree:
        names = {path.rpartition("/")[2] for path in self.variables}
        tree = open_tree(location, attrs, names, written, partial(self.arrange, attrs))
        # Sample metadata may be called like a variable of another group, such as "status".
        for node in tree.leaves:
            for name in [n for n in node.data_vars if not self.declared(f"{node.path[1:]}/{n}")]:
                values = node.variables[name].compute()
                del node[str(name)]
                node.coords[name] = values
        return tree
