"""`report`: one HTML page that needs no other file and no network."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from markupsafe import Markup

from blast_dask.errors import BlastError, counted
from blast_dask.exporting.tables import fit_and_programs, free_path
from blast_dask.gene_programs.recurrence import RECURRING
from blast_dask.interpretation.association import Associations
from blast_dask.interpretation.enrichment import enrich
from blast_dask.interpretation.questions import TraitQuestions
from blast_dask.reporting.cells import Column, Table
from blast_dask.reporting.components import MOST_SPECIFIC_STUDIES, ComponentSet, component_sets
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.covariances import FitViews
from blast_dask.reporting.descriptions import Grid, describe_programs, overview
from blast_dask.reporting.differences import Differences
from blast_dask.reporting.findings import Summary
from blast_dask.reporting.gene_lists import GeneIndex
from blast_dask.reporting.gene_sets import gene_set_table
from blast_dask.reporting.methods import methods_paragraph
from blast_dask.reporting.survival import Survival
from blast_dask.reporting.traits import TraitTests, in_each_study
from blast_dask.reporting.units import UnitFigure
from blast_dask.reporting.wording import StudyWord
from blast_dask.store.location import StoreLike, redact, write_file
from blast_dask.studies.covariates import ColumnNames

_SCRIPTS = (
    "elements.js",
    "address.js",
    "downloads.js",
    "tables.js",
    "charts.js",
    "genes.js",
    "programs.js",
    "traits.js",
    "explorer.js",
    "samples.js",
    "differences.js",
    "fit.js",
    "page.js",
)


def report(
    fit: "xr.DataTree | StoreLike",
    path: "str | os.PathLike[str]",
    *,
    programs: "xr.DataTree | StoreLike | None" = None,
    gene_sets: Any = None,
    traits: ColumnNames = None,
    color_by: str = "study",
    overwrite: bool = False,
) -> Path:
    """Write what a fit or programs found as one interactive HTML page.

    Parameters
    ----------
    fit : fit or programs, or the store of either
    path : path
        The page, which is also returned.
    programs : programs, or their store, optional
        To show beside the fit, in the place of its factors.
    gene_sets : path, mapping, or sequence of those, optional
        As for `enrich`. This needs programs.
    traits : str or sequence of str, optional
        As for `associate`, which adjusts for the covariates that the result was made with.
    color_by : str
        "study", or the sample metadata that colours the scores when the page is opened.
    overwrite : bool
        Replace the page.
    """
    target = free_path(path, overwrite, ".html", ".htm")
    fitted, found = fit_and_programs(fit, programs)
    if isinstance(found, xr.Dataset):
        raise BlastError("A report needs the programs themselves. For new scores, use export.")
    if gene_sets is not None and found is None:
        raise BlastError("Gene sets are tested against programs. Pass programs too (--programs).")
    enrichment = None if found is None or gene_sets is None else enrich(found, gene_sets)
    main = Contents(fitted, found).main
    questions = TraitQuestions.of(traits, main.attrs["settings"].get("covariates"))
    tests = None if traits is None else Associations.of(questions.table(main), questions)
    write_report(Contents(fitted, found, enrichment, tests), target, color_by)
    return target


@dataclass(frozen=True)
class _PageData:
    """What the scripts draw from."""

    are_cells: bool
    study: StudyWord
    studies: Table
    overview: Table
    grid: Grid | None
    genes: GeneIndex
    sets: list[ComponentSet]
    gene_sets: Table | None
    traits: Table | None
    study_traits: Table | None
    survival: Survival | None
    units: list[UnitFigure]
    fit: FitViews | None
    differences: Differences | None


def write_report(contents: Contents, target: Path, color_by: str = "study") -> None:
    fit, programs, tests = contents.fit, contents.programs, TraitTests.of(contents)
    links, comparison = [] if tests is None else tests.links, contents.comparison
    described = describe_programs(contents, links)
    genes, sets = component_sets(contents, [each.label for each in described], color_by)
    data = _PageData(
        contents.are_cells,
        contents.study,
        _study_table(contents),
        overview(contents, described),
        Grid.of(programs) if programs is not None and described else None,
        genes,
        sets,
        gene_set_table(contents),
        tests.pooled if tests and tests.pooled.rows else None,
        tests.by_study if tests and tests.by_study.rows else None,
        Survival.of(contents),
        UnitFigure.of(contents),
        None if fit is None else FitViews.of(fit, contents.study),
        None if comparison is None else Differences.of(comparison, contents.study),
    )
    warnings, fit_warnings = _warnings(contents)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"counted": counted, "redacted": lambda value: redact(str(value))}
    page = environment.from_string(_asset("page.html")).render(
        contents=contents,
        data=data,
        samples=sum(contents.sizes),
        drawn_on=sum(map(len, contents.samples.scores)),
        genes=contents.main.sizes["gene"],
        summary=Summary.of(contents, described, sets[0].labels if sets else [], links),
        recurring=RECURRING,
        in_each_study=list(in_each_study(contents)),
        warnings=warnings,
        fit_warnings=fit_warnings,
        choices=_choices(contents),
        most_specific_studies=MOST_SPECIFIC_STUDIES,
        settings=_settings(contents),
        methods=methods_paragraph(contents),
        style=Markup(_asset("page.css")),
        library=Markup((files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")),
        payload=Markup(_script_safe_json(data)),
        script=Markup("\n".join(map(_asset, _SCRIPTS))),
    )
    write_file(target, page.encode(errors="backslashreplace"))


def _warnings(contents: Contents) -> tuple[list[str], list[str]]:
    """Give each warning once. Beside programs, those of the fit alone go with its diagnostics."""
    results = contents.programs, contents.comparison
    own = [each for result in results if result is not None for each in result.attrs["warnings"]]
    of_fit = [] if contents.fit is None else contents.fit.attrs["warnings"]
    # The tests show their own warnings.
    of_tests = () if contents.tests is None else contents.tests.warnings
    of_run = [warning for warning in contents.provenance.warnings if warning not in of_tests]
    every = list(dict.fromkeys([*own, *of_run, *of_fit]))
    apart = [] if contents.programs is None else [w for w in every if w in of_fit and w not in own]
    return [warning for warning in every if warning not in apart], apart


def _choices(contents: Contents) -> list[str]:
    results = [result for result in (contents.programs, contents.fit) if result is not None]
    stored = [choice for result in results for choice in result.attrs.get("choices", ())]
    return list(dict.fromkeys([*contents.provenance.choices, *stored]))


def _asset(name: str) -> str:
    return (files("blast_dask.reporting") / "assets" / name).read_text("utf-8")


def _script_safe_json(data: _PageData) -> str:
    """Without a "<", no name can end the element that holds it."""
    text = json.dumps(data, default=vars, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def _study_table(contents: Contents) -> Table:
    table = pd.DataFrame({"study": contents.studies, "samples": contents.sizes})
    if contents.fit is not None:
        table["own"] = table["study"].map(contents.fit.attrs["settings"]["specific_ranks"])
        if gaps := contents.fit.attrs.get("gaps"):
            lacking = [gaps[name]["absent_genes"] for name in contents.studies]
            table["genes"] = contents.fit.sizes["gene"] - pd.Series(lacking)
            table["missing"] = [gaps[name]["missing_values"] for name in contents.studies]
    if contents.programs is not None:
        table["active"] = (contents.programs["status"].to_numpy() == "active").sum(axis=1)
        table = table.drop(columns="own", errors="ignore")
    columns = {
        "study": Column(contents.study.one.capitalize()),
        "samples": Column(f"{contents.sample_noun.capitalize()}s", "count"),
        "genes": Column("Genes measured", "count"),
        "missing": Column("Missing values", "count"),
        "active": Column("Active programs", "count"),
        "own": Column("Factors of its own", "count"),
    }
    return Table.of(table, columns)


def _settings(contents: Contents) -> dict[str, Mapping[str, object]]:
    fit, programs, attrs = contents.fit, contents.programs, contents.main.attrs
    groups = {
        "Preparation": attrs.get("studies_settings"),
        "Programs": None if programs is None else programs.attrs["settings"],
        "Fit": None
        if fit is None
        else fit.attrs["settings"] | {"rotation": fit.attrs.get("rotation")},
        "Versions": attrs.get("versions"),
    }
    return {
        title: {name: value for name, value in values.items() if value is not None}
        for title, values in groups.items()
        if values
    }
