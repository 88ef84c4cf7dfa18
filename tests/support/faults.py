"""Faults that strike at a chosen call inside the package."""

import errno
import importlib
import itertools
import os
import signal
from pathlib import Path

import pytest


def strike(place, call, fault, setattr=setattr):
    """Run `fault` just before the given call, counted from 1, of 'module:function'."""
    module, _, path = place.partition(":")
    owner = importlib.import_module(f"blast_dask.{module}")
    *parents, name = path.split(".")
    for parent in parents:
        owner = getattr(owner, parent)
    original, calls = getattr(owner, name), itertools.count(1)

    def struck(*arguments, **keywords):
        if next(calls) == call:
            fault()
        return original(*arguments, **keywords)

    setattr(owner, name, struck)


def kill_this_process():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk(after, setattr):
    """Let this many files be written, then fail every write partway. Returns the attempts."""
    attempts, original = [], Path.open

    class FullFile:
        def __init__(self, file):
            self.file = file

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def writelines(self, parts):
            self.write(parts[0])

        def write(self, data):
            self.file.write(bytes(data)[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def opener(path, mode="r", *arguments, **keywords):
        file = original(path, mode, *arguments, **keywords)
        if mode != "wb":
            return file
        attempts.append(path)
        return FullFile(file) if len(attempts) > after else file

    setattr(Path, "open", opener)
    return attempts


class Interrupted(Exception):
    pass


def interrupt():
    raise Interrupted


def interrupted(place, call, run):
    """Have `run` fail just before the given call of 'module:function'."""
    with pytest.MonkeyPatch.context() as patch:
        strike(place, call, interrupt, patch.setattr)
        with pytest.raises(Interrupted):
            run()
