"""From raw studies to the way in which each source is normalised: the passes that this needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.preparing.genes.matching import GeneMap, describe_merging
from blast_dask.preparing.matrices.bands import Block, Matrix, dense
from blast_dask.preparing.matrices.workspace import Workspace, band_jobs
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import PrepareSettings, Scale, Template
from blast_dask.preparing.source import Source
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.transform import Normalised, stored_values, with_values
from blast_dask.preparing.values.recognition import Kind, Values, as_counts, recognise
from blast_dask.preparing.values.scales import choose_scales
from blast_dask.preparing.values.sizes import ProfileSums
from blast_dask.studies.labels import Labels, are_barcodes

_EXCERPT_VALUES, _EXCERPT_PLACES, _FEWEST_ROWS = 2**17, 4, 6


@dataclass(frozen=True)
class Normalisation:
    """How the sources are normalised. All but `profile` is by source.

    Attributes
    ----------
    adds_up
        Whether the columns of one gene are summed. If not, they are averaged.
    profile
        The reference for the sizes of bulk libraries, by gene; None if there is none.
    """

    maps: Mapping[str, GeneMap]
    scales: Mapping[str, Scale]
    adds_up: Mapping[str, bool]
    profile: "pd.Series[float] | None" = None

    def of(
        self, studies: Mapping[str, RawStudy], genes: Mapping[str, NDArray[np.intp]]
    ) -> dict[str, Normalised]:
        """Give each study's transformed values, on its `genes` among the matched ones."""
        matrices: dict[str, Normalised] = {}
        last: dict[str, str] = {}
        for name, study in studies.items():
            sibling, origin = last.get(study.origin), study.origin
            if sibling is not None and np.array_equal(genes[name], genes[sibling]):
                matrices[name] = matrices[sibling].on(study.matrix)
            else:
                own, scale = self.maps[origin].onto(genes[name]), self.scales[origin]
                matrices[name] = Normalised(
                    study.matrix, own.targets, own.is_gene, scale, adds_up=self.adds_up[origin]
                )
                if scale == Scale.PER_MILLION and self.profile is not None:
                    shares = self.profile[self.profile.index.isin(own.matched_labels)]
                    if len(shares):
                        counts = _counts_of(study, own, shares.index.to_numpy())
                        matrices[name].reference = counts, shares.to_numpy()
            last[origin] = name
        return matrices


def plan_normalisation(
    sources: Mapping[str, Source],
    studies: Mapping[str, RawStudy],
    maps: Mapping[str, GeneMap],
    settings: PrepareSettings,
    template: Template | None,
    workspace: Workspace,
    report: Report,
) -> tuple[PrepareSettings, Normalisation, dict[str, RawStudy]]:
    """Give the settled settings, the normalisation, and the studies with their counts had back."""
    parts = {name: [s for s in studies.values() if s.origin == name] for name in sources}
    found = _recognise_sources(sources, parts, maps, workspace)
    sample_counts = {name: sum(len(study.obs) for study in own) for name, own in parts.items()}
    settings, scales = choose_scales(found, sample_counts, settings, template, report)
    adds_up = {
        # Transcripts add up to their gene, but only before logs are taken.
        name: scales[name].is_of_counts
        or source.is_quantified
        or (source.has_transcripts and scales[name] == Scale.LOG)
        for name, source in sources.items()
    }
    describe_merging(maps, adds_up, report)
    studies = dict(studies)
    for name, study in studies.items():
        values = found[study.origin]
        is_transformed = values.kind == Kind.TRANSFORMED_COUNTS
        needs_rounding = settings.cells and values.has_fractions
        if needs_rounding or (is_transformed and scales[study.origin].is_of_counts):
            matrix = _Counts(study.matrix, values, is_rounded=bool(settings.cells))
            studies[name] = replace(study, matrix=matrix)
    bulk = {n: s for n, s in studies.items() if scales[s.origin] == Scale.PER_MILLION}
    profile = template.profile if template else _profile(bulk, maps, workspace)
    return settings, Normalisation(maps, scales, adds_up, profile), studies


