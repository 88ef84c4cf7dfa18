"""Match, normalise and select the genes of raw files, and write a studies store for a fit."""

import argparse
import csv
import os
import sys
from typing import TYPE_CHECKING, Any

from blast_dask.cli.advice import for_this_command
from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_output_options, add_storage_option, given
from blast_dask.errors import BlastError

if TYPE_CHECKING:
    from xarray import DataTree

HELP = "turn raw files into a studies store"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="[NAME=]PATH",
        help="a study: .h5ad, .h5mu, loom, Cell Ranger output, Matrix Market, a text table, "
        "Parquet, .xlsx, .rds, .npy, Zarr, or a folder with each sample's output from a "
        "quantifier such as salmon",
    )
    add_output_options(parser, "the studies store to write")
    add_preparation_options(parser)
    add_cells_option(parser)
    parser.add_argument(
        "--like", metavar="STORE", help="prepare new data as this studies store or fit was"
    )
    add_storage_option(parser)
    add_cluster_options(parser)


def add_cells_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cells",
        action=argparse.BooleanOptionalAction,
        help="whether the counts are of single cells (default: told from the values)",
    )


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `preparation_keywords` reads."""
    add = parser.add_argument_group("preparing raw files").add_argument
    flag: dict[str, Any] = {"action": "store_true", "default": None}
    add("--samples", metavar="PATH", help="a sample sheet, whose columns become sample metadata")
    add("--group-by", metavar="COLUMN", help="split each file into studies by this sample metadata")
    add(
        "--layer",
        metavar="NAME",
        help="the AnnData layer or table's measure to read (default: counts, else X)",
    )
    add(
        "--genes-in",
        choices=("rows", "columns"),
        help="where tables and arrays have their genes (default: told from the labels)",
    )
    told: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
    add("--counts", **told, help="whether the values are counts (default: told for each source)")
    add("--log", **told, help="whether to take log2(x + 1) (default: of unlogged amounts)")
    add(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="samples, columns or studies to leave out; SOURCE/LABEL holds for one source",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--exclude-genes",
        **several,
        metavar="GENE",
        help="genes to leave out: labels, quoted patterns such as 'MT-*', or a file of labels",
    )
    add(
        "--min-counts",
        type=float,
        metavar="N",
        help="drop samples with fewer counts (default: empty droplets)",
    )
    add("--min-samples", type=int, metavar="N", help="drop the studies that have fewer samples")
    add("--categories", **several, metavar="NAME", help="sample metadata whose numbers name groups")
    add("--na-values", **several, metavar="CODE", help="further codes for missing sample metadata")
    add(
        "--zeros",
        choices=("values", "missing"),
        help="whether a zero is a value, or means not measured (default: told from the values)",
    )
    add(
        "--gene-names",
        metavar="PATH|COLUMN",
        help="a table of two columns, from old gene label to new, or a column of the source's own",
    )
    add("--ignore-case", **flag, help="match genes whose labels differ only in case")
    add(
        "--encoding",
        metavar="NAME",
        help="the code page of text that is not Unicode (default: cp1252)",
    )
    add(
        "--top-genes",
        type=int,
        metavar="N",
        help="keep the N most variable genes (default: 5000 of bulk counts, else all)",
    )
    add(
        "--top-fraction",
        type=float,
        metavar="SHARE",
        help="keep the genes that are in this most variable share in every study",
    )
    add(
        "--rank-normal",
        **flag,
        help="replace each gene in each study by the normal scores of its ranks",
    )
    add(
        "--missing",
        choices=("mean", "drop", "error", "keep"),
        help="fill missing values with the gene's mean, drop their genes, stop, or "
        "keep them as gaps (default: keep)",
    )
    add(
        "--min-studies",
        type=int,
        metavar="N",
        help="keep the genes that N studies have (default: 2)",
    )


def preparation_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `prepare` whose options were given."""
    from blast_dask.preparing.settings import options_in

    keywords = given(args, *options_in(vars(args)))
    for name in {"exclude", "exclude_genes", "categories"} & keywords.keys():
        # With commas between them too. A label that has one goes in double quotes.
        keywords[name] = [label for row in csv.reader(keywords[name]) for label in row]
    return keywords


def parse_sources(arguments: list[str]) -> dict[str, str]:
    """Read ``PATH`` and ``NAME=PATH`` arguments as a mapping from study name to path."""
    from blast_dask.preparing.files import File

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
    line, encoding = for_this_command(line), sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def run(args: argparse.Namespace) -> None:
    from blast_dask.preparing.prepare import prepare
    from blast_dask.store.location import redact

    sources = parse_sources(args.sources)
    keywords = preparation_keywords(args) | given(args, "like", "storage_options", "overwrite")
    with cluster(args):
        studies = prepare(sources, args.output, **keywords)
    print_report(studies)
    print(f"Wrote {redact(args.output)}")
