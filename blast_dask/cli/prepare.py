"""Match, normalise and select the genes of raw files, and write a studies store for a fit."""

import argparse
import os
import sys
from typing import TYPE_CHECKING, Any

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_output_options, add_storage_option, given
from blast_dask.errors import BlastError

if TYPE_CHECKING:
    from xarray import DataTree

HELP = "turn raw files into a studies store"

_KEYWORDS = (
    *("group_by", "layer", "genes_in", "counts"),
    *("top_genes", "top_fraction", "rank_normal", "missing", "min_studies"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="[NAME=]PATH",
        help="a study: .h5ad, Cell Ranger output, a text table, a folder of HTSeq files, "
        "Parquet, .xlsx, .npy or Zarr",
    )
    add_output_options(parser, "the studies store to write")
    add_preparation_options(parser)
    parser.add_argument(
        "--like", metavar="STORE", help="prepare new data as this studies store or fit was"
    )
    add_storage_option(parser)
    add_cluster_options(parser)


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `preparation_keywords` reads."""
    add = parser.add_argument_group("preparing raw files").add_argument
    add("--group-by", metavar="COLUMN", help="split each file into studies by this sample metadata")
    add("--layer", metavar="NAME", help="the AnnData layer to read, or 'raw' (default: X)")
    add(
        "--genes-in",
        choices=("rows", "columns"),
        help="where tables and arrays have their genes (default: told from the labels)",
    )
    add(
        "--counts",
        action="store_true",
        default=None,
        help="the values are raw counts: scale each sample to 10,000 and take log1p",
    )
    add("--top-genes", type=int, metavar="N", help="keep the N most variable genes")
    add(
        "--top-fraction",
        type=float,
        metavar="SHARE",
        help="keep the genes that are in this most variable share in every study",
    )
    add(
        "--rank-normal",
        action="store_true",
        default=None,
        help="replace each gene in each study by the normal scores of its ranks",
    )
    add(
        "--missing",
        choices=("mean", "drop", "error", "keep"),
        help="fill missing values with the gene's mean (default), drop their genes, stop, or "
        "keep them as gaps",
    )
    add(
        "--min-studies",
        type=int,
        metavar="N",
        help="keep the genes that N studies have (default: those that all have)",
    )


def preparation_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `prepare` whose options were given."""
    return given(args, *_KEYWORDS)


def parse_sources(arguments: list[str]) -> dict[str, str]:
    """Read ``PATH`` and ``NAME=PATH`` arguments as a mapping from study name to path."""
    from blast_dask.inputs.files import File

    sources = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        # A slash before the sign means a folder such as batch=1, or a URL with a query.
        if not (name and path) or "/" in name or os.path.lexists(argument):
            name, path = File.of(argument).stem, argument
        if name in sources:
            raise BlastError(
                f"Two sources would both be named {name!r}. Name them yourself, as NAME=PATH."
            )
        sources[name] = path
    return sources


def print_report(tree: "DataTree") -> None:
    """Print what preparing these studies decided, dropped, filled and merged."""
    for line in tree.attrs.get("preparation", {}).get("report", ()):
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding))


def run(args: argparse.Namespace) -> None:
    from blast_dask.inputs.prepare import prepare
    from blast_dask.store.location import redact

    sources = parse_sources(args.sources)
    keywords = preparation_keywords(args) | given(args, "like", "storage_options", "overwrite")
    with cluster(args):
        studies = prepare(sources, args.output, **keywords)
    print_report(studies)
    print(f"Wrote {redact(args.output)}")
