"""Find which gene programs recur in which studies, and what they mean, and write a report.

The folder gets report.html, tables/, and the stores of the studies, the programs and the fit.
Run again, the command skips every stage that is finished and still valid.
"""

import argparse
import shlex

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_covariates_option, add_storage_option, given
from blast_dask.cli.prepare import add_preparation_options, parse_sources, preparation_keywords, say
from blast_dask.cli.programs import add_count_options
from blast_dask.cli.results import add_meaning_options
from blast_dask.cli.sources import add_sources
from blast_dask.cli.summary import describe

HELP = "go from files to programs, tables and a report, with the settings that we recommend"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="for the results")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="find programs and fit afresh, and replace results that this command did not write",
    )
    add = parser.add_argument_group("what the programs mean").add_argument
    add_meaning_options(add)
    add("--unit", metavar="NAME", help="average samples by this, such as donor, to test traits")
    add = parser.add_argument_group("the model").add_argument
    add_covariates_option(add)
    add_count_options(add)
    add("--seed", type=int, help="default: 0")
    add_preparation_options(parser, recommended=True)
    add_storage_option(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask.model.programs.settings import ProgramSettings
    from blast_dask.recipe.analyze import Questions, run_analysis
    from blast_dask.recipe.preparing import Preparation

    options = args.storage_options
    preparation = Preparation.of(parse_sources(args.sources), preparation_keywords(args), options)
    settings = ProgramSettings(**given(args, "count", "max_count", "covariates", "seed"))
    questions = Questions.of(args.gene_sets, args.traits, args.unit, options)
    with cluster(args):
        analysis = run_analysis(
            preparation,
            settings,
            questions,
            args.output,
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
