"""Which ranks to search, and which to take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.blast.mathematics.compressed import CompressedStudies
from blast_dask.blast.mathematics.projection_averaging import average_projectors
from blast_dask.blast.mathematics.rank_warnings import AtLimit, at_limit, capped, none_shared
from blast_dask.errors import BlastError
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.statistics.jic import first_minimum

# A study is tiny if the median study has so many times its samples.
_TINY_RATIO = 3
PAPER_TAU = 0.2
_SMALLEST_EIGENVALUE = 1e-9


class RankDeficient(BlastError):
    """A study varies in fewer directions than the ranks need."""


@dataclass(frozen=True)
class Ranks:
    """The ranks taken, with the mean projector's eigenvalues and its shared axes."""

    shared: int
    specific: list[int]
    spectrum: Array
    axes: Array
    warnings: list[str]
    score_limits: list[int]


@dataclass(frozen=True)
class RankRule:
    """What the user fixed about the ranks of these studies, and how to find the rest.

    A fit keeps each study's scores and their products with its genes. If the scores had nearly as
    many dimensions as the study has samples, those would give back its values. `hides_samples`
    asks for that to be prevented.
    """

    names: Sequence[str]
    sizes: Sequence[int]
    genes: int
    center: bool
    shared: int | None
    specific: Sequence[int] | None
    max_rank: int | None
    tau: float
    by_size: bool
    hides_samples: bool

    def __post_init__(self) -> None:
        shared, specific = self.shared or 0, self.specific or [0] * len(self.sizes)
        # Shared factors come from all studies together, so a small one does not bound them.
        free = sum(self.sizes) - self.center * len(self.sizes) - sum(specific)
        for study, rank in enumerate(specific):
            if rank > (most := max(0, self.most_factors(study))):
                raise BlastError(
                    f"Study {self.names[study]!r} has {self.sizes[study]} samples and {self.genes} "
                    f"genes, which allow {most} factors at most, but its specific rank is {rank}. "
                    "Lower the ranks, or leave them out to estimate them."
                )
        if shared > (most := max(0, min(free, self.genes - max(specific)) - 1)):
            raise BlastError(
                f"The studies have {sum(self.sizes)} samples and {self.genes} genes, which allow "
                f"{most} factors at most beside the specific ones, but shared_rank is {shared}. "
                "Lower the ranks, or leave them out to estimate them."
            )
        if self.searches and (self.max_rank or np.inf) < (self.shared or 0):
            raise BlastError(
                f"max_rank={self.max_rank} is below shared_rank={self.shared}, and it bounds "
                "shared and specific factors together. Raise max_rank or leave it out."
            )

    @property
    def searches(self) -> bool:
        return self.shared is None or self.specific is None

    @property
    def weights(self) -> list[float]:
        samples = sum(self.sizes)
        return [n / samples if self.by_size else 1 / len(self.sizes) for n in self.sizes]

    def first_limit(self, study: int) -> int:
        """The largest rank at which to work out JIC."""
        limit = self.max_rank or max(SIZES.first_rank_limit, 2 * (self.shared or 0))
        return min(limit, self.ceiling(study)) * self.searches

    def first_limits(self) -> list[int]:
        return [self.first_limit(study) for study in range(len(self.names))]

    def wider(self, study: int, limit: int, curve: Array) -> int:
        """Double the limit if JIC is still falling there."""
        if self.max_rank is None and limit and self._minimiser(curve) == limit:
            return min(2 * limit, self.ceiling(study))
        return limit

    def widen(self, limits: Sequence[int], curves: Sequence[Array]) -> list[int]:
        return [self.wider(s, *each) for s, each in enumerate(zip(limits, curves, strict=True))]

    def total(self, study: int, limit: int, curve: Array) -> int:
        """A study's number of factors of both kinds, by JIC."""
        best, least = self._minimiser(curve), max(1, self.shared or 0)
        if best != limit or limit < self.ceiling(study):
            return best
        return least + first_minimum(curve[least - 1 :])

    def is_settled(self, earlier: Array, curve: Array) -> bool:
        """Whether the best rank would stay best if JIC changed as in the last sweep."""
        least, best = max(1, self.shared or 0), self._minimiser(curve)
        if len(earlier) != len(curve) or len(curve) < least:
            return len(earlier) == len(curve)
        lead, earlier_lead = ((each - each[best - 1])[least - 1 :] for each in (curve, earlier))
        return bool(np.all(lead >= earlier_lead - lead))

    def depths(self, limits: Sequence[int]) -> list[int]:
        """How many singular vectors of each study may be needed."""
        specific = self.specific or [0] * len(limits)
        return [
            min(max(limit, self.shared or 0) + rank, size - self.center, self.genes)
            for limit, rank, size in zip(limits, specific, self.sizes, strict=True)
        ]

    def choose(
        self, studies: CompressedStudies, limits: Sequence[int], curves: Sequence[Array]
    ) -> Ranks:
        """Take the ranks that were not given from JIC and the mean projector."""

        def average(totals: list[int], count: int) -> tuple[Array, Array]:
            found = [len(studies.spectrum(study, total)[0]) for study, total in enumerate(totals)]
            self.require_directions(found, totals)
            return average_projectors(studies, found, self.weights, count)

        return self.choose_by(average, limits, curves)

    def choose_by(
        self,
        average: Callable[[list[int], int], tuple[Array, Array]],
        limits: Sequence[int],
        curves: Sequence[Array],
    ) -> Ranks:
        """Do the same, given the mean projector's eigenvalues and some axes at any total ranks."""
        warnings: list[str] = []
        shared, specific = self.shared, self.specific
        totals = None
        if self.searches:
            totals = [self.total(s, limits[s], curve) for s, curve in enumerate(curves)]
            warnings += self._at_limit(limits, curves, totals)
            spectrum, axes = average(totals, min(totals))
            if shared is None:
                shared = self._count_shared(spectrum, totals, warnings)
                warnings += self._capped(shared, spectrum, totals)
            if specific is None:
                specific = [total - shared for total in totals]
        assert shared is not None
        assert specific is not None
        if totals != [shared + rank for rank in specific]:
            final, axes = average([shared + rank for rank in specific], shared)
            # Keep the spectrum that the shared rank was read from, if it was.
            spectrum = spectrum if self.shared is None else final
        if np.count_nonzero(spectrum > _SMALLEST_EIGENVALUE) < shared:
            raise RankDeficient(
                f"The studies vary in too few directions for {shared} shared factors. Lower the "
                "ranks, and look for repeated samples or genes."
            )
        most = self.score_limits(shared, specific)
        return Ranks(shared, list(specific), spectrum, axes[:, :shared], warnings, most)

    def score_limits(self, shared: int, specific: Sequence[int]) -> list[int]:
        """For each study, the most dimensions that its shared scores may span."""
        limits = [
            min(shared, max(0, self.safe_rank(size) - rank))
            for size, rank in zip(self.sizes, specific, strict=True)
        ]
        return limits if self.hides_samples and sum(limits) >= shared else [shared] * len(limits)

    def safe_rank(self, size: int) -> int:
        """So many factors leave a third of a study's dimensions untold."""
        return max(size // 2, 2 * (size - self.center) // 3)

    @property
    def safe_shared_rank(self) -> int:
        """Up to this rank, only studies with a fifth of all samples have their scores limited."""
        sizes = np.sort(self.sizes)
        return self.safe_rank(int(sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 5, "right")]))

    def require_directions(self, found: Sequence[int], totals: Sequence[int]) -> None:
        """Refuse a study that varies in no more directions than its specific factors take."""
        for name, count, total in zip(self.names, found, totals, strict=True):
            if count < min(total, total - (self.shared or 0) + 1):
                raise RankDeficient(
                    f"Study {name!r} varies in only {count} directions, too few for "
                    f"{total} factors. Lower the ranks, and look for repeated samples or genes."
                    if count
                    else f"No gene varies in study {name!r}. Leave that study out."
                )

    def most_factors(self, study: int) -> int:
        """More factors than this would leave the study no noise."""
        return min(self.sizes[study] - self.center, self.genes) - 1

    def ceiling(self, study: int) -> int:
        """JIC always falls again as the rank nears the sample size, so the search stops here."""
        return max(1, min(self.sizes[study], self.genes) // 2)

    def _minimiser(self, curve: Array) -> int:
        least = max(1, self.shared or 0)
        return least + (int(np.argmin(curve[least - 1 :])) if len(curve) >= least else 0)

    def _at_limit(
        self, limits: Sequence[int], curves: Sequence[Array], totals: Sequence[int]
    ) -> list[str]:
        least = max(1, self.shared or 0)
        reached = [
            AtLimit(self.names[study], limit, total, is_ceiling=limit >= self.ceiling(study))
            for study, (limit, curve, total) in enumerate(zip(limits, curves, totals, strict=True))
            if self._minimiser(curve) == limit != least
        ]
        return at_limit(reached)

    def _capped(self, shared: int, spectrum: Array, totals: Sequence[int]) -> list[str]:
        """A warning if studies that are tiny beside the others have hidden their shared factors."""
        sizes, ranks = np.array(self.sizes), np.array(totals)
        tiny = (sizes * _TINY_RATIO <= np.median(sizes)) & (ranks < np.median(ranks))
        # Without those studies, no eigenvalue could be higher than this.
        highest = spectrum / np.sum(self.weights, where=~tiny)
        bound = int(min(np.count_nonzero(highest > 1 - self.tau), ranks[~tiny].min()))
        capping = sorted(np.flatnonzero(tiny & (ranks < bound)).tolist(), key=totals.__getitem__)
        if bound <= shared or not capping:
            return []
        worst = capping[0]
        return [capped(shared, bound, [self.names[s] for s in capping], sizes[worst], ranks[worst])]

    def _count_shared(self, spectrum: Array, totals: list[int], warnings: list[str]) -> int:
        room = [self.most_factors(study) - rank for study, rank in enumerate(self.specific or ())]
        above = int(np.count_nonzero(spectrum > 1 - self.tau))
        if above == 0:
            warnings.append(none_shared(spectrum, self.tau))
        return min([above, *totals, *room])
