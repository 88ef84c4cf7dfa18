"""An agreement that cannot confirm itself.

Scores that were fitted to some genes correlate with those genes, even in pure noise. So the genes
are dealt into halves. Scores come from one half, and the evidence for the loadings from the other.
"""

from dataclasses import dataclass

import numpy as np
from pandas.util import hash_array

from blast_dask.linalg.dense import Array, pseudo_inverse

_DEALT_GENES = 8


@dataclass(frozen=True)
class Evidence:
    """These are one study's sums over genes, with programs on the last axis.

    With R the study's residuals and X its scores, its evidence for the whitened loadings L is
    o = R'X + ‖X‖² L. That of the other studies is r, and its own cross-fitted evidence is e.

    Attributes
    ----------
    squares, overlaps
        ‖o‖² and o'L.
    pairs
        e'e, e'r and r'r.
    along
        For e and r, and in each half, the products with the loadings and the shift.
    """

    squares: Array
    overlaps: Array
    pairs: Array
    along: Array


@dataclass(frozen=True)
class CrossFit:
    """A task needs this, beside its genes' rows of the table that `of` returns.

    A study's *columns* are its least-squares scores on the loadings and the shift, from the first
    half and from the second, and then any orthonormal columns that are to be projected out.

    Attributes
    ----------
    grams
        For each half, of the loadings and the shift.
    samples
        Of all the studies that the loadings were fitted to.
    """

    grams: Array
    samples: int

    @classmethod
    def of(
        cls, loadings: Array, shift: Array, samples: int, genes: Array
    ) -> tuple["CrossFit", Array]:
        """`shift` moves all genes together, as depth or quality does whichever genes they are."""
        half, both = gene_halves(loadings, genes), np.column_stack([loadings, shift])
        grams = np.array([both[half == each].T @ both[half == each] for each in (0, 1)])
        return cls(grams, samples), np.column_stack([both, half])

    def weights(self, table: Array) -> Array:
        """The whitened data times these are the scores of both halves."""
        pairs = enumerate(self.grams)
        return np.hstack(
            [table[:, :-1] @ pseudo_inverse(g) * (table[:, -1:] == h) for h, g in pairs]
        )

    def mixing(self, gram: Array) -> Array:
        """Map a study's columns, of this Gram matrix, to X and to the scores behind each e."""
        width = self.grams.shape[1]
        count, mixing = width - 1, np.zeros((3, len(gram), width - 1))
        inverse = pseudo_inverse(self.grams.sum(axis=0)[:count, :count])
        mixing[0, : 2 * width] = self.grams.reshape(2 * width, width)[:, :count] @ inverse
        for half, start in ((0, width), (1, 0)):
            mixing[1 + half, start : start + count] = np.eye(count)
            mixing[1 + half, 2 * width :] = -gram[2 * width :, start : start + count]
        return mixing

    def evidence(self, products: Array, gram: Array, mixing: Array, table: Array) -> Evidence:
        """Sum over some genes, given their whitened products with the study's columns."""
        table = table.astype(float)
        loadings, score_gram = table[:, :-2], mixing[0].T @ gram @ mixing[0]
        own = products @ mixing[0] - loadings @ (score_gram - np.diag(np.diag(score_gram)))
        # The evidence of all studies adds up to N L.
        others, crossed, along = self.samples * loadings - own, np.empty(own.shape), []
        for half in (0, 1):
            genes = table[:, -1] == half
            crossed[genes] = products[genes] @ mixing[1 + half]
            along.append([table[genes, :-1].T @ each[genes] for each in (crossed, others)])
        pairs = [_inner(crossed, crossed), _inner(crossed, others), _inner(others, others)]
        along_by_half = np.swapaxes(along, 0, 1)
        return Evidence(_inner(own, own), _inner(own, loadings), np.array(pairs), along_by_half)

    def cosines(self, evidence: Evidence) -> tuple[Array, Array]:
        """Return those of e with the loadings and with r, or NaN if there is nothing to compare.

        What the other programs and the shift explain is first taken out of each. Two similar
        programs could otherwise agree with any data, by large scores that cancel.
        """
        pairs, (overlap, length) = evidence.pairs.copy(), np.zeros((2, len(evidence.squares)))
        for half, gram in enumerate(self.grams):
            inverse, (crossed, others) = pseudo_inverse(gram), evidence.along[:, half]
            # The squared length of what is a program's own in its loadings.
            own = np.divide(1, np.diag(inverse), out=np.zeros(len(gram)), where=np.diag(gram) > 0)[
                :-1
            ]
            for row, (left, right) in enumerate(
                [(crossed, crossed), (crossed, others), (others, others)]
            ):
                on_own = np.diag(inverse @ left) * np.diag(inverse @ right) * own
                pairs[row] += on_own - _inner(left, inverse @ right)
            overlap, length = overlap + np.diag(inverse @ crossed) * own, length + own
        rounding = 1e-9 * self.samples**2 * np.diag(self.grams.sum(axis=0))[:-1]
        others_length = np.where(pairs[2] > rounding, pairs[2], 0)
        return _cosine(overlap, pairs[0], length), _cosine(pairs[1], pairs[0], others_length)


def gene_halves(loadings: Array, genes: Array) -> Array:
    """Give each gene 0 or 1: each program's strongest in turn, and the rest by a hash of the label.

    Dealing all genes by rank would let the last digit of one loading move half of them.
    """
    lots = hash_array(genes)
    half = np.argsort(np.argsort(lots)) % 2
    for program in loadings.T[::-1]:
        strongest = np.lexsort((lots, -np.abs(program)))[:_DEALT_GENES]
        half[strongest] = np.arange(len(strongest)) % 2
    return half


def _inner(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("jk,jk->k", left, right))


def _cosine(overlap: Array, left: Array, right: Array) -> Array:
    squares = np.where((left > 0) & (right > 0), left * right, np.nan)
    return np.asarray(np.clip(overlap / np.sqrt(squares), -1, 1))
