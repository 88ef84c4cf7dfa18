# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The loops of `centred.MaskedBlock`. The header of the same name holds the innermost ones."""

from libc.stdint cimport uint64_t
from libc.string cimport memset

import numpy as np

cdef extern from "_sparse_products.h" nogil:
    enum: TILE, LANES, STRIP
    bint is_supported()
    void survey_tile(float *, Py_ssize_t, Py_ssize_t, const float *, uint64_t *, double *, double *)
    void multiply_tile(
        Py_ssize_t lines, const uint64_t *masks, const float *values, Py_ssize_t line_step,
        Py_ssize_t bit_step, const float *other, Py_ssize_t depth, Py_ssize_t width,
        Py_ssize_t other_step, float *out, Py_ssize_t out_step,
    )

if not is_supported():
    raise ImportError("These loops need a processor with AVX2.")


# So many rows are finished at a time, which keeps their sums in the cache.
cdef Py_ssize_t BAND = 256


cdef Py_ssize_t pieces(Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    return (count + size - 1) // size


cdef void transpose(uint64_t *masks) noexcept nogil:
    """Of 64 by 64 bits, by swapping ever smaller quarters."""
    cdef int half = TILE // 2, first, at
    cdef uint64_t low = 0xFFFFFFFF, swapped
    while half:
        first = 0
        while first < TILE:
            for at in range(first, first + half):
                swapped = (masks[at] >> half ^ masks[at + half]) & low
                masks[at] ^= swapped << half
                masks[at + half] ^= swapped
            first += 2 * half
        half //= 2
        low ^= low << half


cdef class Masked:
    """A matrix, where its zeros are, and each column's `sums` and sum of `squares`.

    The `shifts` are first taken from the columns, in place.
    """

    cdef const float[:, ::1] values
    # By tile of rows and column, and by tile of columns and row. Both are padded to whole tiles.
    cdef uint64_t[:, ::1] of_columns, of_rows
    cdef readonly object sums, squares

    def __init__(self, float[:, ::1] values, shifts):
        cdef Py_ssize_t rows = values.shape[0], columns = values.shape[1], down, across, at
        cdef Py_ssize_t height = pieces(rows, TILE), width = pieces(columns, TILE)
        cdef double[:, ::1] totals = np.zeros((2, TILE * width))
        cdef const float[::1] padded = np.pad(np.broadcast_to(shifts, columns), (0, LANES))
        cdef uint64_t *square
        self.values = values
        self.of_columns = np.zeros((height, TILE * width), np.uint64)
        self.of_rows = np.empty((width, TILE * height), np.uint64)
        with nogil:
            for down in range(height):
                survey_tile(
                    &values[TILE * down, 0], min(TILE, rows - TILE * down), columns, &padded[0],
                    &self.of_columns[down, 0], &totals[0, 0], &totals[1, 0],
                )
                for across in range(width):
                    square = &self.of_rows[across, TILE * down]
                    for at in range(TILE):
                        square[at] = self.of_columns[down, TILE * across + at]
                    transpose(square)
        self.sums, self.squares = np.asarray(totals)[:, :columns]

    cdef void multiply(
        self, bint transposed, Py_ssize_t first, Py_ssize_t lines, const float *other,
        Py_ssize_t width, Py_ssize_t other_step, float *out, Py_ssize_t out_step,
    ) noexcept nogil:
        """Add some rows of this matrix or its transpose, times up to `STRIP` columns."""
        cdef Py_ssize_t columns = self.values.shape[1], tile
        cdef Py_ssize_t depth = self.values.shape[0] if transposed else columns
        cdef Py_ssize_t line_step = 1 if transposed else columns
        cdef Py_ssize_t bit_step = columns if transposed else 1
        for tile in range(pieces(depth, TILE)):
            multiply_tile(
                lines, &self.of_columns[tile, first] if transposed else &self.of_rows[tile, first],
                &self.values[0, 0] + first * line_step + TILE * tile * bit_step, line_step, bit_step,
                other + TILE * tile * other_step, min(TILE, depth - TILE * tile), width, other_step,
                out, out_step,
            )

    def times(
        self,
        const float[:, ::1] other,
        const float[::1] down,
        const float[::1] across,
        bint transposed=False,
    ):
        """This matrix or its transpose times `other`, plus the outer product of two vectors."""
        cdef Py_ssize_t lines = self.values.shape[<int>transposed], width = other.shape[1]
        cdef Py_ssize_t depth = self.values.shape[<int>(not transposed)]
        cdef Py_ssize_t padded = LANES * pieces(width, LANES), strips = pieces(width, STRIP)
        cdef Py_ssize_t step = LANES * pieces(padded // LANES, max(1, strips))
        cdef Py_ssize_t height = lines if transposed else BAND, strip, band, left, top, line, at
        if (other.shape[0], down.shape[0], across.shape[0]) != (depth, lines, width):
            raise ValueError("The shapes do not agree.")
        result = aligned(lines, padded)
        cdef float[:, ::1] out = result
        with nogil:
            for line in range(lines):
                for at in range(width):
                    out[line, at] = down[line] * across[at]
                for at in range(width, padded):
                    out[line, at] = 0
            for strip in range(strips):
                for band in range(pieces(lines, height)):
                    left, top = strip * step, band * height
                    self.multiply(
                        transposed, top, min(height, lines - top), &other[0, left],
                        min(step, width - left), width, &out[top, left], padded,
                    )
        return result[:, :width]

    def add_gram(self, double[:, ::1] totals, const double[::1] center, const double[::1] factors):
        """Add to rows of Y'Y that stop at the diagonal. Y is this less `center`, times `factors`.

        What `totals` has above the diagonal is left incomplete.
        """
        cdef Py_ssize_t columns = self.values.shape[1], stop = totals.shape[1]
        cdef Py_ssize_t start = stop - totals.shape[0], strip, left, top, width, line, at
        if start < 0 or stop > columns or center.shape[0] != columns or factors.shape[0] != columns:
            raise ValueError("The shapes do not agree.")
        # Centring takes c h' + h c' from the product. h is the mean of the sums before and after.
        cdef const double[::1] halfway = self.sums - self.values.shape[0] / 2.0 * np.asarray(center)
        cdef float[:, ::1] out = aligned(stop - start, STRIP)
        with nogil:
            for strip in range(pieces(stop, STRIP)):
                left = strip * STRIP
                top, width = max(start, left), min(STRIP, stop - left)
                memset(&out[0, 0], 0, (stop - top) * STRIP * sizeof(float))
                self.multiply(
                    True, top, stop - top, &self.values[0, left], width, columns, &out[0, 0], STRIP
                )
                for line in range(top, stop):
                    for at in range(left, left + width):
                        totals[line - start, at] += factors[line] * factors[at] * (
                            out[line - top, at - left]
                            - center[line] * halfway[at]
                            - halfway[line] * center[at]
                        )


cdef aligned(Py_ssize_t rows, Py_ssize_t columns):
    """An empty float32 matrix that starts on a cache line, so that no vector straddles two."""
    room = np.empty(rows * columns + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: rows * columns].reshape(rows, columns)
