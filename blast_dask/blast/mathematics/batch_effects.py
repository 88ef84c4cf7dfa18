"""Each gene's batch effects, by least squares beside the traits that are to be kept.

The kept traits have one effect in all studies, as the shared factors of a fit do, so each study's
mean and specific scores are eliminated in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.blast.mathematics.gap_posterior import Eliminated
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.statistics.observed import ObservedGenes, Regressors, times

# A direction of the traits that varies less than this within the studies, in samples, is unseen.
_UNSEEN = 1e-4


@dataclass(frozen=True)
class BatchEffects:
    """What each study adds to a block of genes.

    Attributes
    ----------
    slopes
        For each study and the genes that it has: its offset, and slopes on its specific scores.
    confounded
        Marks the genes whose gaps leave a kept trait that cannot be told from the studies.
    counts
        For each study, the numbers of values of the genes that it has.
    """

    genes: Sequence[Array]
    slopes: Sequence[Array]
    counts: Sequence[Array]
    confounded: Array


def batch_effects(
    traits: int, span: slice, regressors: Sequence[Regressors], studies: Sequence[ObservedGenes]
) -> BatchEffects:
    """The first `traits` scores are the kept ones. Offsets add up to 0 over a gene's studies."""
    count, pairs = span.stop - span.start, list(zip(studies, regressors, strict=True))
    parts = [Eliminated.of(study.equations(each), traits, 0) for study, each in pairs]
    gram, target = np.zeros((count, traits, traits)), np.zeros((count, traits))
    for part in parts:
        gram[part.genes] += part.gram
        target[part.genes] += part.products
    values, vectors = np.linalg.eigh(gram[:1] if (gram == gram[:1]).all() else gram)
    inverse = (vectors / np.where(values > _UNSEEN, values, np.inf)[:, None]) @ vectors.mT
    effects = times(inverse, target)
    unseen = np.broadcast_to((vectors * (values <= _UNSEEN)[:, None]).mT, gram.shape)

    # For each study: its level, and then how that and its slopes move with the unseen effects.
    levels, slopes, total, present = [], [], np.zeros((count, 1 + traits)), np.zeros((count, 1))
    doubt = np.zeros(count)
    for (study, each), part in zip(pairs, parts, strict=True):
        sums = each.grams(study.missing)[:, 0]
        kept, own = np.hsplit(sums[:, 1:] / sums[:, :1] + np.zeros((len(part.genes), 1)), [traits])
        slopes.append(part.specific(effects))
        level = study.center - np.sum(kept * effects[part.genes], 1) - np.sum(own * slopes[-1], 1)
        moves = times(unseen[part.genes], kept - times(part.coupling.mT, own))
        levels.append(np.column_stack([level, moves]))
        total[part.genes] += levels[-1]
        present[part.genes] += 1
        doubt[part.genes] += np.sum((part.coupling @ unseen[part.genes].mT) ** 2, axis=(1, 2))
    mean = total / np.maximum(present, 1)
    for study_number, part in enumerate(parts):
        offset, moves = np.hsplit(levels[study_number] - mean[part.genes], [1])
        doubt[part.genes] += squared_norms(moves)
        slopes[study_number] = np.hstack([offset, slopes[study_number]]).astype(np.float32)
    genes = [span.start + study.genes for study in studies]
    counts = [study.counts.astype(np.int32) for study in studies]
    return BatchEffects(genes, slopes, counts, doubt > _UNSEEN**2)
