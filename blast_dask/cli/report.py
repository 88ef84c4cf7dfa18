"""Write a fit's pictures, settings and warnings as one HTML page."""

import argparse

from blast_dask.cli.results import add_fit_options, opened

HELP = "write an HTML report of a fit"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the page, ending in .html")
    parser.add_argument("--color-by", default="study", help="sample metadata to colour scores by")


def run(args: argparse.Namespace) -> None:
    from blast_dask import report

    path = report(opened(args), args.output, color_by=args.color_by, overwrite=args.overwrite)
    print(f"The report is in {path}.")
