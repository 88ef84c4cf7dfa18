# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The loops of `sparse` and `nonnegative`. Every index is checked before it is followed."""

from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy

import numpy as np

cdef extern from "_sparse_loops.h" nogil:
    enum: LANES, GROUP
    ctypedef struct Rows:
        const int32_t *starts
        const int32_t *indices
        const float *values
        Py_ssize_t rows
        uint32_t columns
    int multiply_rows(int, int, Rows, float *, float *, Py_ssize_t)
    void descend_group(float *, const float *, const float *, Py_ssize_t, int)

# Counts are selected and summed in the type that they are stored in.
ctypedef fused number:
    uint8_t
    uint16_t
    float

DAMAGED = "The indices of a sparse matrix do not fit its shape."


cdef class Matrix:
    """Where a CSR matrix has its values, which each method is given."""

    cdef const int32_t[::1] starts, indices
    cdef Rows a

    def __init__(self, starts, indices, uint32_t columns):
        self.starts, self.indices = starts, indices
        if len(starts) == 0 or starts[0] != 0 or (starts[1:] < starts[: len(starts) - 1]).any():
            raise ValueError(DAMAGED)
        if starts[len(starts) - 1] > len(indices):
            raise ValueError(DAMAGED)
        self.a = Rows(&self.starts[0], &self.indices[0], NULL, len(starts) - 1, columns)

    cdef require(self, Py_ssize_t values):
        if values < self.a.starts[self.a.rows]:
            raise ValueError(DAMAGED)

    def times(self, values, other):
        cdef Py_ssize_t width = other.shape[1]
        if len(other) != self.a.columns:
            raise ValueError("The shapes do not agree.")
        result = aligned(self.a.rows, padded(width))
        for left in range(0, width, GROUP):
            part = other[:, left : left + GROUP]
            strip = aligned(len(other), padded(part.shape[1]))
            strip[:, : part.shape[1]] = part
            self.multiply(values, False, strip, result, left)
        return result[:, :width]

    def transposed_times(self, values, other):
        cdef Py_ssize_t width = other.shape[1]
        if len(other) != self.a.rows:
            raise ValueError("The shapes do not agree.")
        by_row, strips = aligned(self.a.rows, padded(width)), []
        by_row[:, :width] = other
        for left in range(0, width, GROUP):
            strips.append(aligned(self.a.columns, padded(min(GROUP, width - left))))
            self.multiply(values, True, strips[len(strips) - 1], by_row, left)
        return (strips[0] if len(strips) == 1 else np.hstack(strips))[:, :width]

    cdef multiply(
        self, const float[::1] values, bint transposed, float[:, ::1] strip, float[:, ::1] by_row,
        Py_ssize_t left,
    ):
        cdef int failed
        cdef Rows a = self.a
        self.require(values.shape[0])
        a.values = &values[0]
        with nogil:
            failed = multiply_rows(
                strip.shape[1] // LANES, transposed, a, &strip[0, 0], &by_row[0, left],
                by_row.shape[1],
            )
        if failed:
            raise ValueError(DAMAGED)

    def row_sums(self, const number[::1] values, bint squared):
        cdef double[::1] sums = np.empty(self.a.rows)
        cdef double[4] parts
        cdef double value
        cdef Py_ssize_t row, at, lane, stop
        self.require(values.shape[0])
        with nogil:
            for row in range(self.a.rows):
                at, stop = self.a.starts[row], self.a.starts[row + 1]
                # Four sums, since each addition must wait for the one before it.
                parts[0] = parts[1] = parts[2] = parts[3] = 0
                while at + 4 <= stop:
                    for lane in range(4):
                        value = values[at + lane]
                        parts[lane] += value * value if squared else value
                    at += 4
                for at in range(at, stop):
                    value = values[at]
                    parts[0] += value * value if squared else value
                sums[row] = parts[0] + parts[1] + parts[2] + parts[3]
        return np.asarray(sums)

    def column_moments(self, const number[::1] values, const double[::1] weights):
        cdef double[:, ::1] moments = np.zeros((self.a.columns, 3))
        cdef double *own
        cdef double value, weight
        cdef Py_ssize_t row, at
        cdef uint32_t column
        cdef Rows a = self.a
        self.require(values.shape[0])
        if weights.shape[0] != a.rows:
            raise ValueError("The shapes do not agree.")
        with nogil:
            for row in range(a.rows):
                weight = weights[row]
                for at in range(a.starts[row], a.starts[row + 1]):
                    column, value = a.indices[at], values[at]
                    if column >= a.columns:
                        raise ValueError(DAMAGED)
                    own = &moments[0, 0] + 3 * <size_t>column
                    own[0] += value != 0
                    own[1] += value
                    own[2] += weight * value * value
        return np.asarray(moments).T

    def select(
        self, const number[::1] given, const int32_t[::1] places, const float[:, ::1] scales,
        const int32_t[::1] kinds,
    ):
        """The arrays of the columns that have a place, times the scales of each row's kind."""
        cdef Rows a = self.a
        cdef Py_ssize_t row, at, kept = 0, first, size = a.starts[a.rows] + 1
        cdef uint32_t column
        cdef int32_t place
        cdef const float *own
        self.require(given.shape[0])
        if places.shape[0] != a.columns or kinds.shape[0] != a.rows:
            raise ValueError("The shapes do not agree.")
        if np.max(places, initial=-1) >= scales.shape[1]:
            raise ValueError(DAMAGED)
        cdef int32_t[::1] starts = np.zeros(a.rows + 1, np.int32), indices = np.empty(size, np.int32)
        cdef float[::1] values = np.empty(size, np.float32)
        with nogil:
            for row in range(a.rows):
                if not 0 <= kinds[row] < scales.shape[0]:
                    raise ValueError(DAMAGED)
                first, own = kept, &scales[kinds[row], 0]
                for at in range(a.starts[row], a.starts[row + 1]):
                    column = a.indices[at]
                    if column >= a.columns:
                        raise ValueError(DAMAGED)
                    # Written in any case: a branch here would be guessed wrong too often.
                    place = places[column]
                    indices[kept], values[kept] = place, given[at]
                    kept += place >= 0
                for at in range(first, kept):
                    values[at] *= own[indices[at]]
                starts[row + 1] = kept
        return np.asarray(values)[:kept], np.asarray(indices)[:kept], np.asarray(starts)


