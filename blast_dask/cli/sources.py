"""The studies of a command that takes either a studies store or raw files."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from blast_dask.cli.prepare import parse_sources, preparation_keywords, print_report
from blast_dask.errors import BlastError

if TYPE_CHECKING:
    from xarray import DataTree

    from blast_dask.store.formats import Format


def add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="[NAME=]PATH", help="one studies store, or each study's file"
    )


@contextmanager
def studies_of(args: argparse.Namespace, kind: "Format | None") -> Iterator["DataTree"]:
    """Raw files are prepared beside the output, which will be a store of this kind, if any."""
    from blast_dask.cli.prepared import prepared_beside
    from blast_dask.store.location import Location
    from blast_dask.store.studies import is_studies_store, open_studies

    preparation = preparation_keywords(args)
    first = Location.of(args.sources[0], args.storage_options) if len(args.sources) == 1 else None
    if first is None or not is_studies_store(first):
        with prepared_beside(args, parse_sources(args.sources), preparation, kind) as studies:
            print_report(studies)
            yield studies
        return
    if preparation:
        options = ", ".join(f"--{name.replace('_', '-')}" for name in preparation)
        raise BlastError(
            f"{first.label} is already prepared, so {options} cannot apply. Leave that out, or "
            "prepare the raw files again."
        )
    yield open_studies(first)
