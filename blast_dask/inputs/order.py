"""All that `prepare` was asked for, checked, and a signature that changes when any of it does."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import xarray as xr
import zarr

from blast_dask._version import __version__
from blast_dask.errors import BlastError
from blast_dask.inputs.files import File, fingerprint
from blast_dask.inputs.genes.renaming import GeneNames
from blast_dask.inputs.naming import name_inputs
from blast_dask.inputs.readers.cellranger import files_beside
from blast_dask.inputs.samples.sheet import Sheet, read_sheets
from blast_dask.inputs.settings import Settings, Template
from blast_dask.inputs.source import Request, text_labels
from blast_dask.inputs.text.decoding import check_encoding
from blast_dask.store.arrays import behind
from blast_dask.store.buckets import side_by_side
from blast_dask.store.location import Location, StorageOptions


@dataclass(frozen=True)
class Order:
    """The sources by name, and what is to be done with them."""

    inputs: dict[str, Any]
    settings: Settings
    request: Request
    template: Template | None
    sheets: list[Sheet]
    gene_names: GeneNames | None

    @classmethod
    def of(
        cls,
        sources: Any,
        *,
        samples: Any = None,
        exclude: Any = None,
        gene_names: Any = None,
        encoding: str | None = None,
        like: Any = None,
        storage_options: StorageOptions = None,
        **keywords: Any,
    ) -> "Order":
        """From the arguments of `prepare`. Only the sample sheet and the gene names are read."""
        given = Settings(**keywords).checked()
        template = None if like is None else Template.of(like, storage_options)
        settings = template.adopted_by(given) if template else given
        if encoding is not None:
            check_encoding(encoding)
        usual_layer = template.settings.layer if template else None
        request = Request(given.layer, usual_layer, given.group_by, _labels(exclude), encoding)
        inputs = name_inputs(sources, storage_options)
        sheets = [] if samples is None else read_sheets(samples, encoding, storage_options)
        if gene_names is not None:
            gene_names = GeneNames.of(gene_names, settings.ignore_case, encoding, storage_options)
        return cls(
            inputs, settings, replace(request, log=settings.log), template, sheets, gene_names
        )

    @cached_property
    def versions(self) -> dict[str, str | None]:
        """For each input, a mark that changes with its content; None if that cannot be known."""
        return dict(
            zip(self.inputs, side_by_side(_version, list(self.inputs.values())), strict=True)
        )

    @cached_property
    def signature(self) -> str | None:
        """Equal signatures mean equal results. None if some input has no version."""
        if None in self.versions.values():
            return None
        columns = [
            [name, values.dtype.str, _digest(sheet.texts[name])]
            for sheet in self.sheets
            for name, values in sheet.values.items()
        ]
        pairs = (
            (f"{old}\t{new}" for old, new in self.gene_names.exact.items())
            if self.gene_names
            else None
        )
        tables = [columns, pairs and _digest(pairs), self.template and _digest(self.template.genes)]
        asked = [self.settings.as_json(), repr(self.request)]
        return fingerprint([__version__, list(self.versions.items()), asked, tables])

    def locations(self, target: Location) -> Iterator[Location]:
        """Where the inputs are stored, as far as the output could be among them."""
        if self.template and self.template.location:
            yield self.template.location
        for value in self.inputs.values():
            if isinstance(value, File):
                if value.is_local or value.label.split("://")[0] == target.label.split("://")[0]:
                    yield value.location
            elif isinstance(value, zarr.Array):
                yield Location.of(value.store) / value.path
            else:
                yield from _stores_behind(value)


def _stores_behind(value: Any) -> Iterator[Location]:
    nodes = value.subtree if isinstance(value, xr.DataTree) else [value]
    arrays = (v for node in nodes for v in _variables(node))
    for array in arrays:
        data = array.data if isinstance(array, xr.DataArray) and array.chunks else array
        if isinstance(data, da.Array) and (stored := behind(data)) is not None:
            yield stored.location


def _variables(node: Any) -> Iterable[Any]:
    return node.data_vars.values() if isinstance(node, xr.DataTree | xr.Dataset) else [node]


def _labels(exclude: Any) -> tuple[str, ...]:
    if exclude is None:
        return ()
    if isinstance(exclude, Mapping | bytes) or not isinstance(exclude, Iterable):
        raise BlastError(f"exclude={exclude!r:.60} is not valid. Give a list of labels.")
    return tuple(sorted(set(text_labels([exclude] if isinstance(exclude, str) else exclude))))


def _version(value: Any) -> str | None:
    if not isinstance(value, File):
        return None
    marks = [file.version() for file in (value, *files_beside(value))]
    return None if None in marks else fingerprint([__version__, marks])


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="surrogatepass")).hexdigest()
