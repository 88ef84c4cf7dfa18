"""Which ranks to search, and which to take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.errors import BlastError
from blast_dask.model.compressed import CompressedStudies
from blast_dask.model.linalg import Matrix
from blast_dask.model.projection_averaging import average_projectors

_FIRST_LIMIT = 30


class RankDeficient(BlastError):
    """A study varies in fewer directions than the ranks need."""


@dataclass(frozen=True)
class Shapes:
    """The names of the studies, their numbers of samples, and the number of genes."""

    names: Sequence[str]
    sizes: Sequence[int]
    genes: int


@dataclass(frozen=True)
class Ranks:
    """The ranks taken, with the mean projector's eigenvalues and its shared axes."""

    shared: int
    specific: list[int]
    spectrum: Matrix
    axes: Matrix
    warnings: list[str]


@dataclass(frozen=True)
class RankRule:
    """What the user fixed about the ranks of these studies, and how to find the rest."""

    names: Sequence[str]
    sizes: Sequence[int]
    genes: int
    center: bool
    shared: int | None
    specific: Sequence[int] | None
    max_rank: int | None
    tau: float
    by_size: bool

    def __post_init__(self) -> None:
        for study, name in enumerate(self.names):
            shared, specific = self.shared or 0, self.specific[study] if self.specific else 0
            if shared + specific > self._most(study):
                raise BlastError(
                    f"Study {name!r} has {self.sizes[study]} samples and {self.genes} genes, which "
                    f"allow {self._most(study)} factors at most, but shared_rank + specific_ranks "
                    f"is {shared + specific}. Lower the ranks, or leave them out to estimate them."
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
        return [n / sum(self.sizes) if self.by_size else 1 / len(self.sizes) for n in self.sizes]

    def first_limits(self) -> list[int]:
        """The largest rank at which to work out JIC, for each study."""
        limit = self.max_rank or max(_FIRST_LIMIT, 2 * (self.shared or 0))
        return [min(limit, self._ceiling(s)) * self.searches for s in range(len(self.names))]

    def widen(self, limits: Sequence[int], curves: Sequence[Matrix]) -> list[int]:
        """Double the limits at which JIC is still falling."""
        return [
            min(2 * limit, self._ceiling(study))
            if self.max_rank is None and limit and self._minimiser(curve) == limit
            else limit
            for study, (limit, curve) in enumerate(zip(limits, curves, strict=True))
        ]

    def is_settled(self, earlier: Matrix, curve: Matrix) -> bool:
        """Whether the minimiser leads every other rank by more than that lead last moved."""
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
        self, studies: CompressedStudies, limits: Sequence[int], curves: Sequence[Matrix]
    ) -> Ranks:
        """Take the ranks that were not given from JIC and the mean projector."""
        warnings: list[str] = []
        shared, specific = self.shared, self.specific
        totals = None
        if self.searches:
            totals = [self._total(s, limits[s], c, warnings) for s, c in enumerate(curves)]
            spectrum, axes = self._average(studies, totals)
            if shared is None:
                shared = self._count_shared(spectrum, totals, warnings)
            if specific is None:
                specific = [total - shared for total in totals]
        assert shared is not None
        assert specific is not None
        if totals != [shared + rank for rank in specific]:
            final, axes = self._average(studies, [shared + rank for rank in specific])
            # Keep the spectrum that the shared rank was read from, if it was.
            spectrum = spectrum if self.shared is None else final
        return Ranks(shared, list(specific), spectrum, axes[:, :shared], warnings)

    def _most(self, study: int) -> int:
        """More factors than this would leave no noise."""
        return min(self.sizes[study] - self.center, self.genes) - 1

    def _ceiling(self, study: int) -> int:
        """JIC always falls again as the rank nears the sample size, so the search stops here."""
        return max(1, min(self.sizes[study], self.genes) // 2)

    def _minimiser(self, curve: Matrix) -> int:
        least = max(1, self.shared or 0)
        return least + (int(np.argmin(curve[least - 1 :])) if len(curve) >= least else 0)

    def _total(self, study: int, limit: int, curve: Matrix, warnings: list[str]) -> int:
        best, least = self._minimiser(curve), max(1, self.shared or 0)
        if best != limit or limit == least:
            return best
        start = f"JIC of study {self.names[study]!r} is lowest at rank {limit}, the last searched"
        if limit < self._ceiling(study):
            warnings.append(f"{start}. Raise max_rank, or leave it out.")
            return best
        rises = np.flatnonzero(np.diff(curve[least - 1 :]) > 0)
        taken = least + int(rises[0]) if rises.size else best
        warnings.append(
            f"{start} (half its samples or genes), so "
            + (f"its first local minimum, {taken}, is used" if rises.size else "that rank is used")
            + ". Look at diagnostics/jic, and give the ranks yourself or use select_ranks."
        )
        return taken

    def _average(self, studies: CompressedStudies, totals: list[int]) -> tuple[Matrix, Matrix]:
        for study, total in enumerate(totals):
            found = len(studies.spectrum(study, total)[0])
            if found < total:
                raise RankDeficient(
                    f"Study {self.names[study]!r} varies in only {found} directions, too few for "
                    f"{total} factors. Lower the ranks, and look for repeated samples or genes."
                    if found
                    else f"No gene varies in study {self.names[study]!r}. Leave that study out."
                )
        return average_projectors(studies, totals, self.weights)

    def _count_shared(self, spectrum: Matrix, totals: list[int], warnings: list[str]) -> int:
        room = [self._most(study) - rank for study, rank in enumerate(self.specific or ())]
        above = int(np.count_nonzero(spectrum > 1 - self.tau))
        if above == 0:
            leading = ", ".join(f"{value:.2f}" for value in spectrum[:4])
            admitting = np.floor(100 * (1 - spectrum[0]) + 1) / 100
            warnings.append(
                f"No shared factor was found: the mean projector's leading eigenvalues ({leading}) "
                f"are all below 1 - tau = {1 - self.tau:.2f}. tau={admitting:.2f} (--tau) would "
                "admit one. You can also give shared_rank, choose the ranks with select_ranks "
                "(--select-ranks), or make the studies more alike with scale or rank_normal."
            )
        return min([above, *totals, *room])
