"""See the package work on simulated studies.

It writes them as files, with a sample sheet and gene sets, and runs analyze on those. With --fit,
it fits the paper's design on a local cluster instead, and compares the fit with the truth.
"""

import argparse
import shlex
import time
from pathlib import Path

from blast_dask.cli.clusters import local_cluster
from blast_dask.cli.summary import describe

HELP = "see the package work on simulated studies"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="blast-demo",
        metavar="FOLDER",
        help="where to write; an earlier demo there is replaced (default: blast-demo)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--analysis", dest="fit", action="store_false", help="show analyze (the default)")
    add("--fit", action="store_true", help="show fit")
    parser.set_defaults(fit=False)


def run(args: argparse.Namespace) -> None:
    (_fit if args.fit else _analyze)(Path(args.output))


def _analyze(folder: Path) -> None:
    from blast_dask.cli.main import parsed
    from blast_dask.simulation.files import write_example_files

    print(f"Simulating five studies, a sample sheet and gene sets in {folder}.", flush=True)
    files = write_example_files(folder)
    words = ["analyze", *files.studies, "--samples", files.samples, "--gene-sets", files.gene_sets]
    words += ["--traits", "age", "condition", "-o", folder / "results"]
    args = parsed(list(map(str, words)))
    print(f"$ blast-dask {shlex.join(args.words)}\n")
    args.run(args)


def _fit(folder: Path) -> None:
    from blast_dask import report
    from blast_dask.blast.fitting.fit import fit
    from blast_dask.simulation.simulate import simulate

    studies, result = folder / "demo-studies.zarr", folder / "demo-fit.zarr"
    print("Simulating 5 studies with 10 shared factors and 5 of their own each.", flush=True)
    with local_cluster(2, None):
        simulation = simulate("independent", studies, genes=5000, overwrite=True)
        started = time.perf_counter()
        fitted = fit(simulation.studies, result, draws=200, overwrite=True)
        print(f"Fitted on two local workers in {time.perf_counter() - started:.1f} s.\n")
    print(describe(fitted))
    print("\nError against the truth")
    for name, error in simulation.errors(fitted).items():
        print(f"  {name.replace('_', ' '):<21}{error:.1%}")
    print(f"\nThe fit is in {result}. Open it with blast_dask.open_fit({str(result)!r}).")
    print(f"The report is in {report(fitted, folder / 'demo-report.html', overwrite=True)}.")
