"""Test whether a new study has known programs, and write its verdicts and scores as tables.

A raw file is prepared as the training data were.
"""

import argparse

from blast_dask.cli.score import add_new_data_options, programs_and_data

HELP = "test whether a new study has known programs"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_new_data_options(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask import export, replicate

    with programs_and_data(args) as (programs, data):
        found = replicate(programs, data)
    paths = export(found, args.output, overwrite=args.overwrite)
    for status in ("active", "unsure", "absent"):
        numbers = found["program"].to_numpy()[found["status"].to_numpy() == status]
        print(f"{status.capitalize()}: {', '.join(map(str, numbers)) or 'none'}")
    print(*paths, sep="\n")
