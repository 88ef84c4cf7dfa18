"""The genes and scores of programs or factors, cut to what a page can hold."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import BlastError
from blast_dask.gene_programs.names import listed_genes
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.linalg.dense import Array
from blast_dask.reporting.cells import Numbers, rounded
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.descriptions import Label
from blast_dask.reporting.gene_lists import GeneIndex, GeneList, Loadings, pack_genes
from blast_dask.sizes import SIZES
from blast_dask.store.results import study_nodes
from blast_dask.store.scored_samples import loaded, scored_samples
from blast_dask.studies.labels import gene_aliases
from blast_dask.studies.traits import Trait

MOST_SPECIFIC_STUDIES = 12
# Over all the sets of a page, so that its size does not grow with the data.
_MOST_SCORES, _MOST_POINTS = 250_000, 5000
_MOST_GROUPS, _MOST_GROUPINGS, _LONGEST_LABEL = 30, 16, 60
_FEW_VALUES = 6
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
_EMBEDDING = re.compile(r"(?:X_)?(umap|t-?sne)_?([12])", re.IGNORECASE)


@dataclass(frozen=True)
class Grouping:
    """The study or a trait of each shown sample: a number, or a position among `levels`.

    Of all samples' scores, by component and level, `boxes` has the 5, 25, 50, 75 and 95% quantiles
    and then the mean. `sizes` counts each level's samples.
    """

    name: str
    levels: list[str] | None
    values: Numbers
    boxes: Numbers
    sizes: Sequence[int] = ()
    omitted_levels: int = 0


@dataclass(frozen=True)
class Embedding:
    """The user's own map of the shown samples."""

    axes: list[str]
    places: Numbers


@dataclass(frozen=True)
class ComponentSet:
    """Programs, shared factors, or the factors of one `study`.

    `scores` is components by shown samples, and `address` starts the link to each component.
    """

    title: str
    noun: str
    address: str
    study: str | None
    labels: Sequence[Label]
    genes: list[GeneList]
    sample_names: list[str]
    all_samples: int
    scores: Numbers
    groupings: list[Grouping]
    embedding: Embedding | None


