"""Options that several commands share."""

import argparse
import json
from collections.abc import Callable
from typing import Any


def add_output_options(
    parser: argparse.ArgumentParser, what: str, *, required: bool = True
) -> None:
    parser.add_argument("-o", "--output", required=required, metavar="PATH", help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def add_skip_option(parser: argparse.ArgumentParser) -> None:
    """The command's `Transaction` needs a recipe and a data version. `main` acts on the option."""
    parser.add_argument(
        "--skip-finished",
        action="store_true",
        help="succeed if the same settings and inputs have already given this output",
    )


def add_storage_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-options",
        type=_json_object,
        metavar="JSON",
        help="fsspec options for URLs; keep credentials in the environment instead",
    )


def add_rank_options(add: Callable[..., object]) -> None:
    """`add` is the ``add_argument`` of the group that they belong in."""
    add("--shared-rank", type=int, metavar="K", help="the number of shared factors")
    each = "the number of specific factors, of all studies or of each"
    add("--specific-ranks", type=whole_numbers, metavar="Q[,Q...]", help=each)


def add_names_option(add: Callable[..., object], flag: str, help: str) -> None:
    add(flag, nargs="+", action="extend", metavar="NAME", help=help)


def add_covariates_option(add: Callable[..., object]) -> None:
    add_names_option(add, "--covariates", "sample metadata to adjust for, such as age sex")


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were given, so that defaults are written once, in the library."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def whole_numbers(text: str) -> int | list[int]:
    """One number for all studies, or one for each with commas between."""
    try:
        numbers = [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("expected whole numbers, such as 5 or 5,3,4") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError("expected a JSON object, such as '{\"anon\": true}'")
    return value
