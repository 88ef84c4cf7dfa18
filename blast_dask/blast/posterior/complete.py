"""The posterior of studies without gaps, in which all genes share one design."""

from collections.abc import Iterator

import numpy as np

from blast_dask.blast.mathematics.conjugate import (
    Estimates,
    GeneStatistics,
    Prior,
    Totals,
    pooled_estimates,
)
from blast_dask.blast.mathematics.draws import Calibration, Drawn, draw_pooled
from blast_dask.blast.mathematics.gibbs import draw_per_study, per_study_estimates
from blast_dask.blast.posterior.gene_blocks import SUFFICIENT, Block, Model
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import GeneStreams


class CompleteModel(Model):
    inflation_variances = "statistics/residual_variance", "statistics/*/residual_variance"
    has_cheap_estimates = True

    def statistics_paths(self) -> list[str]:
        return self.paths(*SUFFICIENT, *(["statistics/whitening"] if self.settings.whiten else []))

    def statistics(self, block: Block) -> GeneStatistics:
        """Return them in the units of the prior: whitened, if the fit is."""
        raw = GeneStatistics(self.design, *(self.each(block, pattern) for pattern in SUFFICIENT))
        return raw.divided_by(block.get("statistics/whitening"))

    def totals(self, block: Block, start: int, genes: int) -> Totals:
        return self.statistics(block).totals(self.settings.per_study)

    def estimates(self, block: Block, prior: Prior, totals: Totals) -> Block:
        settings, statistics, studies = (
            self.settings,
            self.statistics(block),
            range(len(self.names)),
        )
        found: dict[str, list[Array]] = {}
        if settings.per_study:
            corrections = None
            if settings.joint:
                corrections = [statistics.noise_correction(totals, study) for study in studies]
                found["statistics/*/noise_correction"] = corrections
            estimates = per_study_estimates(statistics, prior, corrections)
            noise, pooled = list(estimates.noise), np.average(estimates.noise, 0, self.design.sizes)
        else:
            estimates = pooled_estimates(statistics, prior, totals, settings.joint)
            noise, pooled = [estimates.noise[0] for _ in studies], estimates.noise[0]
        variances = {"estimates/noise_variance": [pooled], "estimates/*/noise_variance": noise}
        if settings.inflates:
            variances["statistics/residual_variance"] = [statistics.residual_variance]
            variances["statistics/*/residual_variance"] = [
                statistics.study_variance(study, estimates.shared) for study in studies
            ]
        unit = block.get("statistics/whitening", np.ones(1))
        found["estimates/shared_loadings"] = [estimates.shared * unit[:, None]]
        found["estimates/*/specific_loadings"] = [own * unit[:, None] for own in estimates.specific]
        found |= {path: [each * unit**2 for each in values] for path, values in variances.items()}
        return self.block_of(found)

    def sampler_inputs(self) -> list[str]:
        if self.settings.per_study:
            corrections = ["statistics/*/noise_correction"] if self.settings.joint else []
            return [*self.statistics_paths(), *self.paths(*corrections)]
        return self.paths(
            "estimates/shared_loadings", "estimates/*/specific_loadings", "estimates/noise_variance"
        )

    def draws(
        self, block: Block, prior: Prior, calibration: Calibration, streams: GeneStreams
    ) -> Iterator[Drawn]:
        if self.settings.per_study:
            corrections = None
            if self.settings.joint:
                corrections = self.each(block, "statistics/*/noise_correction")
            return draw_per_study(self.statistics(block), prior, corrections, calibration, streams)
        # This posterior scales with the gene, so estimates in the data's units need no whitening.
        specific = self.each(block, "estimates/*/specific_loadings")
        noise = [block["estimates/noise_variance"]]
        estimates = Estimates(block["estimates/shared_loadings"], specific, noise)
        return draw_pooled(estimates, self.design, prior, calibration, streams)
