"""The library's messages name options, and do not know which command is running."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

_ADVISED = re.compile(r"(\(|, )(--[a-z][a-z-]*)[^()]*\)")
# The running command first. It is no context variable, since other threads warn too.
_options: list[tuple[str, Collection[str]]] = []


@contextmanager
def running(command: str, options: Mapping[str, Collection[str]]) -> Iterator[None]:
    """`options` has those of every command."""
    _options[:] = sorted(options.items(), key=lambda each: each[0] != command)
    try:
        yield
    finally:
        _options.clear()


def for_this_command(message: str) -> str:
    """In place of an option that would be refused, name the command that takes it."""

    def reworded(found: re.Match[str]) -> str:
        owners = [name for name, own in _options if found[2] in own]
        if not _options or owners[:1] == [_options[0][0]]:
            return found[0]
        return found[1] + (f"an option of 'blast-dask {owners[0]}')" if owners else "in Python)")

    return _ADVISED.sub(reworded, message)
