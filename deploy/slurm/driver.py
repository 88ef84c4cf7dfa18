"""Run a blast-dask command on SLURM worker jobs: driver.py JOBS|MIN:MAX COMMAND [OPTION...]"""

import os
import re
import shlex
import signal
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

from blast_dask.cli.main import build_parser, main


def run(jobs: str, command: list[str]) -> int:
    counts = re.fullmatch(r"([1-9]\d*)(?::([1-9]\d*))?", jobs)
    if counts is None or int(counts[1]) > int(counts[2] or counts[1]):
        sys.exit(f"Cannot start {jobs!r} worker jobs. Give a number or a range, such as 4 or 1:16.")
    # A mistyped option should not wait in the queue for workers.
    if build_parser().parse_args(command).command is None:
        sys.exit("Give a command, such as: fit studies.zarr --output fit.zarr")
    # SLURM ends a job with SIGTERM. Unwinding cancels the worker jobs and frees the output.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # These describe the driver's job, and would be inherited by the workers' jobs.
    for name in [name for name in os.environ if name.startswith("SLURM_MEM_PER_")]:
        del os.environ[name]

    # dask-jobqueue pastes the interpreter's path into a shell script as it is.
    with SLURMCluster(python=shlex.quote(sys.executable)) as cluster, Client(cluster) as client:
        # Fixed jobs are a range too, so that a pre-empted or timed-out job is replaced.
        cluster.adapt(minimum_jobs=int(counts[1]), maximum_jobs=int(counts[2] or counts[1]))
        # Block sizes follow the workers' memory, so one must be there to ask.
        print("Waiting for the first worker.", flush=True)
        client.wait_for_workers(1)
        return main(command)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(run(sys.argv[1], sys.argv[2:]))
