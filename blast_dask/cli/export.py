"""Write as CSV tables the loadings and scores of a fit or programs, or the values of studies."""

import argparse

from blast_dask.cli.results import add_fit_options, add_programs_option, opened, opened_programs

HELP = "write loadings and scores, or studies, as tables"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the folder for the tables")
    add_programs_option(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask import export, open_studies
    from blast_dask.store.location import Location
    from blast_dask.store.results import as_scored
    from blast_dask.store.studies import is_studies_store

    location = Location.of(args.fit, args.storage_options)
    opener = open_studies if is_studies_store(location) else as_scored
    paths = export(
        opened(args) if args.rotate else opener(location),
        args.output,
        programs=opened_programs(args),
        overwrite=args.overwrite,
    )
    print(*paths, sep="\n")
