"""Fit BLAST to a studies store, or to raw files.

Raw files are first prepared into a store beside the fit: fit.studies.zarr for fit.zarr.
After an interruption, the same command goes on where it stopped.
"""

import argparse
from typing import TYPE_CHECKING, Any

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import (
    add_covariates_option,
    add_output_options,
    add_rank_options,
    add_storage_option,
    given,
)
from blast_dask.cli.prepare import (
    add_preparation_options,
)
from blast_dask.cli.sources import add_sources, studies_of
from blast_dask.cli.summary import describe
from blast_dask.errors import BlastError

if TYPE_CHECKING:
    from xarray import DataTree

HELP = "fit the model to a studies store or to raw files"

_RANK_KEYWORDS = ("shared_rank", "specific_ranks", "tau")
_SOLVER_KEYWORDS = ("max_rank", "weights", "center", "scale", "covariates", "seed", "solver")
_OTHER_KEYWORDS = (
    *("whiten", "noise", "calibration", "draws", "prior_dof", "prior_variance"),
    *("tolerance", "max_sweeps", "overwrite", "storage_options"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    add_output_options(parser, "the fit to write")
    parser.add_argument("--dry-run", action="store_true", help="print the plan, and fit nothing")
    parser.add_argument("--paper", action="store_true", help="take all of the paper's settings")
    flag: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

    add = parser.add_argument_group("ranks (default: chosen from the data)").add_argument
    add_rank_options(add)
    add("--max-rank", type=int, metavar="K", help="the most factors of one study to consider")
    add("--tau", type=float, help="use the paper's rule for ranks; it takes 0.2")
    add("--weights", choices=("equal", "size"), help="of the studies' projectors (default: equal)")
    add("--select-ranks", action="store_true", help="always search, and print the candidates")

    add = parser.add_argument_group("model").add_argument
    add("--center", **flag, help="subtract each gene's mean in each study (default: yes)")
    add("--scale", **flag, help="divide by its standard deviation (default: chosen)")
    add_covariates_option(add)
    add("--whiten", **flag, help="fit again with genes weighted by precision (default: no)")
    add("--noise", choices=("pooled", "per-study"), help="default: chosen")
    add("--calibration", choices=("joint", "mean", "max", "none"), help="default: joint")
    add("--draws", type=int, metavar="N", help="posterior draws; 0 for none (default: 500)")
    add("--seed", type=int, help="default: 0")
    add("--prior-dof", type=float, metavar="X", help="weight of the noise prior (default: 1)")
    add("--prior-variance", type=float, metavar="X", help="its scale (default: chosen)")

    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=("auto", "randomized", "exact"), help="default: auto")
    add("--tolerance", type=float, metavar="X", help="of the randomized solver (default: 5e-4)")
    add("--max-sweeps", type=int, metavar="N", help="of the randomized solver (default: 30)")

    add_preparation_options(parser)
    add_storage_option(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask.blast.fitting.fit import fit, plan
    from blast_dask.blast.settings import PAPER_SETTINGS
    from blast_dask.store.formats import FIT
    from blast_dask.store.location import redact

    keywords = given(args, *_RANK_KEYWORDS, *_SOLVER_KEYWORDS, *_OTHER_KEYWORDS)
    if args.select_ranks and (args.paper or given(args, *_RANK_KEYWORDS)):
        raise BlastError(
            "--select-ranks chooses the ranks. Leave out the ranks, --tau and --paper."
        )
    if args.paper:
        keywords = PAPER_SETTINGS | keywords
    with cluster(args), studies_of(args, FIT) as studies:
        if args.dry_run:
            print(plan(studies, args.output, **keywords))
            return
        if args.select_ranks:
            keywords |= _selected_ranks(args, studies, keywords)
        result = fit(studies, args.output, **keywords)
    print(describe(result))
    print(f"Wrote {redact(args.output)}")


def _selected_ranks(args: argparse.Namespace, studies: "DataTree", keywords: dict[str, Any]) -> Any:
    from blast_dask.blast.fitting.fit import plan
    from blast_dask.blast.rank_selection.select_ranks import select_ranks

    # Whatever is wrong with the fit's own settings should show before the search, not after.
    plan(studies, args.output, **keywords)
    ranks = select_ranks(studies, **given(args, *_SOLVER_KEYWORDS, "prior_dof", "prior_variance"))
    print(f"{ranks}\n")
    return ranks
