"""The posterior of studies with gaps, in which each gene has normal equations of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.mathematics.draws import Calibration, Drawn
from blast_dask.blast.mathematics.gap_draws import draw_per_study_with_gaps, draw_pooled_with_gaps
from blast_dask.blast.mathematics.gap_estimates import GapEstimates, GapTotals, LeastSquares
from blast_dask.blast.mathematics.gap_posterior import GeneEquations
from blast_dask.blast.posterior.gene_blocks import SUFFICIENT, Block, Model, in_parts
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of
from blast_dask.randomness.streams import GeneStreams
from blast_dask.sizes import SIZES
from blast_dask.statistics.observed import (
    NormalEquations,
    Regressors,
    among_all,
    genes_at_a_time,
    score_grams,
)

# The prior's few scales come from evenly spaced genes. With many samples fewer will do, since the
# prior then hardly matters.
_FEWEST_PRIOR_GENES, _ENOUGH_PRIOR_VALUES = 2**9, 2**24
# With scattered gaps the work grows with the values, and must be shared out more finely.
_TASK_VALUES, _FEWEST_TASK_GENES = 2**24, 256


@dataclass(frozen=True)
class GapModel(Model):
    """It knows each study's regressors, and whether the fit has the bits of its scattered gaps."""

    regressors: Sequence[Regressors]
    scattered: Sequence[bool]
    inflation_variances = "statistics/shared_error", "statistics/*/specific_error"
    value_counts = ("statistics/*/value_count",)

    def statistics_paths(self) -> list[str]:
        bits = zip(self.paths("statistics/*/gap_bits"), self.scattered, strict=True)
        return [*self.paths(*SUFFICIENT), *(path for path, is_stored in bits if is_stored)]

    def equations(self, block: Block) -> GeneEquations:
        """Return the equations, in the units of the stored statistics."""
        studies = []
        for name, regressors in zip(self.names, self.regressors, strict=True):
            squares, *products = (block[pattern.replace("*", name)] for pattern in SUFFICIENT)
            genes, bits = (
                np.flatnonzero(~np.isnan(squares)),
                block.get(f"statistics/{name}/gap_bits"),
            )
            gram, sizes = score_grams(regressors, None if bits is None else bits[genes], len(genes))
            studies.append(
                NormalEquations(genes, gram, np.hstack(products)[genes], squares[genes], sizes)
            )
        return GeneEquations(self.design, len(squares), studies)

    def _least_squares(self, block: Block) -> LeastSquares:
        return LeastSquares(self.equations(block), self.settings.whiten, self.settings.per_study)

    def totals(self, block: Block, start: int, genes: int) -> GapTotals | None:
        enough = max(_FEWEST_PRIOR_GENES, _ENOUGH_PRIOR_VALUES // self.design.samples)
        stride = max(1, genes // min(SIZES.most_prior_genes, enough))
        chosen = {path: values[-start % stride :: stride] for path, values in block.items()}
        parts = in_parts(chosen, self.genes_at_a_time())
        return sum_of([None, *(self._least_squares(part).totals(stride) for _, part in parts)])

    def estimates(self, block: Block, prior: Prior, totals: GapTotals) -> Block:
        settings, fit = self.settings, self._least_squares(block)
        found = GapEstimates.of(fit, prior, totals, settings.per_study, settings.joint)
        equations, estimates = fit.equations, found.estimates
        unit = np.ones(equations.genes) if fit.whitening is None else fit.whitening
        variables = {"statistics/whitening": unit} if settings.whiten else {}
        unit = np.where(equations.sizes > 0, unit, math.nan)
        variables["estimates/shared_loadings"] = estimates.shared * unit[:, None]
        variables["estimates/noise_variance"] = found.noise * unit**2
        variables["statistics/shared_error"] = found.shared_error * unit**2
        if settings.inflates:
            variables["statistics/residual_variance"] = fit.variance * unit**2
        for study, (name, each) in enumerate(zip(self.names, equations.studies, strict=True)):
            own_unit = unit[each.genes]
            own = {
                "estimates/*/specific_loadings": estimates.specific[study] * own_unit[:, None],
                "estimates/*/noise_variance": estimates.noise[study] * own_unit**2,
                "statistics/*/specific_error": found.specific_errors[study] * own_unit**2,
            }
            if settings.inflates:
                own["statistics/*/residual_variance"] = fit.study_variances[study] * own_unit**2
            if found.corrections is not None:
                own["statistics/*/noise_correction"] = found.corrections[study]
            for pattern, values in own.items():
                variables[pattern.replace("*", name)] = among_all(values, each.genes, len(unit))
        return variables

    def sampler_inputs(self) -> list[str]:
        own = ["estimates/noise_variance"]
        if self.settings.per_study:
            own = ["statistics/*/noise_correction"] if self.settings.joint else []
            own += ["statistics/whitening"] if self.settings.whiten else []
        return [*self.statistics_paths(), *self.paths(*own)]

    def draws(
        self, block: Block, prior: Prior, calibration: Calibration, streams: GeneStreams
    ) -> Iterator[Drawn]:
        equations = self.equations(block).divided_by(block.get("statistics/whitening"))
        if not self.settings.per_study:
            scale = block["estimates/noise_variance"]
            return draw_pooled_with_gaps(equations, scale, prior, calibration, streams)
        corrections = None
        if self.settings.joint:
            corrections = [
                c[~np.isnan(c)] for c in self.each(block, "statistics/*/noise_correction")
            ]
        return draw_per_study_with_gaps(equations, corrections, prior, calibration, streams)

    def genes_at_a_time(self) -> int:
        return genes_at_a_time(self.regressors, self.scattered)

    def genes_per_task(self) -> int:
        if any(self.scattered):
            return max(_FEWEST_TASK_GENES, _TASK_VALUES // self.design.samples)
        return super().genes_per_task()

    def noise_for_inflation(self, part: int, variance: Array) -> Array:
        """A gene with gaps counts as a complete one whose noise would give it the same errors."""
        return variance * [self.design.samples, *self.design.sizes][part]
