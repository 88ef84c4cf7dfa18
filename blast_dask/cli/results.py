"""What the commands that read a fit have in common."""

import argparse
from typing import Any

from blast_dask.cli.options import add_output_options, add_storage_option


def add_fit_options(parser: argparse.ArgumentParser, output: str, rotates: bool = True) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit store")
    add_output_options(parser, output)
    if rotates:
        parser.add_argument("--rotate", action="store_true", help="rotate the factors by varimax")
    add_storage_option(parser)


def opened(args: argparse.Namespace) -> Any:
    from blast_dask import open_fit, rotate

    fit = open_fit(args.fit, storage_options=args.storage_options)
    return rotate(fit) if getattr(args, "rotate", False) else fit
