"""Find which gene programs recur in which studies, and what they mean, and write a report.

The folder gets report.html, tables/, and the stores of the studies, the programs and the fit.
Run again, the command skips every stage that is finished and still valid.
"""

import argparse
import shlex

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import (
    add_covariates_option,
    add_names_option,
    add_storage_option,
    given,
)
from blast_dask.cli.prepare import (
    add_cells_option,
    add_preparation_options,
    parse_sources,
    preparation_keywords,
    say,
)
from blast_dask.cli.programs import add_batch_option, add_count_options
from blast_dask.cli.results import add_meaning_options
from blast_dask.cli.sources import add_sources
from blast_dask.cli.summary import describe

HELP = "go from files to programs, tables and a report"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="FOLDER", help="for the results; may be a URL"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="find programs and fit afresh, and replace results that this command did not write",
    )
    add = parser.add_argument_group("what the programs mean").add_argument
    add_meaning_options(add)
    add("--unit", metavar="NAME", help="average samples by this, such as donor, to test traits")
    add_names_option(add, "--adjust", "sample metadata to hold constant in the tests, such as age")
    add(
        "--within", metavar="NAME", help="repeat the tests in each level of this, such as cell_type"
    )
    add("--survival", nargs=2, metavar=("TIME", "EVENT"), help="test survival, by Cox's model")
    add(
        "--baseline",
        nargs="+",
        action="extend",
        type=_trait_and_level,
        metavar="TRAIT=LEVEL",
        help="the level of a category that its others are compared with",
    )
    add = parser.add_argument_group("the model").add_argument
    add_covariates_option(add)
    add_batch_option(add)
    add_count_options(add)
    add(
        "--fit",
        action=argparse.BooleanOptionalAction,
        help="make a fit too (default: except of cells)",
    )
    add(
        "--compare",
        action="store_true",
        help="test which genes, gene sets and programs have other correlations in some study",
    )
    add("--seed", type=int, help="default: 0")
    add_preparation_options(parser)
    add_cells_option(parser)
    add_storage_option(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask.gene_programs.settings import ProgramSettings
    from blast_dask.workflow.analyze import run_analysis
    from blast_dask.workflow.preparing import Preparation
    from blast_dask.workflow.questions import Questions

    options = args.storage_options
    preparation = Preparation.of(parse_sources(args.sources), preparation_keywords(args), options)
    settings = ProgramSettings(**given(args, "count", "max_count", "covariates", "seed", "batch"))
    questions = Questions.among(vars(args) | {"baseline": dict(args.baseline or ())}, options)
    with cluster(args):
        analysis = run_analysis(
            preparation,
            settings,
            questions,
            args.output,
            fit=args.fit,
            compares=args.compare,
            overwrite=args.overwrite,
            command=_shown_command(args.words),
            say=say,
        )
    print()
    say(describe(analysis.programs))
    say(f"\nOpen {analysis.report} in a web browser.")


def _shown_command(words: list[str]) -> str:
    """Without the storage options, which may hold credentials."""
    flag = "--storage-options"
    hidden = [
        word.startswith(flag) or before == flag
        for before, word in zip(["", *words], words, strict=False)
    ]
    return shlex.join(
        ["blast-dask", *(w for w, hide in zip(words, hidden, strict=True) if not hide)]
    )


def _trait_and_level(text: str) -> tuple[str, str]:
    trait, _, level = text.partition("=")
    if not (trait and level):
        raise argparse.ArgumentTypeError("expected a trait and its level, such as tissue=normal")
    return trait, level
