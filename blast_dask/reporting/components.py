"""The genes and scores of programs or factors, cut to what a page can hold."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.interpretation.association import Samples
from blast_dask.interpretation.enrichment import SURE_LFSR
from blast_dask.interpretation.traits import Trait
from blast_dask.model.linalg import Matrix
from blast_dask.reporting.cells import Column, Numbers, Table, rounded
from blast_dask.reporting.contents import Contents
from blast_dask.store.results import loaded, scored_samples, study_nodes

MOST_SPECIFIC_STUDIES = 12
# Over all the sets of a page, so that its size does not grow with the data.
_MOST_GENE_ROWS, _MOST_SCORES, _MOST_POINTS = 50_000, 250_000, 5000
_GENES_OF_A_FACTOR, _MOST_GROUPS, _MOST_GROUPINGS, _LONGEST_LABEL = 100, 30, 12, 60


@dataclass(frozen=True)
class Grouping:
    """The study or a trait of each shown sample: a number, or a position among `levels`.

    `boxes` has the 5, 25, 50, 75 and 95% quantiles of all samples' scores, by component and level.
    """

    name: str
    levels: list[str] | None
    values: Numbers
    boxes: Numbers
    omitted_levels: int = 0


@dataclass(frozen=True)
class ComponentSet:
    """Programs, shared factors, or one study's own. `scores` is components by shown samples."""

    title: str
    noun: str
    numbers: list[int]
    names: list[str]
    genes: Table
    sample_names: list[str]
    all_samples: int
    scores: Numbers
    groupings: list[Grouping]


def component_sets(
    contents: Contents, names: Mapping[int, str], color_by: str
) -> list[ComponentSet]:
    """The programs; or of a fit alone its shared factors, and the first studies' own."""
    wanted = list(dict.fromkeys([color_by, "study", *contents.traits]))
    if color_by != "study":
        contents.samples.trait(color_by)
    sources = [each for each in _sources(contents) if each.samples.programs.size]
    components = sum(len(each.samples.programs) for each in sources)
    return [
        _component_set(source, names if number == 0 else {}, wanted, components)
        for number, source in enumerate(sources)
    ]


@dataclass(frozen=True)
class _Source:
    title: str
    noun: str
    samples: Samples
    genes: Matrix
    loadings: Matrix
    rates: Matrix | None = None


def _sources(contents: Contents) -> Iterator[_Source]:
    tree, genes = contents.main, contents.main["gene"].to_numpy()
    if contents.programs is not None:
        loadings, rates = (loaded(tree.variables[name]) for name in ("loadings", "lfsr"))
        yield _Source("Programs", "Program", contents.samples, genes, loadings, rates)
        return
    loadings = loaded(tree["estimates"].variables["shared_loadings"])
    yield _Source("Shared factors", "Shared factor", contents.samples, genes, loadings)
    nodes: dict[str, xr.DataTree] = study_nodes(tree)
    with_own = [name for name, node in nodes.items() if node.sizes["specific_factor"]]
    for own in scored_samples(tree, "specific_scores", with_own[:MOST_SPECIFIC_STUDIES]):
        samples = Samples.among(np.arange(own.scores.shape[1]), [own])
        loadings = loaded(nodes[own.study].variables["specific_loadings"])
        yield _Source(f"Factors of {own.study} alone", "Specific factor", samples, genes, loadings)


def _component_set(
    source: _Source, names: Mapping[int, str], wanted: Sequence[str], components: int
) -> ComponentSet:
    samples, numbers = source.samples, source.samples.programs.tolist()
    genes = _gene_rows(source, _MOST_GENE_ROWS // components)
    top = genes.groupby("component")["gene"].agg(lambda own: ", ".join(own[:3]))
    scores = np.vstack(samples.scores, dtype=np.float32)
    shown = np.random.default_rng(0).permutation(len(scores))[
        : min(_MOST_POINTS, _MOST_SCORES // components)
    ]
    columns = {
        "gene": Column("Gene"),
        "component": Column(source.noun, "component"),
        "loading": Column("Loading", "number"),
        "lfsr": Column("lfsr", "chance"),
    }
    return ComponentSet(
        source.title,
        source.noun,
        numbers,
        [names.get(number) or top.get(number, "") for number in numbers],
        Table.of(genes, columns),
        [str(label)[:_LONGEST_LABEL] for label in np.concatenate(samples.obs)[shown]],
        len(scores),
        scores[shown].T.astype(float).round(2).tolist(),
        [_grouping(trait, scores, shown) for trait in _traits(samples, wanted)],
    )


def _gene_rows(source: _Source, most: int) -> pd.DataFrame:
    parts = []
    for column, number in enumerate(source.samples.programs.tolist()):
        loadings = source.loadings[:, column]
        if source.rates is None:
            sure, most = np.flatnonzero(~np.isnan(loadings)), min(most, _GENES_OF_A_FACTOR)
        else:
            sure = np.flatnonzero(source.rates[:, column] < SURE_LFSR)
        top = sure[np.argsort(-np.abs(loadings[sure]), kind="stable")[:most]]
        rows = {"gene": source.genes[top], "component": number, "loading": loadings[top]}
        rows |= {} if source.rates is None else {"lfsr": source.rates[top, column]}
        parts.append(pd.DataFrame(rows))
    return pd.concat(parts, ignore_index=True)


def _traits(samples: Samples, wanted: Sequence[str]) -> Iterator[Trait]:
    """Those asked for, and then other metadata that make a readable picture."""
    names = dict.fromkeys([*wanted, *(name for own in samples.metadata for name in own)])
    count = 0
    for name in names:
        if name == "study":
            codes = [np.full(len(own), float(study)) for study, own in enumerate(samples.scores)]
            trait = Trait(name, codes, samples.studies)
        else:
            try:
                trait = samples.trait(name)
            except BlastError:
                # One study's own factors may lack what other studies record.
                continue
        is_readable = trait.width <= _MOST_GROUPS and trait.varies_within_a_study()
        if name in wanted or (is_readable and count < _MOST_GROUPINGS):
            count += 1
            yield trait


def _grouping(trait: Trait, scores: Matrix, shown: Matrix) -> Grouping:
    values = np.concatenate(trait.values)
    if trait.levels is None:
        return Grouping(trait.name, None, rounded(values[shown], 6), [])
    present, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    kept = np.sort(present[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]])
    quantiles = [np.quantile(scores[values == at], [0.05, 0.25, 0.5, 0.75, 0.95], 0) for at in kept]
    positions = pd.Index(kept).get_indexer(values[shown]).tolist()
    return Grouping(
        trait.name,
        [trait.levels[int(at)] for at in kept],
        [None if position < 0 else position for position in positions],
        rounded(np.reshape(quantiles, (len(kept), 5, scores.shape[1])).transpose(2, 0, 1)),
        len(present) - len(kept),
    )
