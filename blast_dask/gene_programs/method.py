"""What a way of finding programs provides. `programs.py` chooses one, and `writing.py` writes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from blast_dask.engine.runs.costs import Costs
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.store.schema import Schema


@dataclass(frozen=True)
class FoundPrograms:
    """The answer of any method. docs/stores.md explains the variables.

    Attributes
    ----------
    loadings, lfsr
        All genes by programs.
    scores
        For each study, samples by programs. Those of cells may be in the output already.
    strengths
        How much each study has of each program, on the scale that its status goes by.
    variables, study_variables
        The method's other variables by name: those of the root, and those of each study.
    """

    loadings: Array
    lfsr: Array
    scores: Sequence[Array]
    strengths: Array
    variables: Mapping[str, Array]
    study_variables: Sequence[Mapping[str, Array]]
    warnings: Sequence[str]


@dataclass(frozen=True)
class Method:
    """One way of finding programs.

    Attributes
    ----------
    schema
        Declares the variables that it stores.
    costs
        Takes the fields that all `Costs` have, and ``settings``.
    find
        Takes the planner's solver, and the output for what is too large to return. It reads the
        studies and keeps its checkpoints only through the sweeper.
    depth_remedy
        Ends the warning of a program that follows sequencing depth.
    """

    schema: Schema
    costs: Callable[..., Costs]
    find: Callable[[Sweeper, ProgramSettings, str, Output], FoundPrograms]
    depth_remedy: str
