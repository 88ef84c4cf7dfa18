"""The exact and the randomized solver: from the data to ranks and factor scores.

Both compress the studies, and solve for ranks and factors on what is left. The exact solver's
compression loses nothing. The randomized one's is improved sweep by sweep until the answer
settles. How to compress is the business of a `Side`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from blast_dask.errors import BlastError
from blast_dask.fitting.checkpoints import Checkpoints
from blast_dask.fitting.data import StudyData, pilot_share
from blast_dask.fitting.output import Output
from blast_dask.fitting.settings import Settings
from blast_dask.model.compressed import CompressedStudies
from blast_dask.model.factors import Factors, find_factors
from blast_dask.model.linalg import Matrix, share_outside
from blast_dask.model.posterior import Design
from blast_dask.model.ranks import RankDeficient, RankRule, Ranks
from blast_dask.model.streams import Purpose, generator

OVERSAMPLING = 10
_PILOT_SWEEPS = 2
_BELIEVABLE_RATES = 0.02, 0.9
# In float32, a squared singular value this far below the first keeps about three digits.
_WIDEST_SINGLE_RANGE = 1e4
_SMALLEST_SINGLE = 1e-20

logger = logging.getLogger("blast_dask")


class Overflow(ArithmeticError):
    """Products of the data do not fit the floating-point type."""


class Compression(ABC):
    """The studies as one sweep saw them."""

    studies: CompressedStudies

    @abstractmethod
    def curves(self, limits: Sequence[int]) -> list[Matrix]:
        """JIC of each study, up to its limit."""

    @abstractmethod
    def solution(self, factors: Factors) -> dict[str, Any]:
        """The factors in a form that outlives this compression."""

    @abstractmethod
    def change(self, previous: dict[str, Any], factors: Factors) -> float:
        """The largest relative change of a low-rank covariance since a solution of equal ranks."""

    @abstractmethod
    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Matrix, list[Matrix]]:
        """Better singular vectors, at most `width`, and what else the next basis should hold."""

    @abstractmethod
    def span(self, study: int, basis: Matrix) -> Matrix:
        """Orthonormal columns for the directions that a basis reaches."""

    def too_coarse(self, depths: Sequence[int]) -> bool:
        """Whether float32 products have lost digits that the fit needs."""
        for study, depth in enumerate(depths):
            values = self.studies.spectrum(study, depth)[0]
            if len(values) < depth:
                return True
            if depth and values[-1] < max(values[0] / _WIDEST_SINGLE_RANGE, _SMALLEST_SINGLE):
                return True
        return False


class Side(ABC):
    """One way to sweep the data: over blocks of genes, or over blocks of samples."""

    def __init__(self, data: StudyData, settings: Settings) -> None:
        self.data, self.settings = data, settings
        self.sizes, self.genes = data.studies.sizes, len(data.studies.genes)
        self.whitening: Matrix | None = None

    @abstractmethod
    def basis_length(self, study: int) -> int: ...

    @abstractmethod
    def basis(self, study: int, blocks: Sequence[Matrix], compression: Any) -> Matrix:
        """A basis for the next sweep that spans these columns, in their order."""

    @abstractmethod
    def compress_exactly(self, dtype: str) -> Compression: ...

    @abstractmethod
    def compress(self, state: "State", label: str, pilot: bool) -> Compression: ...

    @abstractmethod
    def scores(self, solution: dict[str, Any], dtype: str) -> dict[str, Any]:
        """The solution with ``shared_scores`` and ``specific_scores``, in their final signs."""

    @abstractmethod
    def variances(self, solution: dict[str, Any], design: Design, dtype: str) -> Matrix:
        """For each gene, its mean square before (row 0) and after (row 1) the factors."""

    @abstractmethod
    def reweight(self, solution: dict[str, Any], design: Design, dtype: str) -> dict[str, Any]:
        """The solution whose scores weigh each gene by its precision in their own study."""

    @abstractmethod
    def write_statistics(
        self, solution: dict[str, Any], design: Design, dtype: str, output: Output
    ) -> dict[str, Any]:
        """Write each study's statistics, centre and scale, and return the totals over genes."""


@dataclass
class State:
    """Where a solver stands. It holds only what a checkpoint can.

    `residual` is how far the last sweep's directions lay outside its bases, and `error` the
    estimate of what further sweeps would change.
    """

    dtype: str
    limits: list[int]
    bases: list[Matrix] = field(default_factory=list)
    solution: dict[str, Any] = field(default_factory=dict)
    ranks: list[int] = field(default_factory=list)
    curves: list[Matrix] = field(default_factory=list)
    spectrum: Matrix = field(default_factory=lambda: np.zeros(0))
    changes: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    residual: float = np.nan
    error: float = np.nan
    converged: bool = False

    def take(self, compression: Compression, ranks: Ranks, factors: Factors) -> None:
        self.solution = compression.solution(factors)
        self.ranks = [ranks.shared, *ranks.specific]
        self.spectrum, self.warnings = ranks.spectrum, ranks.warnings

    def restarted(self) -> "State":
        """The warm start for a fit of the same data with other weights."""
        return State(self.dtype, self.limits, self.bases, self.solution)


