"""A log of the stages of a run, which shows where one that died had got to.

Set the logger ``blast_dask.stages`` to DEBUG to see it. Tests inject their faults through it.
"""

import logging

logger = logging.getLogger(__name__)


def begin_stage(stage: str) -> None:
    """In the calling process. A graph's stage has the name of its progress bar."""
    logger.debug("%s: the stage begins.", stage, extra={"stage": stage, "is_task": False})


def begin_task(stage: str) -> None:
    """In the process that runs one of the stage's tasks."""
    logger.debug("%s: a task begins.", stage, extra={"stage": stage, "is_task": True})
