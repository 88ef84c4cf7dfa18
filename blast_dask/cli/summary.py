"""Print the studies, ranks, settings and warnings of a fit, programs or studies store."""

import argparse
from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import TYPE_CHECKING

from blast_dask.cli.options import add_storage_option
from blast_dask.errors import counted

if TYPE_CHECKING:
    from xarray import DataTree

    from blast_dask.store.location import Location

HELP = "describe a fit, programs or a studies store"
_MOST_LISTED, _FIRST_LISTED = 30, 5


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a fit, programs or a studies store")
    add_storage_option(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask.cli.prepare import print_report
    from blast_dask.store.formats import SCORES, read_attrs
    from blast_dask.store.location import Location
    from blast_dask.store.scores import open_scores

    location = Location.of(args.store, args.storage_options)
    if (read_attrs(location) or {}).get("format") == SCORES.name:
        cells, programs = open_scores(location)["scores"].shape
        print(f"Usages of {counted(programs, 'program')} in {counted(cells, 'new cell')}.")
        return
    tree = _opened(location)
    print(describe(tree))
    print_report(tree)
    for message in tree.attrs.get("warnings", ()):
        print(f"Warning: {message}")


def _opened(location: "Location") -> "DataTree":
    """Open a store, or of a fit of many studies only the few arrays that are described."""
    from blast_dask.store.formats import FIT, read_attrs, read_finished
    from blast_dask.store.results import as_result
    from blast_dask.store.studies import is_studies_store, open_studies
    from blast_dask.store.tree import open_tree

    attrs = read_attrs(location) or {}
    is_long = len(attrs.get("studies", ())) > _MOST_LISTED
    if not (is_long and attrs.get("format") == FIT.name and "arrays" in attrs):
        return (open_studies if is_studies_store(location) else as_result)(location)
    arrays = {group: attrs["arrays"][group] for group in ("", "diagnostics")}
    arrays |= {group: ["obs"] for group in attrs["arrays"] if group.startswith("estimates/")}
    return open_tree(location, read_finished(location, FIT) | {"arrays": arrays})


def describe(tree: "DataTree") -> str:
    """A few lines on a fit, programs or studies."""
    from blast_dask.reporting.wording import StudyWord
    from blast_dask.store.formats import FIT, STUDIES
    from blast_dask.store.results import is_programs, study_nodes

    is_fit = tree.attrs["format"] == FIT.name
    nodes = tree.children if tree.attrs["format"] == STUDIES.name else study_nodes(tree)
    names = tree.attrs["studies"]
    sizes = [nodes[name].sizes["obs"] for name in names]
    word = StudyWord.of({str(key): value for key, value in tree.attrs.items()})
    lines = [
        f"{word.counted(len(names))}, {sum(sizes):,} {_units(tree)}, {tree.sizes['gene']:,} genes"
    ]
    columns = {_units(tree): sizes}
    for key in ("absent_genes", "missing_values") if "gaps" in tree.attrs else ():
        columns[key.replace("_", " ")] = [tree.attrs["gaps"][name][key] for name in names]
    if is_programs(tree):
        status = tree["status"].to_numpy()
        active = (status == "active").sum(axis=0)
        every, one, none = ((active == count).sum() for count in (len(names), 1, 0))
        some = len(active) - every - one - none
        spread = f": {every} active in all {word.many}, {some} in some, {one} in one"
        spread += f", {none} surely in none" if none else ""
        lines.append(counted(len(active), "program") + (spread if len(names) > 1 else ""))
        lines += _trust(tree)
        for name in ("active", "unsure", "absent"):
            columns[name] = (status == name).sum(axis=1).tolist()
    if is_fit:
        columns["specific rank"] = [tree.attrs["settings"]["specific_ranks"][n] for n in names]
        lines += _fit_lines(tree)
    return "\n".join([*lines, *_table(word.one, names, columns)])


def _fit_lines(fit: "DataTree") -> list[str]:
    settings, sweeps = fit.attrs["settings"], fit["diagnostics"].sizes["sweep"]
    shared = f"Shared rank: {settings['shared_rank']}"
    if settings["tau"] is not None:
        leading = fit["diagnostics/projector_spectrum"].to_numpy()[: settings["shared_rank"] + 2]
        values, first = " ".join(f"{v:.2f}" for v in leading[-6:]), max(1, len(leading) - 5)
        shared += f" (projector spectrum: {values} at components {first} to {len(leading)})"
    options = [f"{settings['noise']} noise", f"{settings['calibration']} calibration"]
    if settings.get("covariates"):
        options.append(f"adjusted for {' and '.join(settings['covariates'])}")
    options += [word for key, word in _FLAGS.items() if settings[key]]
    return [
        shared,
        f"Solver: {settings['solver']}" + (f", {sweeps} sweeps" if sweeps else ""),
        f"Model: {', '.join(options)}",
        f"Draws: {settings['draws']:,}, with seed {settings['seed']}",
        *fit.attrs.get("choices", ()),
    ]


def _trust(programs: "DataTree") -> list[str]:
    from blast_dask.gene_programs.recurrence import recurs

    lines, cautions = [], programs["caution"].to_series()
    if programs["recurrence"].notnull().any():
        count = int(recurs(programs).sum())
        lines.append(f"{count} of them come out again in both halves of the {_units(programs)}")
    for caution, alike in cautions[cautions != ""].groupby(cautions, sort=False):
        numbers = ", ".join(map(str, alike.index))
        lines.append(f"Caution ({caution}): program{'s' if len(alike) > 1 else ''} {numbers}")
    return lines


def _units(tree: "DataTree") -> str:
    settings = tree.attrs.get("studies_settings") or tree.attrs.get("settings", {})
    return "cells" if settings.get("cells") else "samples"


_FLAGS = {"center": "centred", "scale": "scaled", "whiten": "whitened"}


def _table(word: str, names: Sequence[str], numbers: Mapping[str, Sequence[int]]) -> list[str]:
    """A row for each study; if they are many, for the first few and for their range."""
    columns = {word: list(names)} | {k: [f"{n:,}" for n in v] for k, v in numbers.items()}
    if len(names) > _MOST_LISTED:
        more = f"({len(names) - _FIRST_LISTED:,} more)"
        columns[word][_FIRST_LISTED:] = more, "lowest", "median", "highest"
        for title, values in numbers.items():
            spread = (f"{pick(values):,}" for pick in (min, median_low, max))
            columns[title][_FIRST_LISTED:] = "", *spread
    padded = []
    for index, (title, cells) in enumerate(columns.items()):
        width = max(map(len, [title, *cells]))
        padded.append(
            [cell.rjust(width) if index else cell.ljust(width) for cell in [title, *cells]]
        )
    return [f"  {'  '.join(row)}".rstrip() for row in zip(*padded, strict=True)]
