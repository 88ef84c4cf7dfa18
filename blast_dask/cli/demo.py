"""Simulate five studies into Zarr, fit them on a local cluster, and compare with the truth."""

import argparse
import time
from pathlib import Path

from blast_dask.cli.clusters import local_cluster
from blast_dask.cli.summary import describe

HELP = "simulate, fit and report, to see the package work"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="blast-demo",
        metavar="FOLDER",
        help="where to write; an earlier demo there is replaced (default: blast-demo)",
    )


def run(args: argparse.Namespace) -> None:
    from blast_dask.fitting.fit import fit
    from blast_dask.simulation.simulate import simulate

    folder = Path(args.output)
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
    try:
        from blast_dask import report

        print(f"The report is in {report(fitted, folder / 'demo-report.html', overwrite=True)}.")
    except ImportError as error:
        print(error)
