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
from support.deployment import ROOT, assert_same_fit, free_ports, running, wait_for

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
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES State=UP
"""

# Holds the tasks of a worker at its third, until the file `go` appears.
GATE = """\
import os, pathlib, time
from distributed import WorkerPlugin

class Gate(WorkerPlugin):
    finished = 0

    def transition(self, key, start, finish, **_):
        self.finished += start == "executing"
        if self.finished == 3:
            pathlib.Path("held-" + os.environ["SLURM_JOB_ID"]).touch()
            while not os.path.exists("go"):
                time.sleep(0.1)

async def dask_setup(worker):
    await worker.plugin_add(Gate(), name="gate")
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


@pytest.mark.parametrize("jobs", ["2", "1:2"])
def test_fit_survives_a_cancelled_worker_job(slurm, studies, local_fit, tmp_path, jobs):
    folder = shutil.copytree(ROOT / "deploy/slurm", tmp_path / "my $HOME; it's")
    (folder / "gate.py").write_text(GATE)
    config = yaml.safe_load((folder / "jobqueue.yaml").read_text())
    config["jobqueue"]["slurm"] |= {"cores": 1, "processes": 1, "memory": "2GiB", "interface": "lo"}
    config["jobqueue"]["slurm"]["worker-extra-args"] += ["--preload", "gate.py"]
    (folder / "jobqueue.yaml").write_text(yaml.safe_dump(config))
    output = folder / "a `fit` $(here).zarr"
    environment = os.environ | {"BLAST_PYTHON": sys.executable, "BLAST_JOBS": jobs}
    command = ["sbatch", "--parsable", "submit.sh", "fit", studies, "--output", output]
    (driver,) = ask(*command, cwd=folder, env=environment, check=True)

    def ended():
        return driver not in ask("squeue", "-h", "-o", "%i")

    def log():
        return (folder / f"slurm-{driver}.out").read_text()

    wait_for(lambda: any(folder.glob("held-*")) or ended(), "a worker in mid-run")
    assert not ended(), log()
    assert len(ask("squeue", "-h", "-o", "%i", "--name=blast-worker")) >= int(jobs[0])
    victim = next(folder.glob("held-*")).name.removeprefix("held-")
    ask("scancel", "--full", "--signal=KILL", victim, check=True)
    wait_for(lambda: victim not in ask("squeue", "-h", "-o", "%i"), "the cancellation")
    (folder / "go").touch()
    wait_for(ended, "the fit")
    assert "Wrote" in log(), log()
    assert_same_fit(bd.open_fit(output), local_fit)
    wait_for(lambda: not ask("squeue", "-h"), "the driver to cancel its workers", 60)
