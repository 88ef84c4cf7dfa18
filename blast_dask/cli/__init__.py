"""The ``blast-dask`` command. Its modules import nothing heavy until a command runs."""

from blast_dask.cli.main import main

__all__ = ["main"]
