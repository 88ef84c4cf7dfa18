"""Write what a fit or programs found as one interactive HTML page."""

import argparse

from blast_dask.cli.options import given
from blast_dask.cli.results import (
    add_fit_options,
    add_meaning_options,
    add_programs_option,
    opened,
    opened_programs,
)

HELP = "write an HTML report of a fit or of programs"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the page, ending in .html")
    add_programs_option(parser)
    add_meaning_options(parser.add_argument)
    parser.add_argument("--color-by", default="study", help="sample metadata to colour scores by")


def run(args: argparse.Namespace) -> None:
    from blast_dask import report

    keywords = given(args, "gene_sets", "traits", "color_by", "overwrite")
    path = report(opened(args), args.output, programs=opened_programs(args), **keywords)
    print(f"The report is in {path}.")
