"""What a reader must be told of a test: who was in it, and what could not be tested."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from blast_dask.errors import counted, some_of
from blast_dask.interpretation.comparisons import POOLED, study_label
from blast_dask.interpretation.designs import Design
from blast_dask.studies.traits import Trait, varies

_MOST_NUMBERED_GROUPS = 30


def patients_in_words(design: Design) -> str:
    """Count the patients of a test of survival, and name those that were left out."""
    table, comparison = design.table, design.comparison()
    assert comparison is not None
    patients, events = len(comparison.pooled.values), int(comparison.pooled.values[:, 1].sum())
    noun = "cell" if table.are_cells and not (design.unit or design.of_whole_studies) else "patient"
    said = (
        f"The test of survival ({design.trait.name!r}) has {counted(patients, noun)}: "
        f"{events:,} with the event, and {patients - events:,} censored."
    )
    names, used = np.concatenate(table.obs), design.is_used
    if design.of_whole_studies:
        names = np.array(table.studies)[table.row_studies]
    elif design.unit is not None:
        labels = np.concatenate((unit := design.unit.as_category()).values)
        names = np.where(np.isnan(labels), names, unit.labelled(labels))
    kept = pd.Series(used).groupby([table.row_studies, names]).any()
    in_study = kept.groupby(level=0).transform("any")
    lost = []
    if len(studies := kept.index.get_level_values(0)[~in_study].unique()):
        lost.append(f"all of study {some_of((table.studies[at] for at in studies), 6)}")
    if len(others := kept.index.get_level_values(1)[in_study & ~kept]):
        lost.append(f"{counted(len(others), noun)} ({some_of(others, 6)})")
    needed = some_of((trait.name for trait in (*design.tested, *design.adjust)), 8)
    return f"{said} Left out for want of one of {needed}: {', and '.join(lost)}." if lost else said


def doubts(design: Design, rows: pd.DataFrame) -> Iterator[str]:
    """Yield the warnings about the rows of one trait."""
    table, trait, studies = design.table, design.trait, set(rows["study"])
    if design.within is not None:
        tested = set(rows["within"])
        if lacking := [level for level in design.within.levels or () if level not in tested]:
            yield (
                f"{trait.name!r} cannot be tested where {design.within.name!r} is "
                f"{some_of(lacking, 8)}: too few samples there differ in it."
            )
    terms = set(rows["term"][rows["study"] == POOLED])
    if untested := [
        level
        for level in trait.levels or ()
        if not any(t.startswith(f"{level} vs ") or t.endswith(f" vs {level}") for t in terms)
    ]:
        other_cause = ", or it cannot be told from what is adjusted for" if design.adjust else ""
        yield (
            f"The level {some_of(untested, 8)} of {trait.name!r} is not tested: no study has it "
            f"beside another level, in samples with all the metadata that the test needs"
            f"{other_cause}."
        )
    if not design.is_survival:
        yield from _numbered_groups(trait)
    if design.of_whole_studies:
        if not table.are_usages:
            yield (
                f"{trait.name!r} is constant within every study, so the studies' means are "
                "compared. That is sound only if all were measured on one platform and in one "
                "way, as the donors of one atlas are."
            )
        return
    # Where each study is one pair, none has a test of its own, and that is no surprise.
    are_pairs = design.unit is not None and studies == {POOLED}
    if silent := [
        name
        for name, own in zip(table.studies, trait.values, strict=True)
        if study_label(name) not in studies and not (are_pairs and varies(own))
    ]:
        yield (
            f"Study {some_of(silent, 12)} has no test of its own for {trait.name!r} "
            f"({len(silent):,} of {len(table.studies):,} studies). Too few of its samples "
            f"{'have an event' if design.is_survival else 'have it, or differ in it'}"
            f"{' beside what is adjusted for' if design.adjust else ''}."
        )


def _numbered_groups(trait: Trait) -> Iterator[str]:
    """Clusters and batches are counted from 0 or 1, and each number occurs several times."""
    values = np.concatenate(trait.values)
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if trait.levels is not None or not 2 < len(found) <= _MOST_NUMBERED_GROUPS or counts.min() < 2:
        return
    if found[0] in (0, 1) and (np.diff(found) == 1).all():
        yield (
            f"{trait.name!r} has only the whole values {found[0]:g} to {found[-1]:g}, and was "
            "tested as a number, by its slope. If they name groups, prepare the data with "
            f"categories=[{trait.name!r}] (--categories)."
        )


def cautions_in_words(rows: pd.DataFrame) -> Iterator[str]:
    """Yield a warning for each kind of caution in the whole table."""
    if len(marked := rows[rows["caution"] == "ambient"]):
        yield (
            f"Ambient RNA would explain {counted(len(marked), 'test')} of "
            f"{some_of(marked['trait'].unique())} (program "
            f"{some_of(marked['program'].unique(), 6)}): "
            "the programs of some cell types move alike in the others. They have the "
            "caution 'ambient' and no q-value. Remove ambient RNA first, as CellBender or SoupX do."
        )
    if len(marked := rows[rows["caution"] == "infinite"]):
        yield (
            f"In {counted(len(marked), 'test')} of survival (study "
            f"{some_of(marked['study'].unique())}) the scores order the events perfectly, so the "
            "effect is infinite. They have the caution 'infinite', and the p-value of the "
            "likelihood ratio."
        )
