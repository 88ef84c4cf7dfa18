"""Match, normalise and select the genes of raw files, and write a studies store for a fit."""

import argparse
import csv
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
    *("samples", "exclude", "gene_names", "ignore_case", "log", "encoding"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="[NAME=]PATH",
        help="a study: .h5ad, Cell Ranger output, a text table, Parquet, .xlsx, .rds, .npy, "
        "Zarr, or a folder with each sample's output from salmon, kallisto, RSEM, STAR, GDC or "
        "HTSeq",
    )
    add_output_options(parser, "the studies store to write")
    add_preparation_options(parser)
    parser.add_argument(
        "--like", metavar="STORE", help="prepare new data as this studies store or fit was"
    )
    add_storage_option(parser)
    add_cluster_options(parser)


def add_preparation_options(parser: argparse.ArgumentParser, recommended: bool = False) -> None:
    """Add the options that `preparation_keywords` reads; `recommended` gives analyze's defaults."""
    top, missing, fewest = ("all", "mean", "all")
    if recommended:
        top, missing, fewest = ("5000 of counts, else all", "keep", "2")
    add = parser.add_argument_group("preparing raw files").add_argument
    add("--samples", metavar="PATH", help="a sample sheet, whose columns become sample metadata")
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
    flag: dict[str, Any] = {"action": "store_true", "default": None}
    add("--log", **flag, help="the values are TPM or intensities: take log2(x + 1)")
    add(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="samples or columns to leave out; SOURCE/LABEL holds for one source",
    )
    add("--gene-names", metavar="PATH", help="a table of two columns, from old gene label to new")
    add("--ignore-case", **flag, help="match genes whose labels differ only in case")
    add(
        "--encoding", metavar="NAME", help="the code page of text that is not UTF-8, such as cp1251"
    )
    add(
        "--top-genes",
        type=int,
        metavar="N",
        help=f"keep the N most variable genes (default: {top})",
    )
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
        help="fill missing values with the gene's mean, drop their genes, stop, or "
        f"keep them as gaps (default: {missing})",
    )
    add(
        "--min-studies",
        type=int,
        metavar="N",
        help=f"keep the genes that N studies have (default: {fewest})",
    )


def preparation_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `prepare` whose options were given."""
    keywords = given(args, *_KEYWORDS)
    if "exclude" in keywords:
        # With commas between them too. A label that has one goes in double quotes.
        keywords["exclude"] = [label for row in csv.reader(keywords["exclude"]) for label in row]
    return keywords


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
    preparation = tree.attrs.get("preparation", {})
    # A terminal has just shown the warnings.
    shown = preparation.get("warnings", ()) if sys.stdout.isatty() and sys.stderr.isatty() else ()
    for line in preparation.get("report", ()):
        if line not in shown:
            say(line)


def say(line: str) -> None:
    """Print a line that may hold names which the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def run(args: argparse.Namespace) -> None:
    from blast_dask.inputs.prepare import prepare
    from blast_dask.store.location import redact

    sources = parse_sources(args.sources)
    keywords = preparation_keywords(args) | given(args, "like", "storage_options", "overwrite")
    with cluster(args):
        studies = prepare(sources, args.output, **keywords)
    print_report(studies)
    print(f"Wrote {redact(args.output)}")
