# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The loops of `sparse_rows`, each one pass over the stored values of a CSR matrix.

`table` has a row for each row of the matrix, with the logs of the counts 0 to `TABLED` - 1. The
positions of all other values go into `others`, and their number is returned. So NumPy takes every
log, and the results are those of the code that runs without these loops.
"""

from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy, memset

import numpy as np

cdef enum:
    TABLED = 32

ctypedef fused count_t:
    uint8_t
    uint16_t
    uint32_t

ctypedef fused index_t:
    uint16_t
    int32_t

cdef union Word:
    float value
    int32_t bits


cdef class Coder:
    """Turns a row's counts into places in its table, apart from the slow loop that uses them."""

    cdef const float[::1] values
    cdef const int32_t[::1] columns
    cdef int32_t[::1] codes
    cdef Py_ssize_t[::1] others
    cdef Py_ssize_t other_count
    cdef uint32_t width

    def __init__(self, values, columns, pointers, table, others, width):
        check(pointers, len(table), min(len(values), len(columns), len(others)))
        if table.shape[1] != TABLED:
            raise ValueError(f"The table must have {TABLED} columns.")
        self.values, self.columns, self.others, self.width = values, columns, others, width
        self.codes = np.empty(1 + np.diff(pointers).max(initial=0), np.int32)

    cdef int32_t *coded(self, Py_ssize_t start, Py_ssize_t stop) except NULL nogil:
        """The others get code 0, whose log is 0. No step branches, so several run at once."""
        cdef const float *values = &self.values[start]
        cdef const int32_t *columns = &self.columns[start]
        cdef int32_t *codes = &self.codes[0]
        cdef int32_t code, is_tabled, are_tabled = -1, is_outside = 0
        cdef uint32_t width = self.width
        cdef Word given, shifted, whole
        cdef Py_ssize_t at
        for at in range(stop - start):
            # Adding 2²³ leaves a small whole number in the last bits.
            given.value, shifted.value = values[at], values[at] + <float>(1 << 23)
            code = shifted.bits & (TABLED - 1)
            whole.value = code
            is_tabled = -<int32_t>(whole.bits == given.bits)
            codes[at] = code & is_tabled
            are_tabled &= is_tabled
            is_outside |= <uint32_t>columns[at] >= width
        if is_outside:
            with gil:
                raise ValueError("its sparse matrix has an index out of range")
        if not are_tabled:
            for at in range(stop - start):
                if codes[at] == 0:
                    self.others[self.other_count] = start + at
                    self.other_count += 1
        return codes


cdef check(pointers, Py_ssize_t rows, Py_ssize_t room):
    if len(pointers) != rows + 1 or (np.diff(pointers, prepend=0, append=room) < 0).any():
        raise ValueError("the parts of its sparse matrix do not agree")


cdef check_columns(columns, Py_ssize_t width):
    # Read as unsigned, a negative index is a large one.
    if columns.view(f"u{columns.itemsize}").max() >= width:
        raise ValueError("its sparse matrix has an index out of range")


def add_logs(
    values,
    const int32_t[::1] columns,
    const Py_ssize_t[::1] pointers,
    const float[:, ::1] table,
    others,
    double complex[::1] totals,
):
    """Add each log to the real part of its column's total, and its square to the imaginary part."""
    cdef Coder coder = Coder(values, columns, pointers, table, others, totals.shape[0])
    cdef double complex powers[TABLED]
    cdef Py_ssize_t row, at, start
    cdef int32_t *codes
    with nogil:
        for row in range(table.shape[0]):
            for at in range(TABLED):
                powers[at].real = table[row, at]
                powers[at].imag = powers[at].real * powers[at].real
            start = pointers[row]
            codes = coder.coded(start, pointers[row + 1])
            for at in range(pointers[row + 1] - start):
                totals[columns[start + at]] += powers[codes[at]]
    return coder.other_count


def place_logs(
    values,
    const int32_t[::1] columns,
    const Py_ssize_t[::1] pointers,
    const float[:, ::1] table,
    others,
    const int32_t[::1] targets,
    float[:, ::1] out,
):
    """Fill `out` with each log at its column's target, or nowhere if that is -1, and with zeros."""
    cdef Coder coder = Coder(values, columns, pointers, table, others, targets.shape[0])
    cdef Py_ssize_t row, at, start, size = out.shape[1] * sizeof(float)
    # Sending the unwanted values to a spare place is quicker than asking which they are.
    cdef float[::1] spare_and_line = np.empty(1 + out.shape[1], np.float32)
    cdef float *line = &spare_and_line[0] + 1
    cdef const float *logs
    cdef int32_t *codes
    if out.shape[0] != table.shape[0] or np.min(targets) < -1 or np.max(targets) >= out.shape[1]:
        raise ValueError("The targets do not fit the output.")
    with nogil:
        for row in range(table.shape[0]):
            memset(line, 0, size)
            start, logs = pointers[row], &table[row, 0]
            codes = coder.coded(start, pointers[row + 1])
            for at in range(pointers[row + 1] - start):
                line[targets[columns[start + at]]] = logs[codes[at]]
            memcpy(&out[row, 0], line, size)
    return coder.other_count


