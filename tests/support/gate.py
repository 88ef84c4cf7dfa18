"""A Dask preload that holds a worker's tasks, so that a test can strike in the middle of a stage.

A task waits for as long as the file hold-STAGE is in the folder GATE_FOLDER, where STAGE is the
first word of its stage. The file hold-STAGE-has-NAME then names its SLURM job or its pod.
"""

import os
import time
from pathlib import Path

from support.faults import listen


def dask_setup(worker):
    folder = Path(os.environ["GATE_FOLDER"])
    name = os.environ.get("SLURM_JOB_ID") or os.environ["HOSTNAME"]

    def wait(stage, is_task):
        hold = folder / f"hold-{stage.split()[0].lower()}"
        if is_task and hold.exists():
            Path(f"{hold}-has-{name}").touch()
            while hold.exists():
                time.sleep(0.1)

    listen(wait)


class Gate:
    """The test's side. Workers need `variables` in their environment."""

    def __init__(self, folder, *stages):
        self.folder = folder
        paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        self.variables = {
            "GATE_FOLDER": str(folder),
            "PYTHONPATH": os.pathsep.join(paths),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__name__]),
        }
        for stage in stages:
            self.hold(stage)

    def hold(self, stage):
        (self.folder / f"hold-{stage}").touch()

    def release(self, stage):
        (self.folder / f"hold-{stage}").unlink()

    def held_at(self, stage):
        """The jobs or pods that have had a task held at this stage."""
        return [mark.name.partition("-has-")[2] for mark in self.folder.glob(f"hold-{stage}-has-*")]
