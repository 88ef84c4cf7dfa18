"""Choosing each source's transform, from what its values are, the flags and the training data."""

from collections.abc import Mapping
from dataclasses import replace

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import LIBRARY_SIZE, PrepareSettings, Scale, Template
from blast_dask.preparing.values.recognition import Kind, Values
from blast_dask.preparing.values.sizes import PER_MILLION

TOP_GENES_OF_COUNTS = 5000
# Fewer are too few for a model of cells, so their logs are stored.
_FEWEST_CELLS = 50
_DONE = {
    Scale.LOG: "took log2(x + 1)",
    Scale.PER_10K: f"scaled each sample to {LIBRARY_SIZE:,} counts, and took log1p",
    Scale.PER_MILLION: "took log2(1 + counts per million), with sizes by the median of ratios",
    Scale.AS_IS: "took them as they are",
}


def choose_scales(
    found: Mapping[str, Values],
    sample_counts: Mapping[str, int],
    settings: PrepareSettings,
    template: Template | None,
    report: Report,
) -> tuple[PrepareSettings, dict[str, Scale]]:
    """Give the settings with nothing left open, and the scale of each source."""
    if template is None:
        samples = sum(sample_counts.values())
        are_cells = settings.cells
        if are_cells is None:
            are_cells = _are_cells(found, sample_counts, are_counts=bool(settings.counts))
        scales = {name: _scale(values, settings, are_cells) for name, values in found.items()}
        is_open = not (settings.counts or settings.rank_normal)
        is_sparse = bool(settings.cells or (are_cells and is_open and samples >= _FEWEST_CELLS))
        settings = _settled(settings, found, scales, is_sparse, samples)
    else:
        scales = {n: _training_scale(v, settings, template.settings) for n, v in found.items()}
        own = template.settings
        settings = replace(settings, counts=own.counts, cells=own.cells, log=own.log)
    if settings.min_counts and not any(scale.is_of_counts for scale in scales.values()):
        raise BlastError(
            "min_counts= applies to counts, and these values were not taken for counts. Pass "
            "counts=True (--counts) too, or leave it out."
        )
    _check_not_logged(found, scales, report)
    report.say_of_each(
        [(name, _remark(found[name], scale, settings)) for name, scale in scales.items()]
    )
    return settings, scales


def _are_cells(
    found: Mapping[str, Values], sample_counts: Mapping[str, int], *, are_counts: bool
) -> bool:
    """One donor's few cells, or one deeper run, must not split cells that belong together."""
    votes = 0
    for name, values in found.items():
        is_countable = are_counts or values.are_counts
        if values.are_cells and is_countable:
            votes += sample_counts[name]
        elif sample_counts[name] > 2 and (values.are_deep or not is_countable):
            return False
        else:
            votes -= sample_counts[name]
    return votes > 0


def _scale(values: Values, flags: PrepareSettings, are_cells: bool) -> Scale:
    if flags.log:
        return Scale.LOG
    if not (flags.counts or flags.cells):
        if flags.counts is False or flags.log is False:
            return Scale.AS_IS
        if not (values.are_counts or are_cells):
            return Scale.LOG if values.kind == Kind.AMOUNTS else Scale.AS_IS
    return Scale.PER_10K if are_cells else Scale.PER_MILLION


def _settled(
    settings: PrepareSettings,
    found: Mapping[str, Values],
    scales: Mapping[str, Scale],
    is_sparse: bool,
    samples: int,
) -> PrepareSettings:
    used = set(scales.values())
    cells = is_sparse and used == {Scale.PER_10K}
    selects = settings.top_genes is not None or settings.top_fraction is not None
    if samples > 2 and not (cells or selects) and all(scale.is_of_counts for scale in used):
        settings = replace(settings, top_genes=TOP_GENES_OF_COUNTS)
    return replace(
        settings,
        counts=any(scale.is_of_counts for scale in used),
        cells=cells,
        log=Scale.LOG in used,
        library_size=PER_MILLION if Scale.PER_MILLION in used else LIBRARY_SIZE,
        scales={str(found[name].kind): str(scale) for name, scale in scales.items()},
    )


def _training_scale(values: Values, flags: PrepareSettings, training: PrepareSettings) -> Scale:
    """Values of a kind that the training data had are treated as those were."""
    known = {Kind(kind): Scale(scale) for kind, scale in (training.scales or {}).items()}
    of_counts = next((scale for scale in known.values() if scale.is_of_counts), None)
    if training.cells:
        return Scale.PER_10K
    if flags.log or flags.counts:
        return Scale.LOG if flags.log else of_counts or Scale.PER_MILLION
    if flags.log is False or flags.counts is False:
        return Scale.AS_IS
    if values.kind in known:
        return known[values.kind]
    if values.kind == Kind.LOGS and Kind.OTHER not in known:
        return Scale.AS_IS
    are_logs = known.get(Kind.LOGS) == Scale.AS_IS or known.get(Kind.AMOUNTS) == Scale.LOG
    if values.kind == Kind.OTHER or not (are_logs or of_counts):
        return next(iter(known.values()))
    if of_counts:
        return of_counts
    return Scale.PER_MILLION if values.are_counts else Scale.LOG


def _check_not_logged(
    found: Mapping[str, Values], scales: Mapping[str, Scale], report: Report
) -> None:
    logs = [n for n, v in found.items() if v.may_be_logs or (v.log_base and scales[n] == Scale.LOG)]
    if refused := [name for name in logs if scales[name].is_of_counts]:
        raise BlastError(
            f"The values of {some_of(refused)} are not counts: they are small fractions, like "
            "logs, and no counts can be had back from them. Give raw counts, name their layer "
            "with layer= (--layer), or leave out counts=True (--counts) and cells=True (--cells)."
        )
    if twice := [name for name in logs if scales[name] == Scale.LOG]:
        report.say(
            f"The values of {some_of(twice)} look like logs already, and were logged again. If "
            "they are, leave out log=True (--log).",
            doubt=True,
        )


def _remark(values: Values, scale: Scale, settings: PrepareSettings) -> str:
    kind = str(values.kind)
    if scale.is_of_counts and values.kind != Kind.AMOUNTS:
        kind = "counts of cells" if scale == Scale.PER_10K else "bulk counts"
    if values.kind == Kind.TRANSFORMED_COUNTS:
        made = "scaled counts" if values.is_scaled else "counts"
        made = f"logs of {made}" if values.log_base else made
        kind = f"{made}, from which the {kind} were had back" if scale.is_of_counts else made
    elif values.kind == Kind.OTHER and not scale.is_of_counts:
        kind = "values of no known kind"
    done = _DONE[scale]
    if settings.cells:
        done = f"{'rounded and ' if values.has_fractions else ''}kept them for every gene"
    return f"{kind}; {done}"