cdef Py_ssize_t select_row(
    const count_t *counts, const index_t *columns, Py_ssize_t length, const int32_t *targets,
    uint32_t *kept_counts, int32_t *places,
) noexcept nogil:
    cdef Py_ssize_t at, kept = 0
    cdef int32_t place
    for at in range(length):
        # Written in any case: a branch here would be guessed wrong too often.
        place = targets[columns[at]]
        places[kept], kept_counts[kept] = place, counts[at]
        kept += place >= 0
    return kept


def select_logs(
    const count_t[::1] counts,
    const index_t[::1] columns,
    const Py_ssize_t[::1] pointers,
    const float[:, ::1] table,
    Py_ssize_t[::1] others,
    const int32_t[::1] targets,
    float[::1] logs,
    int32_t[::1] places,
    int32_t[::1] starts,
):
    """Fill the last three with the CSR matrix of the logs of the columns whose target is not -1.

    Here `others` are positions in `logs`, which holds those counts themselves.
    """
    cdef Py_ssize_t row, at, first, kept = 0, other_count = 0
    cdef uint32_t count
    cdef const float *own
    room = min(len(counts), len(columns), len(others), len(logs), len(places))
    check(pointers, table.shape[0], room)
    if table.shape[1] != TABLED or starts.shape[0] != pointers.shape[0]:
        raise ValueError("The table or the pointers do not fit the matrix.")
    check_columns(np.asarray(columns), targets.shape[0])
    cdef uint32_t[::1] line = np.empty(1 + np.diff(pointers).max(initial=0), np.uint32)
    starts[0] = 0
    with nogil:
        for row in range(table.shape[0]):
            first, own = kept, &table[row, 0]
            at = pointers[row]
            kept += select_row(
                &counts[at], &columns[at], pointers[row + 1] - at, &targets[0], &line[0], &places[kept]
            )
            for at in range(first, kept):
                count = line[at - first]
                if count < TABLED:
                    logs[at] = own[count]
                else:
                    logs[at], others[other_count] = count, at
                    other_count += 1
            starts[row + 1] = kept
    return other_count


cdef bint place_row(
    const count_t *counts, const index_t *columns, Py_ssize_t length, const int32_t *targets,
    const float *logs, float *line,
) noexcept nogil:
    """Whether all counts were in the table. The others get a wrong log for now."""
    cdef Py_ssize_t at
    cdef count_t bits = 0
    for at in range(length):
        bits |= counts[at]
    for at in range(length):
        line[targets[columns[at]]] = logs[counts[at] & (TABLED - 1)]
    return bits < TABLED


def place_whole_logs(
    const count_t[::1] counts,
    const index_t[::1] columns,
    const Py_ssize_t[::1] pointers,
    const float[:, ::1] table,
    Py_ssize_t[::1] others,
    const int32_t[::1] targets,
    float[:, ::1] out,
):
    """As `place_logs`, for counts and columns in the small types of a store."""
    cdef Py_ssize_t row, at, start, other_count = 0, size = out.shape[1] * sizeof(float)
    cdef float[::1] spare_and_line = np.empty(1 + out.shape[1], np.float32)
    cdef float *line = &spare_and_line[0] + 1
    check(pointers, table.shape[0], min(len(counts), len(columns), len(others)))
    check_columns(np.asarray(columns), targets.shape[0])
    if table.shape[1] != TABLED:
        raise ValueError(f"The table must have {TABLED} columns.")
    if out.shape[0] != table.shape[0] or np.min(targets) < -1 or np.max(targets) >= out.shape[1]:
        raise ValueError("The targets do not fit the output.")
    with nogil:
        for row in range(table.shape[0]):
            memset(line, 0, size)
            start = pointers[row]
            if not place_row(
                &counts[start], &columns[start], pointers[row + 1] - start, &targets[0],
                &table[row, 0], line,
            ):
                for at in range(start, pointers[row + 1]):
                    if counts[at] >= TABLED:
                        others[other_count] = at
                        other_count += 1
            memcpy(&out[row, 0], line, size)
    return other_count
