"""Choosing the samples and genes to keep, from what the survey measured."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.inputs.report import Report, counted
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.source import Labels
from blast_dask.inputs.studies import Study
from blast_dask.inputs.survey import Moments


def drop_empty_samples(
    studies: Mapping[str, Study], moments: Mapping[str, Moments], counts: bool, report: Report
) -> dict[str, Study]:
    """Drop the samples with no counts, or no values: there is nothing to scale or fill from."""
    kept, remarks, lacking = dict(studies), [], "counts" if counts else "values"
    for name, study in studies.items():
        empty = moments[name].empty_samples
        if len(empty) == len(study.obs):
            raise BlastError(f"No sample of study {name!r} has any {lacking}. Leave the study out.")
        if len(empty):
            some = report.record_labels("empty_samples", name, study.obs[empty])
            remarks.append(
                (name, f"dropped {counted(len(empty), 'sample')} with no {lacking} ({some})")
            )
            kept[name] = study.restricted(np.delete(np.arange(len(study.obs)), empty))
    report.say_of_each(remarks, doubt=True)
    return kept


def complete_enough(
    genes: Labels,
    studies: Mapping[str, Study],
    moments: Mapping[str, Moments],
    missing: str,
    report: Report,
) -> NDArray[np.intp]:
    """The positions of the genes that the rule for missing values keeps."""
    needed, extent = (1.0, "some") if missing == "drop" else (0.5, "over half")
    enough = {name: moments[name].observed >= needed * len(s.obs) for name, s in studies.items()}
    kept = np.logical_and.reduce(list(enough.values()))
    if not kept.any():
        worst = min(enough, key=lambda name: enough[name].sum())
        remedy = "Use missing='mean', or leave" if missing == "drop" else "Leave"
        raise BlastError(
            f"No gene is left: each is missing in {extent} of a study's samples, most often in "
            f"{worst!r}. {remedy} that study out."
        )
    if not kept.all():
        some = report.record_labels("genes", "dropped_as_missing", genes[~kept])
        dropped = counted(int((~kept).sum()), "gene")
        report.say(f"Dropped {dropped} missing in {extent} of a study's samples ({some}).")
    return np.flatnonzero(kept)


def most_variable(
    candidates: NDArray[np.intp], moments: Mapping[str, Moments], settings: Settings, report: Report
) -> NDArray[np.intp]:
    """Apply `top_genes` or `top_fraction`. Ties go to the earlier gene."""
    if settings.top_genes is None and settings.top_fraction is None:
        return candidates
    # Rounded, so that the order of summation cannot break a tie. Spreads cannot overflow.
    spreads = [np.sqrt(m.variance[candidates]).astype(np.float32) for m in moments.values()]
    if settings.top_fraction is not None:
        count = math.ceil(round(settings.top_fraction * len(candidates), 6))
        tops = np.concatenate([np.argsort(-spread, kind="stable")[:count] for spread in spreads])
        chosen = np.flatnonzero(np.bincount(tops) == len(spreads))
        rule = f"those among the {settings.top_fraction * 100:g}% most variable in every study"
        if not len(chosen):
            raise BlastError(
                f"No gene is left: there are none of {rule}. Raise top_fraction, or use top_genes."
            )
    else:
        # By ranks, so that a study on a larger scale does not decide alone.
        ranks = sum(pd.Series(spread).rank().to_numpy() for spread in spreads)
        chosen = np.sort(np.argsort(-ranks, kind="stable")[: settings.top_genes])
        rule = "the most variable within studies"
    report.record("genes", "dropped_as_less_variable", len(candidates) - len(chosen))
    report.say(f"Kept {len(chosen):,} of {counted(len(candidates), 'gene')}: {rule}.")
    return candidates[chosen]
