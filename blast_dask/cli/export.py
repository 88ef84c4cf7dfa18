"""Write a fit's loadings and scores as CSV tables."""

import argparse

from blast_dask.cli.results import add_fit_options, opened

HELP = "write loadings and scores as tables"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the folder for the tables")


def run(args: argparse.Namespace) -> None:
    from blast_dask import export

    print(*export(opened(args), args.output, overwrite=args.overwrite), sep="\n")