def solve_exactly(side: Side, rule: RankRule, state: State) -> tuple[State, Compression]:
    """One read for the Gram matrices, and for wide data one more for JIC."""
    while True:
        try:
            compression = side.compress_exactly(state.dtype)
        except Overflow:
            _use_double(state)
            continue
        while not _needs_double(compression, rule, state):
            state.curves = compression.curves(state.limits)
            wider = rule.widen(state.limits, state.curves)
            if wider == state.limits:
                ranks = rule.choose(compression.studies, state.limits, state.curves)
                factors = find_factors(compression.studies, ranks.axes, ranks.specific)
                state.take(compression, ranks, factors)
                state.converged = True
                return state, compression
            state.limits = wider


def solve_randomized(
    side: Side, rule: RankRule, state: State, checkpoints: Checkpoints
) -> tuple[State, Compression | None]:
    """Sweep until the ranks are safe and the covariances have stopped changing."""
    settings, compression = side.settings, None
    if saved := checkpoints.load("sweep"):
        state = State(**saved)
    elif not state.bases:
        _extend(side, rule, state, None, None, step=0)
        for step in range(_PILOT_SWEEPS * (pilot_share(side.data.cuts) > 0)):
            _sweep(side, rule, state, f"Warm start ({step + 1})", 1 + step, pilot=True)
        state.ranks, state.changes = [], []
    while not state.converged and len(state.changes) < settings.max_sweeps:
        count = len(state.changes) + 1
        compression = _sweep(side, rule, state, f"Sweep ({count})", _PILOT_SWEEPS + count)
        logger.debug("Sweep %d: ranks %s, change %.1e", count, state.ranks, state.changes[-1])
        checkpoints.save("sweep", asdict(state))
    if not state.converged:
        error, doubt = state.error, "the ranks are still in doubt"
        if error > settings.tolerance:
            doubt = f"its error is about {error:.1e}, and the tolerance is {settings.tolerance:.1e}"
        state.warnings.append(
            f"The randomized solver has not converged after {settings.max_sweeps} sweeps: {doubt}. "
            "The spectrum may have no gap at these ranks. Use solver='exact', or raise max_sweeps."
        )
    return state, compression


def _sweep(
    side: Side, rule: RankRule, state: State, label: str, step: int, pilot: bool = False
) -> Compression:
    try:
        compression = side.compress(state, label, pilot)
    except Overflow:
        _use_double(state)
        compression = side.compress(state, label, pilot)
    sharp = pilot or not _needs_double(compression, rule, state)
    before, curves = State(**vars(state)), compression.curves(state.limits)
    change, factors = np.nan, None
    try:
        ranks = rule.choose(compression.studies, state.limits, curves)
    except RankDeficient:
        # A first look can miss directions that are there.
        if (
            not pilot
            and state.changes
            and (sharp or len(state.changes) + 1 >= side.settings.max_sweeps)
        ):
            raise
        state.ranks = []
    else:
        factors = find_factors(compression.studies, ranks.axes, ranks.specific)
        state.take(compression, ranks, factors)
        if before.ranks == state.ranks:
            change = compression.change(before.solution, factors)
    state.curves, state.limits = curves, rule.widen(state.limits, curves)
    state.changes = [*state.changes, float(change)]
    _extend(side, rule, state, compression, factors, step)
    state.error = _remaining_error(change, before.residual, state.residual)
    state.converged = bool(
        sharp
        and not pilot
        and state.error <= side.settings.tolerance
        and state.limits == before.limits
        and all(map(rule.is_settled, before.curves, curves))
    )
    return compression


def _remaining_error(change: float, earlier_residual: float, residual: float) -> float:
    """The sum of all further changes, if they shrink as the residual just did.

    A change measures the error of the sweep before it, so the rate of the changes themselves would
    be known one read later.
    """
    rate = np.clip(residual / earlier_residual if earlier_residual > 0 else 1, *_BELIEVABLE_RATES)
    return float(change * rate / (1 - rate))


def _extend(
    side: Side,
    rule: RankRule,
    state: State,
    compression: Compression | None,
    factors: Factors | None,
    step: int,
) -> None:
    """Choose the bases of the next sweep, making up with random columns for what is not known."""
    earlier, state.bases, residuals = state.bases, [], []
    for study, depth in enumerate(rule.depths(state.limits)):
        length = side.basis_length(study)
        width = min(depth + OVERSAMPLING, length)
        known, others = np.zeros((length, 0)), list[Matrix]()
        if compression is not None:
            known, others = compression.directions(study, width, factors)
            if factors is not None:
                rank = factors.shared.shape[1] + factors.specific[study].shape[1]
                span = compression.span(study, earlier[study])
                residuals.append(share_outside(np.hstack([known[:, :rank], *others]), span))
        random = generator(side.settings.seed, Purpose.SOLVER, step, study)
        guessed = random.standard_normal((length, width - known.shape[1]))
        state.bases.append(side.basis(study, [known, guessed, *others], compression))
    state.residual = max(residuals, default=np.nan)


def _needs_double(compression: Compression, rule: RankRule, state: State) -> bool:
    if state.dtype == "float64" or not compression.too_coarse(rule.depths(state.limits)):
        return False
    _use_double(state)
    return True


def _use_double(state: State) -> None:
    if state.dtype == "float64":
        raise BlastError("The data are too large to square in float64. Rescale them.")
    logger.info("float32 is too coarse for these data; going on in float64.")
    state.dtype = "float64"
