"""Write the loadings and scores of a fit or of programs as CSV tables."""

import argparse

from blast_dask.cli.results import add_fit_options, add_programs_option, opened, opened_programs

HELP = "write loadings and scores as tables"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the folder for the tables")
    add_programs_option(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask import export

    paths = export(
        opened(args), args.output, programs=opened_programs(args), overwrite=args.overwrite
    )
    print(*paths, sep="\n")
