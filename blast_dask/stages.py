"""A log of the stages of a run, which shows where one that died had got to.

Set the logger ``blast_dask.stages`` to DEBUG to see it. Tests inject their faults through it.
"""

import logging

logger = logging.getLogger(__name__)


def begin_stage(stage: str) -> None:
    """Log a stage in the calling process. A graph's stage has the name of its progress bar."""
    logger.debug("%s: the stage begins.", stage, extra={"stage": stage, "is_task": False})


def begin_task(stage: str) -> None:
    """Log one of a stage's tasks, in the process that runs it."""
    logger.debug("%s: a task begins.", stage, extra={"stage": stage, "is_task": True})
