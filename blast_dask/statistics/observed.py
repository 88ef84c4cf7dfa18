"""Each gene's regression on a study's scores, over the samples in which it was observed.

The intercept and the covariates are the *fixed* columns. They have no prior, and are eliminated
first, which leaves equations in the scores alone. Genes are on the first axis, which has
length 1 in an array that is the same for all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.linalg.standardize import NotFinite
from blast_dask.linalg.sums import add
from blast_dask.statistics.absorbed import LevelSums, between_levels, column_sums
from blast_dask.statistics.design import Absorbed, centred_basis
from blast_dask.statistics.levels import Levels

# A gene of which the columns leave less than this share gets its sums in float64.
_SMALLEST_SINGLE_RESIDUAL = 1e-2
# What the covariates leave of a gene is rounding error below this share.
EXPLAINED_WHOLLY = 1e-11
_SINGULAR, _UNIDENTIFIED = 1e-10, 1e-6
_VALUES_AT_A_TIME = 2**18
_BLOCK_BYTES = 24 * 2**20
# Every block takes a step for each study, so blocks must not shrink as studies are added.
_FEWEST_GENES = 64


@dataclass(frozen=True)
class Regressors:
    """What one study's genes are regressed on.

    Attributes
    ----------
    columns
        Samples by the intercept, an orthogonal basis of the covariates, and the scores.
    to_effects
        Turns coefficients on that basis into effects of the covariates.
    center
        If False there are no covariates, and the intercept only serves to find a gene's spread.
    absorbed
        A further covariate, which has no columns.
    """

    columns: Array
    to_effects: Array
    center: bool
    absorbed: Absorbed | None = None

    @classmethod
    def of(
        cls,
        scores: Array,
        covariates: Array | None,
        center: bool = True,
        absorbed: Absorbed | None = None,
    ) -> "Regressors":
        basis, to_effects = centred_basis(scores[:, :0] if covariates is None else covariates)
        return cls(np.hstack([basis, scores]), to_effects, center, absorbed)

    @property
    def fixed(self) -> int:
        return 1 + len(self.to_effects)

    @property
    def levels(self) -> Levels | None:
        return self.absorbed and self.absorbed.levels

    @cached_property
    def gram(self) -> Array:
        return self.columns.T @ self.columns

    def grams(self, missing: Array | None) -> Array:
        """The Gram matrix of the columns for each gene, whose gaps are these packed bits."""
        if missing is None or not missing.any():
            return self.gram[None]
        first, second = np.triu_indices(len(self.gram))
        place = np.empty(self.gram.shape, int)
        place[first, second] = place[second, first] = np.arange(len(first))
        upper = self.gram[first, second] - _over_gaps(missing, self.columns, first, second)
        return np.take(upper, place, axis=1)


@dataclass(frozen=True)
class ObservedSums:
    """Sums over some samples, in which y is a gene's observed values less its `shift`.

    Attributes
    ----------
    cross
        The fixed columns times all columns.
    products, squares
        The columns times y, and ‖y‖².
    levels
        The sums of y and of the fixed columns in each level of an absorbed category.
    """

    shift: Array
    cross: Array
    products: Array
    squares: Array
    levels: LevelSums | None = None

    @property
    def counts(self) -> Array:
        return np.broadcast_to(np.rint(self.cross[:, 0, 0]), self.shift.shape)

    def about(self, shift: Array) -> "ObservedSums":
        step = self.shift - shift
        squares = self.squares + step * (2 * self.products[:, 0] + step * self.counts)
        products = self.products + step[:, None] * self.cross[:, 0]
        levels = self.levels and self.levels.plus(step)
        return ObservedSums(shift, self.cross, products, np.maximum(squares, 0), levels)

    def about_the_mean(self) -> "ObservedSums":
        return self.about(self.shift + self.products[:, 0] / np.maximum(self.counts, 1))

    def of_genes(self, index: Array | slice) -> "ObservedSums":
        cross = self.cross[index] if len(self.cross) == len(self.shift) else self.cross
        levels = self.levels and self.levels.of_genes(index)
        return ObservedSums(
            self.shift[index], cross, self.products[index], self.squares[index], levels
        )

    def fixed_equations(self) -> tuple[Array, Array, Array]:
        """X'X, X'y and ‖y‖² for the fixed columns, once any absorbed levels are eliminated."""
        fixed = self.cross.shape[1]
        gram, products, squares = self.cross[:, :, :fixed], self.products[:, :fixed], self.squares
        if self.levels is None:
            return gram, products, squares
        between = self.levels.between()
        return gram - between[0], products - between[1], squares - between[2]

    def __add__(self, other: "ObservedSums") -> "ObservedSums":
        shift = np.where(self.counts > 0, self.shift, other.shift)
        a, b = self.about(shift), other.about(shift)
        return ObservedSums(
            shift,
            a.cross + b.cross,
            a.products + b.products,
            a.squares + b.squares,
            add(a.levels, b.levels),
        )


def observed_sums(
    block: Array, columns: Array, fixed: int, gaps: bool, levels: Levels | None = None
) -> tuple[ObservedSums, Array | None]:
    """The sums of a samples-by-genes block, which is overwritten, and its gaps as packed bits.

    NaN is a gap if `gaps` is set, and otherwise raises `NotFinite`, as infinity always does.
    """
    missing = np.isnan(block) if gaps else None
    if missing is None or not missing.any():
        if levels is None:
            return _complete_sums(block, columns, fixed), None
        # The levels may leave so little of a gene that float32 would lose it.
        values = block.astype(float, copy=False)
        sums = _complete_sums(values, columns, fixed)
        return replace(sums, levels=LevelSums.of(levels, values, columns[:, :fixed], None)), None
    _require_finite(block, np.isinf(block))
    # Below its maximum a gene is never positive, so fmin turns NaN into 0 and nothing else.
    shift = np.nan_to_num(np.fmax.reduce(block, axis=0)).astype(float)
    values = block - shift
    np.fmin(values, 0, out=values)
    bits = np.packbits(np.ascontiguousarray(missing.T), axis=1)
    first, second = np.indices((fixed, columns.shape[1])).reshape(2, -1)
    lacking = _over_gaps(bits, columns, first, second).reshape(len(bits), fixed, -1)
    cross = columns[:, :fixed].T @ columns - lacking
    by_level = None if levels is None else LevelSums.of(levels, values, columns[:, :fixed], bits)
    return ObservedSums(shift, cross, (columns.T @ values).T, _column_norms(values), by_level), bits


@np.errstate(over="ignore", invalid="ignore")
def _complete_sums(block: Array, columns: Array, fixed: int) -> ObservedSums:
    shift, gram = block[0].copy(), columns.T @ columns
    _require_finite(shift[None], ~np.isfinite(shift[None]))
    block -= shift
    products = (columns.T.astype(block.dtype) @ block).T.astype(float)
    squares = _column_norms(block).astype(float)
    if not np.isfinite(squares).all():
        _require_finite(block, ~np.isfinite(block))
    fitted = np.einsum("jk,jk->j", products @ pseudo_inverse(gram), products)
    sharp = ~(squares - fitted > _SMALLEST_SINGLE_RESIDUAL * squares) | np.isinf(squares)
    if block.dtype != float and sharp.any():
        precise = block[:, sharp].astype(float)
        products[sharp], squares[sharp] = precise.T @ columns, _column_norms(precise)
    return ObservedSums(shift.astype(float), gram[None, :fixed], products, squares)


@dataclass(frozen=True)
class NormalEquations:
    """Z'Z, Z'y and ‖y‖² in one study, for its scores Z, once the fixed columns are eliminated.

    Attributes
    ----------
    genes
        Which genes of a block these are: those with a value in the study.
    sizes
        Their numbers of values, less one for each covariate.
    """

    genes: Array
    gram: Array
    products: Array
    squares: Array
    sizes: Array

    def divided_by(self, units: Array) -> "NormalEquations":
        """The equations of the data with each gene of the block divided by a number."""
        own = units[self.genes]
        return replace(self, products=self.products / own[:, None], squares=self.squares / own**2)


@dataclass(frozen=True)
class ObservedGenes:
    """What one study shows of those genes of a block of which it has a value.

    Attributes
    ----------
    genes, counts
        Their positions in the block, and their numbers of values.
    missing
        Their gaps, one bit for each sample; None if there are none.
    center, effects, errors
        By least squares, in the data's units: the value at the mean covariates, and the
        covariates' effects and standard errors, which are NaN where the gaps leave them open.
    scale
        What the residuals of that regression were divided by.
    sum_squares, products
        Of those scaled residuals: with themselves, and with the scores.
    slopes, offsets
        What leaves those residuals: coefficients of the fixed columns, and of any absorbed levels.
    """

    genes: Array
    counts: Array
    missing: Array | None
    center: Array
    effects: Array
    errors: Array
    scale: Array
    sum_squares: Array
    products: Array
    slopes: Array
    offsets: Array | None

    @classmethod
    def of(
        cls,
        regressors: Regressors,
        genes: Array,
        sums: ObservedSums,
        missing: Array | None,
        scale: bool,
    ) -> "ObservedGenes":
        if not (seen := sums.counts > 0).all():
            genes, sums = genes[seen], sums.of_genes(seen)
            missing = None if missing is None else missing[seen]
        sums, fixed = sums.about_the_mean(), regressors.fixed
        gram, targets, squares = sums.fixed_equations()
        inverse, rank, unseen = fixed_inverse(gram)
        slopes = times(inverse, targets)
        left = squares - np.einsum("jk,jk->j", slopes, targets)
        varies = left > EXPLAINED_WHOLLY * sums.squares
        products = sums.products[:, fixed:] - times(sums.cross[:, :, fixed:].mT, slopes)
        center, back, offsets = slopes[:, 0] + sums.shift, regressors.to_effects, None
        is_open = _diagonal(back, unseen[:, 1:, 1:]) > _UNIDENTIFIED * squared_norms(back)
        spread = np.where(is_open, np.nan, _diagonal(back, inverse[:, 1:, 1:]))
        effects = slopes[:, 1:] @ back.T
        if (absorbed := regressors.absorbed) is not None and sums.levels is not None:
            offsets, scores = sums.levels.offsets(slopes), regressors.columns[:, fixed:]
            for rows, by_level in column_sums(absorbed.levels, scores, missing):
                products[rows] -= times(by_level.mT, offsets[rows])
            center += offsets @ absorbed.levels.sizes / len(scores)
            rank = rank + np.count_nonzero(sums.levels.counts, axis=1) - 1
            effects = absorbed.inserted(offsets[:, 1:] - offsets[:, :1], effects)
            spread = absorbed.inserted(_level_spread(sums.levels, inverse, unseen), spread)
        left, products = left * varies, products * varies[:, None]
        dof = sums.counts - rank
        variance = left / np.where(dof > 0, dof, np.nan)
        unit = np.where(variance > 0, np.sqrt(variance), 1) if scale else np.ones(len(genes))
        slopes[:, 0] = slopes[:, 0] + sums.shift if regressors.center else 0
        if not regressors.center:
            raw = sums.about(np.zeros(len(genes)))
            left, products, center = raw.squares, raw.products[:, fixed:], raw.shift
        effects = np.where(np.isnan(spread), np.nan, effects)
        errors = np.sqrt(spread * variance[:, None])
        scaled = left / unit**2, products / unit[:, None]
        found = center, effects, errors, unit, *scaled, slopes, offsets
        return cls(genes, sums.counts, missing, *found)

    def within(self, span: slice) -> "ObservedGenes":
        """Those in a part of the block, counted from its start."""
        rows = slice(*np.searchsorted(self.genes, [span.start, span.stop]))
        parts = {name: None if v is None else v[rows] for name, v in vars(self).items()}
        return replace(self, **parts | {"genes": self.genes[rows] - span.start})  # type: ignore[arg-type]

    def equations(self, regressors: Regressors) -> NormalEquations:
        gram, sizes = score_grams(regressors, self.missing, len(self.genes))
        return NormalEquations(self.genes, gram, self.products, self.sum_squares, sizes)


def genes_at_a_time(regressors: Sequence[Regressors], scattered: Sequence[bool]) -> int:
    """How many genes' equations to hold at once."""
    widths = [len(each.gram) for each in regressors]
    pairs = zip(widths, scattered, strict=True)
    values = 3 * max(widths) ** 2 + sum(3 * width ** (1 + gaps) for width, gaps in pairs)
    return max(_FEWEST_GENES, _BLOCK_BYTES // (8 * values))


def score_grams(regressors: Regressors, missing: Array | None, genes: int) -> tuple[Array, Array]:
    """`NormalEquations.gram` and `sizes` for so many genes, with these gaps."""
    gram = regressors.grams(missing)
    fixed, counts = regressors.fixed, np.rint(gram[:, 0, 0]) + np.zeros(genes)
    if not regressors.center:
        return gram[:, fixed:, fixed:], counts
    if regressors.levels is not None:
        gram = gram.copy()
        for rows, sums in column_sums(regressors.levels, regressors.columns, missing):
            gram[rows] -= between_levels(sums)
            counts[rows] -= np.count_nonzero(sums[:, :, 0], axis=1) - 1
    inverse, rank, _ = fixed_inverse(gram[:, :fixed, :fixed])
    across = gram[:, :fixed, fixed:]
    explained = across.mT * (inverse * across) if fixed == 1 else across.mT @ (inverse @ across)
    return np.subtract(gram[:, fixed:, fixed:], explained, out=explained), counts + 1.0 - rank


def fixed_inverse(gram: Array) -> tuple[Array, Array, Array]:
    """Return the pseudo-inverses, ranks and null-space projectors of the fixed columns' Grams."""
    if gram.shape[1] == 1:
        return 1 / gram, np.ones(len(gram)), np.zeros_like(gram)
    values, vectors = np.linalg.eigh(gram)
    usable = values > _SINGULAR * values[:, -1:]
    inverse = (vectors / np.where(usable, values, np.inf)[:, None]) @ vectors.mT
    return inverse, usable.sum(axis=1), (vectors * ~usable[:, None]) @ vectors.mT


def among_all(values: Array, genes: Array, count: int, axis: int = 0) -> Array:
    """The values of some of `count` genes, with NaN for the others, or 0 unless they are floats."""
    if len(genes) == count:
        return values
    shape = *values.shape[:axis], count, *values.shape[axis + 1 :]
    whole = np.full(shape, np.nan if values.dtype.kind == "f" else 0, values.dtype)
    whole.swapaxes(0, axis)[genes] = values.swapaxes(0, axis)
    return whole


def times(matrices: Array, vectors: Array) -> Array:
    """Each gene's matrix, or the one that all have, times its vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("jkl,jl->jk", matrices, vectors)


def _level_spread(sums: LevelSums, inverse: Array, unseen: Array) -> Array:
    """The variance of each level's effect over that of the noise; NaN if gaps leave it open."""
    apart = sums.column_means[:, 1:] - sums.column_means[:, :1]
    own = 1 / np.where(sums.counts > 0, sums.counts, np.nan)
    spread = own[:, 1:] + own[:, :1] + np.sum(apart @ inverse * apart, axis=2)
    return np.where(np.sum(apart @ unseen * apart, axis=2) > _UNIDENTIFIED, np.nan, spread)


def _diagonal(outer: Array, matrices: Array) -> Array:
    return np.einsum("jkl,kl->jk", outer @ matrices, outer)


def _over_gaps(missing: Array, columns: Array, first: Array, second: Array) -> Array:
    """Sum the products of these pairs of columns over each gene's gaps."""
    total, affected = np.zeros((len(missing), len(first))), missing.any(axis=1)
    genes = slice(None) if affected.all() else np.flatnonzero(affected)
    step = 8 * max(1, _VALUES_AT_A_TIME // (8 * max(int(affected.sum()), len(first))))
    for start in range(0, len(columns), step):
        part = np.ascontiguousarray(columns[start : start + step].T)
        bits = np.unpackbits(missing[genes, start // 8 : (start + step) // 8], 1, part.shape[1])
        pairs = part[first]
        pairs *= part[second]
        total[genes] += bits.astype(float) @ pairs.T
    return total


def _column_norms(block: Array) -> Array:
    return np.einsum("ij,ij->j", block, block)


def _require_finite(block: Array, bad: Array) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise NotFinite(int(row), int(column), float(block[row, column]))
