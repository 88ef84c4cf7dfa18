"""What the commands that read a fit have in common."""

import argparse
from collections.abc import Callable
from typing import Any

from blast_dask.cli.options import add_names_option, add_output_options, add_storage_option


def add_fit_options(parser: argparse.ArgumentParser, output: str, rotates: bool = True) -> None:
    parser.add_argument(
        "fit", metavar="FIT", help="a fit or programs store" if rotates else "a fit store"
    )
    add_output_options(parser, output)
    if rotates:
        parser.add_argument("--rotate", action="store_true", help="rotate the factors by varimax")
    add_storage_option(parser)


def opened(args: argparse.Namespace) -> Any:
    from blast_dask import rotate
    from blast_dask.store.results import as_result

    fit = as_result(args.fit, args.storage_options)
    return rotate(fit) if getattr(args, "rotate", False) else fit


def add_programs_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--programs", metavar="STORE", help="programs, to go beside the fit")


def opened_programs(args: argparse.Namespace) -> Any:
    from blast_dask import open_programs

    return args.programs and open_programs(args.programs, storage_options=args.storage_options)


def add_meaning_options(add: Callable[..., object]) -> None:
    add(
        "--gene-sets", nargs="+", action="extend", metavar="FILE", help="files of gene sets to test"
    )
    add_names_option(add, "--traits", "sample metadata to test, such as age stage")
