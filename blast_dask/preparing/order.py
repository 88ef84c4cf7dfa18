"""All that `prepare` was asked for, checked, and a signature that changes when any of it does."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import xarray as xr
import zarr

from blast_dask._version import __version__
from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.genes.exclusion import read_excluded_genes
from blast_dask.preparing.genes.renaming import GeneNames, names_a_column
from blast_dask.preparing.naming import name_inputs
from blast_dask.preparing.readers.matrix_market import files_beside
from blast_dask.preparing.samples.metadata import MissingCodes
from blast_dask.preparing.samples.sheet import Sheet, read_sheets
from blast_dask.preparing.settings import PrepareSettings, Template
from blast_dask.preparing.source import Request
from blast_dask.preparing.text.decoding import check_encoding
from blast_dask.preparing.values.recognition import Kind
from blast_dask.store.arrays import behind
from blast_dask.store.buckets import map_on_threads
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.transactions.finished import fingerprint
from blast_dask.studies.labels import text_labels


@dataclass(frozen=True)
class Order:
    """The sources by name, and what is to be done with them."""

    inputs: dict[str, Any]
    settings: PrepareSettings
    request: Request
    template: Template | None
    sheets: list[Sheet]
    gene_names: GeneNames | str | None
    categories: tuple[str, ...]
    missing_codes: MissingCodes

    @classmethod
    def of(
        cls,
        sources: Any,
        *,
        samples: Any = None,
        exclude: Any = None,
        gene_names: Any = None,
        exclude_genes: Any = None,
        categories: Any = None,
        na_values: Any = None,
        encoding: str | None = None,
        like: Any = None,
        storage_options: StorageOptions = None,
        **keywords: Any,
    ) -> "Order":
        """Check the arguments of `prepare`. Only the sheet and the lists of genes are read."""
        if encoding is not None:
            check_encoding(encoding)
        if exclude_genes is not None:
            exclude_genes = read_excluded_genes(exclude_genes, encoding, storage_options) or None
        given = PrepareSettings(exclude_genes=exclude_genes, **keywords).checked()
        template = None if like is None else Template.of(like, storage_options)
        settings = template.adopted_by(given) if template else given
        usual_layer = template.settings.layer if template else None
        inputs = name_inputs(sources, storage_options)
        sheets = [] if samples is None else read_sheets(samples, encoding, storage_options)
        if gene_names is not None and not names_a_column(gene_names):
            gene_names = GeneNames.of(gene_names, settings.ignore_case, encoding, storage_options)
        request = Request(
            *(given.layer, usual_layer, given.group_by, _labels("exclude", exclude), encoding),
            log=bool(given.log or (template and _wants_abundance(given, template.settings))),
            wants_embedding=settings.cells is not False,
            wants_counts=_wants_counts(given, template),
            renames_genes=isinstance(gene_names, GeneNames),
        )
        metadata = _labels("categories", categories), MissingCodes.given(na_values)
        return cls(inputs, settings, request, template, sheets, gene_names, *metadata)

    @cached_property
    def versions(self) -> dict[str, str | None]:
        """For each input, a mark that changes with its content; None if that cannot be known."""
        return dict(
            zip(self.inputs, map_on_threads(_version, list(self.inputs.values())), strict=True)
        )

    @cached_property
    def signature(self) -> str | None:
        """Equal signatures mean equal results. None if some input has no version."""
        if None in self.versions.values():
            return None
        columns = [
            [name, name in sheet.values and sheet.values[name].dtype.str, list(cells)]
            for sheet in self.sheets
            for name, cells in sheet.texts.items()
        ]
        names = self.gene_names
        pairs = list(names.exact.items()) if isinstance(names, GeneNames) else names
        like = self.template
        profile = None if like is None or like.profile is None else like.profile.tolist()
        tables = [
            columns,
            pairs,
            like and like.other_names.to_csv(),
            like and len(like.genes),
            profile,
        ]
        asked = [self.settings.as_json(), repr((self.request, self.categories, self.missing_codes))]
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


def _wants_abundance(given: PrepareSettings, training: PrepareSettings) -> bool:
    """Logs of TPM are nearer to any other logs than those of counts are."""
    is_of_logs = Kind.COUNTS not in (training.scales or {}) or training.log
    return bool(is_of_logs and not training.counts and not given.counts)


def _wants_counts(given: PrepareSettings, template: Template | None) -> bool:
    if given.counts or given.cells:
        return True
    is_open = given.counts is None and given.log is None
    return is_open and (template is None or bool(template.settings.counts))


def _stores_behind(value: Any) -> Iterator[Location]:
    nodes = value.subtree if isinstance(value, xr.DataTree) else [value]
    arrays = (v for node in nodes for v in _variables(node))
    for array in arrays:
        data = array.data if isinstance(array, xr.DataArray) and array.chunks else array
        if isinstance(data, da.Array) and (stored := behind(data)) is not None:
            yield stored.location


def _variables(node: Any) -> Iterable[Any]:
    return node.data_vars.values() if isinstance(node, xr.DataTree | xr.Dataset) else [node]


def _labels(keyword: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping | bytes) or not isinstance(given, Iterable):
        raise BlastError(f"{keyword}={given!r:.60} is not valid. Give a list of labels.")
    return tuple(sorted(set(text_labels([given] if isinstance(given, str) else given))))


def _version(value: Any) -> str | None:
    if not isinstance(value, File):
        return None
    marks = [file.version() for file in (value, *files_beside(value))]
    return None if None in marks else fingerprint([__version__, marks])
