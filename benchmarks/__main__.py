"""Run benchmarks from the project's root: python -m benchmarks [CASE ...]"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    atlas,
    cases,
    cell_programs,
    choice,
    comparison,
    coverage,
    coverage_checks,
    gaps,
    large,
    loops,
    many_cells,
    programs_accuracy,
    programs_speed,
    projection,
    scale_out,
    scaling,
    text,
    traits,
    verdicts,
)
from benchmarks.harness import Bench

USUAL = [
    *(cases.paper, cases.wide, cases.tall, cases.many, cases.small, cases.startup),
    *(scaling.tenfold, scaling.speedup, large.reads, projection.projected),
    *(atlas.donors, atlas.thousand, atlas.h5ad, atlas.same_genes, loops.loops),
    *(coverage.coverage_simulated, traits.many_strata, gaps.gaps_wide, gaps.gaps_tall),
    *(choice.choice_simulated, choice.smooth_wide, choice.smooth_tall),
    *(text.text, programs_speed.programs_large, programs_speed.programs_many),
    *(traits.many_levels, traits.shuffled_traits, traits.faint_program),
    programs_accuracy.programs_simulated,
]
ON_CELLS = [
    *(cell_programs.cells_simulated, cell_programs.cells_status),
    *(cell_programs.cells_rare, cell_programs.cells_real, cell_programs.cells_depth),
    *(cell_programs.cells_stable, cell_programs.cells_explained, cell_programs.cells_travel),
]
ON_REAL_DATA = [
    *(comparison.compare_dealt, comparison.compare_donors, comparison.compare_cut),
    *(comparison.compare_wgcna, comparison.compare_wide),
    *(programs_accuracy.programs_null, programs_accuracy.programs_real),
    *(choice.choice_dealt, choice.choice_planted, choice.choice_real),
    *(verdicts.verdicts_noise, verdicts.verdicts_small, verdicts.verdicts_recurrence),
    *(programs_speed.mofa_accuracy, programs_speed.mofa_speed, traits.stimulated_donors),
    *(coverage.coverage_real, coverage_checks.coverage_known_pairs),
    *(coverage_checks.coverage_differences, coverage_checks.coverage_predictions),
    *(traits.unequal_depth, traits.ambient_rna),
]
LARGEST = [
    *(atlas.analyze_cells, many_cells.ten_million, scale_out.scale_out_wide),
    *(scale_out.scale_out_cells, atlas.million, large.beyond_memory),
]
CASES = {case.__name__: case for case in [*USUAL, *ON_REAL_DATA, *ON_CELLS, *LARGEST]}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help=f"of {', '.join(CASES)}; by default all up to programs_simulated"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument("--scratch", help="a folder with 12 GB free; 40 GB for the last three")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    missed = 0
    for case in [CASES[name] for name in args.cases] or USUAL:
        with tempfile.TemporaryDirectory(prefix="blast-benchmark-", dir=args.scratch) as folder:
            for result in case(Bench(Path(folder), args.repeats)):
                print(result, flush=True)
                missed += not result.holds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
