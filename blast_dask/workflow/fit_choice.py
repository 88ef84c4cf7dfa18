"""Choosing the ranks of `analyze`'s fit, and whether it scales the genes."""

import math
import re
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from blast_dask.blast.rank_selection.select_ranks import FEWEST_SAMPLES, search_ranks
from blast_dask.blast.settings import FitSettings
from blast_dask.errors import BlastWarning
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES
from blast_dask.store.layout import is_wide
from blast_dask.workflow.folder import Search

# Takes a search's name and the search, and returns its result, perhaps that of an earlier run.
Remember = Callable[[str, Callable[[], Search]], Search]
_FEWEST_COMPARED = 6


def choose_fit(
    studies: xr.DataTree,
    settings: ProgramSettings,
    progress: bool | None,
    remember: Remember = lambda _, search: search(),
) -> Search:
    """The ranks, with or without scaling, under which the same held-out samples are most likely.

    Scaling helps across platforms, and harms where studies are too small to measure a spread.
    Among many large studies, a seeded few are enough to decide that.
    """
    if min(node.sizes["obs"] for node in studies.children.values()) < FEWEST_SAMPLES:
        return Search()

    def search(tree: xr.DataTree, scale: bool) -> Search:
        name = f"{'scaled' if scale else 'unscaled'}, {len(tree.children)} studies"
        return remember(
            name, lambda: _search(tree, len(studies.children), scale, settings, progress)
        )

    some = _some_studies(studies, settings.seed)
    best = max(
        (search(some, scale) for scale in (True, False)), key=lambda s: s.log_likelihood or 0
    )
    return best if some is studies else search(studies, best.scale)


def _some_studies(studies: xr.DataTree, seed: int) -> xr.DataTree:
    names = generator(seed, Purpose.HELD_OUT).permutation(list(studies.children)).tolist()
    sizes, genes = [studies[name].sizes["obs"] for name in names], studies.sizes["gene"]
    enough = int(np.searchsorted(np.cumsum(sizes) * genes, SIZES.values_to_choose_scaling))
    count = max(_FEWEST_COMPARED, enough + 1)
    # Otherwise the chunks, which suit all studies, would first have to be copied.
    while is_wide(sizes[:count], genes) != is_wide(sizes, genes):
        count += 1
    # Two searches of some and one of all must cost less than two of all.
    return studies if 2 * count >= len(names) else studies.drop_nodes(names[count:])


def _search(
    studies: xr.DataTree, among: int, scale: bool, settings: ProgramSettings, progress: bool | None
) -> Search:
    prior_variance = 1.0 if scale else unscaled_prior(studies)
    asked = FitSettings(scale=scale, prior_variance=prior_variance, seed=settings.seed)
    # Its doubts name keywords that `analyze` lacks, so they go to the report's diagnostics.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BlastWarning)
        ranks = search_ranks(studies, asked, settings.covariates, progress=progress, among=among)
    doubts = (str(each.message) for each in caught if issubclass(each.category, BlastWarning))
    remarks = [re.sub(r"\(--[\w-]+\)", "(an option of 'blast-dask fit')", text) for text in doubts]
    best = float(ranks.candidates["log_likelihood"].iloc[0])
    return Search(
        scale, prior_variance, ranks["shared_rank"], ranks["specific_ranks"], remarks, best
    )


def unscaled_prior(studies: xr.DataTree) -> float:
    """The power of ten nearest to a gene's variance, as the default of 1 is for scaled genes.

    One nearer to the noise predicts worse, since small studies underrate their own noise.
    """
    by_size = sorted(studies.children.values(), key=lambda node: node.sizes["obs"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A gene that the study lacks is all NaN.
        variance = float(by_size[len(by_size) // 2]["expression"].var("obs").mean())
    return 10.0 ** round(math.log10(variance)) if variance > 0 else 1.0
