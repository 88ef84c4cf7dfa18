"""Faults that strike at a named stage of a run."""

import errno
import itertools
import logging
import os
import signal
import threading
from collections import Counter
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from blast_dask.stages import logger


def listen(listener):
    """Call ``listener(stage, is_task)`` as each stage or task begins. Returns how to stop."""

    def hear(record):
        listener(record.stage, record.is_task)
        return True

    logger.addFilter(hear)
    logger.setLevel(logging.DEBUG)

    def stop():
        logger.removeFilter(hear)
        logger.setLevel(logging.DEBUG if logger.filters else logging.NOTSET)

    return stop


@contextmanager
def stages_run():
    """Counts the tasks of each stage that begins."""
    tasks, lock = Counter(), threading.Lock()

    def count(stage, is_task):
        with lock:
            tasks[stage] += is_task

    stop = listen(count)
    try:
        yield tasks
    finally:
        stop()


def arm(stage, fault, *, visit=1, task=None):
    """Run `fault` when the stage begins for this time, or else before this one of its tasks.

    Both count from 1, and the name may be a shell pattern. Returns how to stop.
    """
    seen = itertools.count(1)

    def listener(name, is_task):
        if fnmatchcase(name, stage) and is_task == bool(task) and next(seen) == (task or visit):
            fault()

    return listen(listener)


@contextmanager
def strike(stage, fault, **when):
    """`arm`, for the body alone, which fails if the fault never struck."""
    struck = []
    stop = arm(stage, lambda: struck.append(stage) or fault(), **when)
    try:
        yield
    finally:
        stop()
        assert struck, f"The run never reached {stage!r} at {when}."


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


def interrupted(stage, run, **when):
    """Have `run` fail at this stage."""
    with strike(stage, interrupt, **when), pytest.raises(Interrupted):
        run()
