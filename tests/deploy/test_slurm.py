"""The files in deploy/slurm, on a real single-node SLURM. Its daemons need root."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from support.buckets import s3_server
from support.deployment import (
    OF_CELLS,
    ROOT,
    assert_same_analysis,
    assert_same_fit,
    free_ports,
    running,
    wait_for,
)
from support.gate import Gate

import blast_dask as bd

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=32 RealMemory=128000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def ask(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, **options).stdout.split()


@pytest.fixture(scope="module")
def slurm():
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        pytest.skip("needs root, and the packages slurmctld, slurmd, slurm-client and munge")
    with ExitStack() as stack:
        # Not under tmp_path: a socket's path must be short.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        host = socket.gethostname().split(".")[0]
        text = CONFIGURATION.format(host=host, home=home, ports=free_ports(2))
        (home / "slurm.conf").write_text(text)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        home.chmod(0o755)
        files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(running(["munged", "-F", f"--socket={home}/munge.socket", *files]))
        wait_for((home / "munge.socket").exists, "munge")
        stack.enter_context(running(["slurmctld", "-D"]))
        stack.enter_context(running(["slurmd", "-D", "-N", host]))
        wait_for(lambda: ask("sinfo", "-h", "-o", "%T") == ["idle"], "the node")
        try:
            yield
        finally:
            ask("scancel", "--partition=test")
            wait_for(lambda: not ask("squeue", "-h"), "the jobs to end")


class Submission:
    """A command, submitted with the shipped files. Only the network and the gate are our own."""

    def __init__(self, folder, command, jobs, holds=(), output=None, **changes):
        self.folder = shutil.copytree(ROOT / "deploy/slurm", folder / "my $HOME; it's")
        self.gate = Gate(self.folder, *holds)
        config = yaml.safe_load((self.folder / "jobqueue.yaml").read_text())
        config["jobqueue"]["slurm"] |= {"interface": "lo", **changes}
        (self.folder / "jobqueue.yaml").write_text(yaml.safe_dump(config))
        self.output = output or self.folder / "a `fit` $(here).zarr"
        self._command = ["sbatch", "--parsable", "submit.sh", *command, "-o", self.output]
        self._variables = {"BLAST_PYTHON": sys.executable, "BLAST_JOBS": jobs} | self.gate.variables
        self.submit()

    def submit(self):
        environment = os.environ | self._variables | {"BLAST_POLL_SECONDS": "1"}
        (self.driver,) = ask(*self._command, cwd=self.folder, env=environment, check=True)

    def log(self):
        return (self.folder / f"slurm-{self.driver}.out").read_text()

    def job_held_at(self, stage):
        wait_for(lambda: self.gate.held_at(stage) or has_ended(self.driver), stage)
        assert not has_ended(self.driver), self.log()
        return self.gate.held_at(stage)[0]

    def exit_status(self):
        wait_for(lambda: has_ended(self.driver), "the driver", 600)
        wait_for(lambda: not ask("squeue", "-h"), "the driver to cancel its workers", 120)
        return described(self.driver)["ExitCode"]


def has_ended(job):
    return job not in ask("squeue", "-h", "-o", "%i")


def described(job):
    return dict(part.partition("=")[::2] for part in ask("scontrol", "show", "job", job))


def test_shipped_settings_survive_a_time_limit_a_cancellation_and_a_requeue(
    slurm, studies, local_fit, tmp_path
):
    run = Submission(tmp_path, ["fit", studies], "1", holds=("gram", "statistics", "sampling"))

    first = run.job_held_at("gram")
    assert described(first)["NumCPUs"] == "8"
    ask("scontrol", "update", f"JobId={first}", "EndTime=now+1", check=True)
    wait_for(lambda: has_ended(first), "the time limit")
    assert described(first)["JobState"] == "TIMEOUT"
    run.gate.release("gram")

    second = run.job_held_at("statistics")
    assert second != first
    logged = len(run.log())
    ask("scontrol", "update", "PartitionName=test", "State=DOWN", check=True)
    try:
        ask("scancel", "--full", "--signal=KILL", second, check=True)
        wait_for(lambda: has_ended(second), "the cancellation")
        wait_for(lambda: "Waiting for workers" in run.log()[logged:], "a word about the wait")
    finally:
        ask("scontrol", "update", "PartitionName=test", "State=UP", check=True)
    run.gate.release("statistics")

    third = run.job_held_at("sampling")
    ask("scontrol", "requeue", run.driver, check=True)
    wait_for(lambda: has_ended(third), "the driver to cancel its workers")
    wait_for(lambda: described(run.driver)["JobState"] == "PENDING", "the requeue")
    run.gate.release("sampling")
    # From here on, to redo a finished stage is to hang.
    run.gate.hold("statistics")
    # SLURM would let two minutes pass.
    ask("scontrol", "update", f"JobId={run.driver}", "StartTime=now", check=True)

    assert run.exit_status() == "0:0", run.log()
    assert described(run.driver)["Restarts"] == "1"
    assert_same_fit(bd.open_fit(run.output), local_fit)
    run.submit()
    assert run.exit_status() == "0:0", run.log()
    assert "already finished" in run.log()


def test_an_adaptive_range_survives_a_cancelled_job(slurm, studies, local_fit, tmp_path):
    run = Submission(tmp_path, ["fit", studies], "1:2", holds=["statistics"], cores=2, processes=2)
    victim = run.job_held_at("statistics")
    ask("scancel", "--full", "--signal=KILL", victim, check=True)
    wait_for(lambda: has_ended(victim), "the cancellation")
    run.gate.release("statistics")
    assert run.exit_status() == "0:0", run.log()
    assert_same_fit(bd.open_fit(run.output), local_fit)


def test_worker_jobs_that_cannot_start_are_not_submitted_for_ever(slurm, studies, tmp_path):
    run = Submission(tmp_path, ["fit", studies], "1", **{"job-script-prologue": ["exit 1"]})
    assert run.exit_status() == "1:0"
    assert "keep ending before their workers connect" in run.log()


def test_analyze_runs_from_a_bucket_to_a_bucket(slurm, tables, local_analysis, tmp_path):
    with s3_server() as server:
        bucket = server.new_bucket()
        server.upload(tables, bucket)
        command = ["analyze", f"{bucket}/study_1.tsv", f"{bucket}/study_2.tsv"]
        results = f"{bucket}/results"
        run = Submission(tmp_path, command, "1", output=results, cores=2, processes=2)
        assert run.exit_status() == "0:0", run.log()
        assert_same_analysis(server.download(results, tmp_path / "results"), local_analysis)


def test_cells_go_from_a_bucket_to_a_bucket(slurm, cells, local_cell_analysis, tmp_path):
    with s3_server() as server:
        server.upload(cells, bucket := server.new_bucket())
        command, results = ["analyze", f"{bucket}/cells.h5ad", *OF_CELLS], f"{bucket}/results"
        run = Submission(tmp_path, command, "1", output=results, cores=2, processes=2)
        assert run.exit_status() == "0:0", run.log()
        assert_same_analysis(server.download(results, tmp_path / "results"), local_cell_analysis)
