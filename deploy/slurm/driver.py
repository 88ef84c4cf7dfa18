"""Run a blast-dask command on SLURM worker jobs: driver.py JOBS|MIN:MAX COMMAND [OPTION...]"""

import asyncio
import math
import os
import re
import shlex
import signal
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client
from distributed.deploy import Adaptive

from blast_dask.cli.main import build_parser, main
from blast_dask.engine.graphs.workers import first_worker

# How often SLURM is asked which worker jobs it still has.
POLL_SECONDS = float(os.environ.get("BLAST_POLL_SECONDS", "30"))
# So many jobs for each that is wanted may end without a worker, before the driver gives up.
FAILED_STARTS = 3


class WholeJobs(Adaptive):
    """Scales by whole jobs, and replaces those that have ended.

    Dask itself never forgets a job that had several processes, so it would not replace one.
    """

    def __init__(self, cluster, **options):
        self.processes = cluster._dummy_job.worker_processes
        self.connected = set()
        self.failed_starts = 0
        self.next_poll = 0.0
        one = self.processes == 1
        self.job_of = job_of = lambda name: name if one else name.rpartition("-")[0]
        super().__init__(cluster, worker_key=lambda worker: job_of(worker.name), **options)

    async def target(self):
        await self.forget_ended_jobs()
        return math.ceil(await super().target() / self.processes) * self.processes

    async def forget_ended_jobs(self):
        cluster, now = self.cluster, asyncio.get_running_loop().time()
        self.connected.update(map(self.job_of, cluster.observed))
        if cluster.observed:
            self.failed_starts = 0
        if now < self.next_poll:
            return
        self.next_poll = now + POLL_SECONDS
        jobs = {name: job.job_id for name, job in cluster.workers.items()}
        queued = await queued_jobs()
        ended = [name for name, job in jobs.items() if queued is not None and job not in queued]
        for name in ended:
            print(f"Worker job {jobs[name]} has ended, and is replaced if needed.", flush=True)
        self.failed_starts += len(set(ended) - self.connected)
        if self.failed_starts >= FAILED_STARTS * self.minimum / self.processes:
            self.next_poll = math.inf
            os.kill(os.getpid(), signal.SIGUSR1)
        elif ended:
            await cluster.scale_down(ended)


async def queued_jobs():
    """The ids of this user's jobs that wait or run; None if SLURM does not answer."""
    # The user's SQUEUE_… variables could hide jobs.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    squeue = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, env=environment
    )
    output, _ = await squeue.communicate()
    return None if squeue.returncode else set(output.decode().split())


def give_up(*_):
    sys.exit("Worker jobs keep ending before their workers connect. Their slurm-JOBID.out say why.")


def run(jobs: str, command: list[str]) -> int:
    counts = re.fullmatch(r"([1-9]\d*)(?::([1-9]\d*))?", jobs)
    if counts is None or int(counts[1]) > int(counts[2] or counts[1]):
        sys.exit(f"Cannot start {jobs!r} worker jobs. Give a number or a range, such as 4 or 1:16.")
    # A mistyped option should not wait in the queue for workers.
    arguments = build_parser().parse_args(command)
    if arguments.command is None:
        sys.exit("Give a command, such as: analyze study_1.tsv study_2.tsv --output results")
    # This job may be requeued just after it has finished its output.
    if hasattr(arguments, "skip_finished"):
        command = [command[0], "--skip-finished", *command[1:]]
    # SLURM ends a job with SIGTERM. Unwinding cancels the worker jobs and frees the output.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGUSR1, give_up)
    # These describe the driver's job, and would be inherited by the workers' jobs.
    for name in [name for name in os.environ if name.startswith("SLURM_MEM_PER_")]:
        del os.environ[name]

    # dask-jobqueue pastes the interpreter's path into a shell script as it is.
    with (
        SLURMCluster(python=shlex.quote(sys.executable)) as cluster,
        Client(cluster, direct_to_workers=True),
    ):
        # Fixed jobs are a range too, so that a pre-empted or timed-out job is replaced.
        fewest, most = int(counts[1]), int(counts[2] or counts[1])
        cluster.adapt(Adaptive=WholeJobs, minimum_jobs=fewest, maximum_jobs=most)
        if not getattr(arguments, "dry_run", False):
            return main(command)
        # The plan follows the workers' memory, so one must be there to ask.
        with first_worker():
            return main(command)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(run(sys.argv[1], sys.argv[2:]))