def _recognise_sources(
    sources: Mapping[str, Source],
    parts: Mapping[str, Sequence[RawStudy]],
    maps: Mapping[str, GeneMap],
    workspace: Workspace,
) -> dict[str, Values]:
    jobs = [
        (
            [study.matrix for study in own[:: -(-len(own) // _EXCERPT_PLACES)]],
            maps[name].is_gene,
            are_barcodes(own[0].obs),
        )
        for name, own in parts.items()
    ]
    found = dict(zip(parts, workspace.map("Recognising", _recognise, jobs, None), strict=True))
    for name, source in sources.items():
        # What a quantifier wrote is never logged, and its heading says whether it is counts.
        if source.holds_counts is False:
            found[name] = Values(Kind.AMOUNTS)
        elif source.holds_counts and not found[name].are_counts:
            found[name] = Values(Kind.COUNTS)
    return found


def _recognise(
    _: None, matrices: Sequence[Matrix], is_gene: NDArray[np.bool_], has_barcodes: bool
) -> Values:
    """Samples are taken from several places, since files are often sorted."""
    blocks, places = [], _EXCERPT_PLACES // len(matrices)
    for matrix in matrices:
        height, in_a_row = matrix.shape[0], max(1, (matrix.density or 1) * matrix.shape[1])
        length = max(_FEWEST_ROWS, int(_EXCERPT_VALUES / _EXCERPT_PLACES / in_a_row))
        length = min(length, matrix.bands()[0][1])
        if height <= length * places:
            spans = matrix.bands()
        else:
            spans = [(at, at + length) for at in range(0, height - length + 1, height // places)]
        blocks += [sparse.csr_array(matrix.read(*span)) for span in spans]
    excerpt = sparse.csr_array(sparse.vstack(blocks, format="csr"), copy=True)
    excerpt = excerpt if is_gene.all() else excerpt[:, np.flatnonzero(is_gene)]
    excerpt.eliminate_zeros()
    with np.errstate(all="ignore"):  # Infinite values are refused later, with their place.
        return recognise(excerpt, has_barcodes=has_barcodes)


class _Counts(Matrix):
    """The counts behind another matrix of samples by genes."""

    def __init__(self, matrix: Matrix, values: Values, *, is_rounded: bool) -> None:
        self._matrix, self._values, self._is_rounded = matrix, values, is_rounded
        self.shape, self.density, self.grain = matrix.shape, matrix.density, matrix.grain

    def read(self, start: int, stop: int) -> Block:
        block, values = self._matrix.read(start, stop), self._values
        if values.kind == Kind.TRANSFORMED_COUNTS:
            counts = as_counts(sparse.csr_array(block), values.log_base, values.is_scaled)
            block = dense(counts) if self.density is None else counts
        return with_values(block, np.rint(stored_values(block))) if self._is_rounded else block


def _counts_of(study: RawStudy, genes: GeneMap, labels: Labels) -> Normalised:
    """Give a study's counts of the genes with these labels, all of which it has."""
    targets = pd.Index(labels, dtype=object).get_indexer(
        pd.Index(genes.matched_labels, dtype=object)
    )
    return Normalised(study.matrix, targets, genes.is_gene, Scale.AS_IS, adds_up=True)


def _profile(
    studies: Mapping[str, RawStudy], maps: Mapping[str, GeneMap], workspace: Workspace
) -> "pd.Series[float] | None":
    origins = dict.fromkeys(study.origin for study in studies.values())
    lists = [
        pd.Index(maps[name].matched_labels, dtype=object).dropna().unique() for name in origins
    ]
    if not lists or not len(common := reduce(pd.Index.intersection, lists).to_numpy()):
        return None
    first = {s.origin: s for s in studies.values()}
    by_source = {name: _counts_of(study, maps[name], common) for name, study in first.items()}
    counts = {name: by_source[study.origin].on(study.matrix) for name, study in studies.items()}
    (sums,) = workspace.map("Profiling", _profile_band, band_jobs(counts), counts, add)
    genes, shares = sums.profile()
    return pd.Series(shares, pd.Index(common[genes], dtype=object)) if len(genes) else None


def _profile_band(
    counts: Mapping[str, Normalised], name: str, start: int, stop: int
) -> ProfileSums:
    raw = counts[name].raw.read(start, stop)
    return ProfileSums.of(dense(counts[name].apply(raw)), counts[name].totals(raw))