def component_sets(
    contents: Contents, labels: Sequence[Label], color_by: str
) -> tuple[GeneIndex, list[ComponentSet]]:
    """The programs, with these labels; or of a fit alone its shared and specific factors."""
    if color_by != "study":
        contents.samples.trait(color_by)
    # A censored time is no trait to plot scores against, and has its curves instead.
    tested = [trait for trait in contents.traits if trait not in contents.survival_times]
    asked = [color_by, "study", *filter(None, [contents.within]), *tested]
    wanted = list(dict.fromkeys(asked))[:_MOST_GROUPINGS]
    names = contents.main["gene"].to_numpy()
    sources = [each for each in _sources(contents) if each.loadings]
    components = [own for each in sources for own in each.loadings]
    ids = gene_aliases(contents.main)
    genes, lists = pack_genes(names, components, contents.left_out_genes, ids)
    points, remaining, sets = min(_MOST_POINTS, _MOST_SCORES // (len(lists) or 1)), iter(lists), []
    for source in sources:
        samples = source.samples
        scores = _Scores(samples.scores)
        shown = np.random.default_rng(0).permutation(len(scores.have_gaps))[:points]
        traits = _traits(samples, wanted, contents.are_cells)
        own = ComponentSet(
            source.title,
            source.noun,
            source.address,
            source.study,
            labels or list(_factor_labels(source, names)),
            list(islice(remaining, len(source.loadings))),
            [str(label)[:_LONGEST_LABEL] for label in np.concatenate(samples.obs)[shown]],
            len(scores.have_gaps) if source.study else sum(contents.sizes),
            rounded(scores.at(shown).T.astype(float).round(2 + contents.are_cells), 6),
            [_grouping(trait, scores, shown) for trait in traits],
            _embedding(samples, shown),
        )
        sets.append(own)
    return genes, sets


class _Scores:
    """The scores of all studies, indexed as if they stood end to end."""

    def __init__(self, by_study: Sequence[Array]) -> None:
        self.by_study, self._starts = by_study, np.cumsum([0, *map(len, by_study)])
        self.have_gaps = np.concatenate([np.isnan(own @ np.ones(own.shape[1])) for own in by_study])

    def at(self, rows: Array) -> Array:
        found = np.empty((len(rows), self.by_study[0].shape[1]), np.float32)
        studies = pd.Series(rows).groupby(np.searchsorted(self._starts, rows, "right") - 1)
        for study, own in studies.indices.items():
            found[own] = self.by_study[study][rows[own] - self._starts[study]]
        return found


@dataclass(frozen=True)
class _Source:
    title: str
    noun: str
    address: str
    samples: ScoreTable
    loadings: list[Loadings]
    study: str | None = None


def _sources(contents: Contents) -> Iterator[_Source]:
    def factors(values: xr.Variable) -> list[Loadings]:
        return [Loadings(column, None) for column in loaded(values).T]

    tree = contents.main
    if contents.programs is not None:
        columns = (loaded(tree.variables[name]).T for name in ("loadings", "lfsr"))
        programs = list(map(Loadings, *columns))
        yield _Source("Programs", "Program", "program", contents.samples, programs)
        return
    shared = factors(tree["estimates"].variables["shared_loadings"])
    yield _Source("Shared factors", "Shared factor", "factor", contents.samples, shared)
    nodes: dict[str, xr.DataTree] = study_nodes(tree)
    with_own = [name for name, node in nodes.items() if node.sizes["specific_factor"]]
    for own in scored_samples(tree, "specific_scores", with_own[:MOST_SPECIFIC_STUDIES]):
        yield _Source(
            f"Factors of {own.study} alone",
            "Specific factor",
            f"study-{contents.studies.index(own.study) + 1}-factor",
            ScoreTable.among(np.arange(own.scores.shape[1]), [own]),
            factors(nodes[own.study].variables["specific_loadings"]),
            own.study,
        )


def _factor_labels(source: _Source, genes: Array) -> Iterator[Label]:
    for number, own in zip(source.samples.programs.tolist(), source.loadings, strict=True):
        yield Label(number, listed_genes(genes, own.values, own.strongest_first()[:3]))


def _traits(samples: ScoreTable, wanted: Sequence[str], are_usages: bool) -> Iterator[Trait]:
    """Yield the traits asked for, and then other metadata that make a readable picture."""
    others = [name for name in samples.columns if not _EMBEDDING.fullmatch(name)]
    count = 0
    for name in dict.fromkeys([*wanted, *others]):
        if count == _MOST_GROUPINGS:
            return
        if name == "study":
            codes = [np.full(len(own), float(study)) for study, own in enumerate(samples.scores)]
            trait = Trait(name, codes, samples.studies)
        else:
            try:
                trait = samples.trait(name)
            except BlastError:
                # One study's own factors may lack what other studies record.
                continue
        # Scores are centred in each study, but usages can be compared between studies.
        varies = trait.distinct() > 1 if are_usages else trait.varies_within_a_study()
        if name in wanted or (varies and trait.width <= _MOST_GROUPS):
            count += 1
            yield trait


def _grouping(trait: Trait, scores: _Scores, shown: Array) -> Grouping:
    # A number such as a grade makes a better picture as a few groups.
    trait = trait.as_category() if trait.distinct() <= _FEW_VALUES else trait
    values = np.concatenate(trait.values)
    if trait.levels is None:
        return Grouping(trait.name, None, rounded(values[shown], 6), [])
    values = np.where(scores.have_gaps, np.nan, values)
    present, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    largest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_GROUPS])
    kept = present[largest]
    groups = [scores.at(np.flatnonzero(values == at)) for at in kept]
    is_large = sum(own.size for own in groups) > SIZES.scores_boxed_by_the_driver
    boxes = Executor(False).each("Boxes", _box, groups) if is_large else list(map(_box, groups))
    positions = pd.Index(kept).get_indexer(values[shown]).tolist()
    shape = len(kept), len(_QUANTILES) + 1, scores.by_study[0].shape[1]
    return Grouping(
        trait.name,
        [trait.levels[int(at)] for at in kept],
        [None if position < 0 else position for position in positions],
        rounded(np.reshape(boxes, shape).transpose(2, 0, 1).round(4)),
        counts[largest].tolist(),
        len(present) - len(kept),
    )


def _box(scores: Array) -> list[Array]:
    return [*np.quantile(scores, _QUANTILES, 0), scores.mean(0, float)]


def _embedding(samples: ScoreTable, shown: Array) -> Embedding | None:
    """The first pair of metadata that are named like UMAP_1 and UMAP_2, or tSNE1 and tSNE2."""
    pairs: dict[str, list[Trait]] = {}
    for name in sorted(samples.columns):
        if (match := _EMBEDDING.fullmatch(name)) and (axis := samples.trait(name)).levels is None:
            pairs.setdefault(name[: match.start(2)], []).append(axis)
    for axes in (each for each in pairs.values() if len(each) == 2):
        places = [np.concatenate(axis.values)[shown] for axis in axes]
        return Embedding([axis.name for axis in axes], rounded(places, 4))
    return None
