"""Parse the command line, run a command, and report its failure in a line or two."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from blast_dask._version import __version__
from blast_dask.cli.advice import for_this_command, running
from blast_dask.cli.options import add_skip_option
from blast_dask.errors import BlastError, BlastWarning

# Each is a module here with `HELP`, `add_options(parser)` and `run(args)`.
_COMMANDS = (
    *("analyze", "demo", "simulate", "prepare", "fit", "programs", "compare", "correct"),
    *("score", "replicate", "pseudobulk", "summary", "report", "network", "export"),
)
_RESUMABLE = ("analyze", "fit", "prepare", "programs")

# A job may try again after a fault (75 is EX_TEMPFAIL); bad input would fail again.
BAD_INPUT, BAD_USAGE, FAULT, INTERRUPTED = 1, 2, 75, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_USAGE, f"{self.prog}: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="blast-dask",
        description="Gene programs and multi-study factor analysis (BLAST) at genome scale. "
        "Start with analyze.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"blast-dask {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    options: dict[str, list[str]] = {}
    parser.set_defaults(options_by_command=options)
    for name in _COMMANDS:
        module = import_module(f"blast_dask.cli.{name}")
        command = commands.add_parser(
            name, help=module.HELP, description=module.__doc__, allow_abbrev=False
        )
        module.add_options(command)
        if name in _RESUMABLE:
            add_skip_option(command)
        command.set_defaults(run=module.run)
        options[name] = list(command._option_string_actions)
    return parser


def parsed(words: Sequence[str]) -> argparse.Namespace:
    """The options, with the command's `run` and its own `words`."""
    return build_parser().parse_args(words, argparse.Namespace(words=list(words)))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = parsed(sys.argv[1:] if argv is None else argv)
    if args.command is None:
        build_parser().print_help()
        return 0
    with warnings.catch_warnings(), running(args.command, args.options_by_command):
        warnings.simplefilter("always", BlastWarning)
        warnings.showwarning = _show_warning
        try:
            _run(args)
        except KeyboardInterrupt:
            _complain("interrupted. Run the same command again; it goes on where it stopped.")
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("BLAST_DASK_DEBUG"):
                raise
            _complain(f"error: {_explain(error)}")
            return BAD_INPUT if _is_bad_input(error) else FAULT
    return 0


def _run(args: argparse.Namespace) -> None:
    if not getattr(args, "skip_finished", False):
        args.run(args)
        return
    from blast_dask.store.transactions.finished import skipping_finished

    with skipping_finished() as skipped:
        args.run(args)
    for label in skipped:
        _complain(f"{label} was already finished, with the same settings and inputs.")


def _is_bad_input(error: Exception) -> bool:
    from blast_dask.store.problems import LostWorkError, NoRoomError

    wrong_path = FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError
    is_refusal = isinstance(error, BlastError | ImportError | wrong_path)
    return is_refusal and not isinstance(error, LostWorkError | NoRoomError)


def _explain(error: Exception) -> str:
    if isinstance(error, BlastError | ImportError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Mend that and run the same command again; finished work is kept."
    summary = " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {summary} (set BLAST_DASK_DEBUG=1 for a traceback)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}")


def _complain(text: str) -> None:
    from blast_dask.store.location import redact

    print(f"blast-dask: {for_this_command(redact(text))}", file=sys.stderr)
