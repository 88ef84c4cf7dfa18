"""The coherence of gene sets in each study: the mean correlation of their genes, once signed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy import sparse

from blast_dask.comparison.deals import Deals, squared_t
from blast_dask.comparison.genes import leading_loadings, some_samples
from blast_dask.comparison.normal_scores import NormalScores, without_gaps
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.sums import add
from blast_dask.sizes import SIZES

_RANDOM_SETS, _RANDOM_GENES = 30, 2000
_FEWEST_SAMPLES = 256
_LEVEL = 0.95


def compare_sets(
    sweeper: Sweeper,
    reader: NormalScores,
    deals: Deals,
    sets: Sequence[Array],
    common: Array,
    random: np.random.Generator,
) -> dict[str, Array]:
    """Test sets, each given as the positions of its genes. Sets are along the last axis."""
    sizes = sweeper.studies.sizes
    pool = random.permutation(common)[:_RANDOM_GENES]
    genes = np.unique(np.concatenate([pool, *sets]))
    most = max(_FEWEST_SAMPLES, SIZES.compared_sample_side**2 // len(genes))
    samples = some_samples(sizes, min(most, SIZES.compared_sample_side), random)
    sample = reader.gather(sweeper, "Sampling gene sets", genes, samples)
    own_sizes = [np.isin(samples, np.r_[span]).sum() for span in consecutive(sizes)]
    places = [np.searchsorted(genes, each) for each in (pool, *sets)]
    job = partial(_signs_and_chance, places[1:], places[0], own_sizes, random)
    ((signs, chance, chance_spread),) = sweeper.executor.each("Signs", job, [sample])
    batch, parts = max(1, SIZES.compared_set_values // sum(sizes)), []
    for start in range(0, len(sets), batch):
        own = signs[start : start + batch]
        used = np.unique(own.indices)
        sums = sweeper.total("Coherence", partial(_set_sums, reader, genes[used], own[:, used]))
        parts += sweeper.executor.each("Testing sets", partial(_tested, deals, sizes), [sums])
    coherence, error, freedom, p_value = (np.hstack(each) for each in zip(*parts, strict=True))
    quantile = scipy.stats.t.ppf((1 + _LEVEL) / 2, freedom)
    margin = np.hypot(quantile * error, scipy.stats.norm.ppf((1 + _LEVEL) / 2) * chance_spread)
    return {
        "coherence": coherence,
        "coherence_lower": np.maximum(coherence - quantile * error, -1),
        "coherence_upper": np.minimum(coherence + quantile * error, 1),
        "random_coherence": chance,
        "preserved": coherence - chance > margin,
        "set_p_value": p_value,
        "set_q_value": scipy.stats.false_discovery_control(p_value),
    }


def _signs_and_chance(
    sets: Sequence[Array],
    pool: Array,
    sizes: Sequence[int],
    random: np.random.Generator,
    sample: Array,
) -> tuple[sparse.csr_array, Array, Array]:
    """Sign the sets, and find the mean and spread of the coherence of random sets as large."""
    counts = np.log2([len(each) for each in sets])
    steps = np.linspace(counts.min(), counts.max(), 1 + int(np.ceil(np.ptp(counts))))
    means, spreads = [], []
    for count in np.rint(2**steps).astype(int):
        drawn = [random.permutation(pool)[:count] for _ in range(_RANDOM_SETS)]
        products, _, weights = _sample_means(_sums(_signs(sample, drawn), sample))
        found = [_mean(products[:, span], weights[:, span]) for span in consecutive(sizes)]
        means.append(np.mean(found, axis=(1, 2)))
        spreads.append(np.std(found, axis=(1, 2), ddof=1))
    chance, spread = (
        np.array([np.interp(counts, steps, study) for study in np.transpose(each)])
        for each in (means, spreads)
    )
    return _signs(sample, sets), chance, spread


def _signs(sample: Array, sets: Sequence[Array]) -> sparse.csr_array:
    """Sets by genes: each gene's sign in the set's first principal component."""
    leading = (leading_loadings(1, without_gaps(sample[genes])[0])[:, 0] for genes in sets)
    signs = [np.where(loadings < 0, -1, 1) for loadings in leading]
    parts = np.concatenate(signs), np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    return sparse.csr_array(parts, (len(sets), len(sample)), np.float32)


def _set_sums(
    reader: NormalScores, genes: Array, signs: sparse.csr_array, slabs: Slabs
) -> Array | None:
    total, by_gene = None, signs.tocsc()
    for own, scores in reader.tiles(slabs, genes):
        total = add(total, _sums(by_gene[:, np.searchsorted(genes, own)], scores))
    return total


def _sums(signs: sparse.sparray, scores: Array) -> Array:
    """For each set and sample: the sum of its signed scores, of their squares, and their number."""
    members, (filled, observed) = abs(signs), without_gaps(scores)
    counts = members @ np.broadcast_to(observed, scores.shape)
    return np.stack([signs @ filled, members @ filled**2, counts])


def _sample_means(sums: Array) -> tuple[Array, Array, Array]:
    """Each sample's mean product over a set's pairs, its mean square, and whether it has pairs."""
    total, squares, count = sums
    has_pairs = count > 1
    pairs = np.maximum(count * (count - 1), 1)
    return (
        (total**2 - squares) / pairs * has_pairs,
        squares / np.maximum(count, 1) * has_pairs,
        has_pairs.astype(np.float32),
    )


def _mean(terms: Array, weights: Array) -> Array:
    return terms.sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)


def _tested(deals: Deals, sizes: Sequence[int], sums: Array) -> tuple[Array, ...]:
    """The coherence, its standard error and degrees of freedom by study, and the p-values."""
    products, squares, observed = _sample_means(sums)
    by_block = [deals.by_block(each) for each in (products, squares, observed)]
    by_study = []
    for study in range(len(sizes)):
        own, scale, weights = (each[:, deals.labels[0] == study] for each in by_block)
        coherence, count = _mean(own, scale), (weights > 0).sum(axis=1)
        # Less the coherence times the squares, the terms are the influence on a correlation.
        spread = np.linalg.norm(own - coherence * scale, axis=1)
        freedom = np.where(count > 1, count - 1, np.nan)
        error = spread * np.sqrt(count / freedom) / np.maximum(scale.sum(axis=1), 1e-9)
        by_study.append((np.where(count > 0, coherence[:, 0], np.nan), error, freedom))
    terms = products - _mean(*by_block[:2]) * squares
    step = max(1, SIZES.compared_set_values // (len(sizes) * max(terms.shape[0], sum(sizes))))
    statistics = []
    for start in range(0, len(deals.labels), step):
        some = replace(deals, labels=deals.labels[start : start + step])
        statistics.append(some.by_deal(squared_t(terms, some.shares(observed), some)).max(axis=2))
    found = np.hstack(statistics)
    p_value = (found >= found[:, :1] * (1 - 1e-5)).mean(axis=1)
    return *map(np.array, zip(*by_study, strict=True)), p_value