def descend(
    float[:, ::1] unknown, const float[:, ::1] targets, const float[:, ::1] coupling, int sweeps
):
    cdef Py_ssize_t size = unknown.shape[0], count = unknown.shape[1], group, left, width, k
    if (targets.shape[0], targets.shape[1]) != (size, count):
        raise ValueError("The shapes do not agree.")
    if (coupling.shape[0], coupling.shape[1]) != (size, size):
        raise ValueError("The shapes do not agree.")
    cdef float[:, ::1] own = aligned(size, GROUP), aims = aligned(size, GROUP)
    with nogil:
        for group in range((count + GROUP - 1) // GROUP):
            left = group * GROUP
            width = sizeof(float) * min(<Py_ssize_t>GROUP, count - left)
            for k in range(size):
                memcpy(&own[k, 0], &unknown[k, left], width)
                memcpy(&aims[k, 0], &targets[k, left], width)
            descend_group(&own[0, 0], &aims[0, 0], &coupling[0, 0], size, sweeps)
            for k in range(size):
                memcpy(&unknown[k, left], &own[k, 0], width)


cdef Py_ssize_t padded(Py_ssize_t width):
    return (width + LANES - 1) // LANES * LANES


cdef aligned(Py_ssize_t rows, Py_ssize_t columns):
    """A zero float32 matrix that starts on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * columns + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: rows * columns].reshape(rows, columns)
