/* The innermost loops of `_sparse_loops.pyx`, in the vector types of GCC and Clang.

   Each is compiled for any processor, and on Linux for x86 also for wider vectors. No multiplication
   is fused with an addition, so all round alike. */

#include <stddef.h>
#include <stdint.h>

enum { LANES = 8, MOST_VECTORS = 8, GROUP = LANES * MOST_VECTORS };
/* Rows in a band, vectors in a tile, and the fewest values that a row should have in one. */
enum { BAND = 128, TILE_VECTORS = 768, RUN = 32 };

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#if defined(__x86_64__) && defined(__GLIBC__)
#define CLONED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CLONED
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH_VECTOR _Pragma("GCC unroll 8") for (int v = 0; v < vectors; v++)

typedef struct {
    const int32_t *starts, *indices;
    const float *values;
    ptrdiff_t rows;
    uint32_t columns;
} Rows;

/* by_row += A by_column, or by_column += A' by_row. Gives 1 if an index is out of range.

   A band of rows goes through the columns a tile at a time, so that the tile's part of `by_column`
   stays in a near cache. Indices that are out of order only slow it down. `vectors` is a constant
   wherever this is inlined, which keeps a row in registers. */
INLINE int multiply_strip(const int vectors, const int transposed, const Rows a, vector *by_column,
                          float *by_row, ptrdiff_t row_step) {
    const int64_t dense_enough = (int64_t)RUN * a.rows * a.columns / (a.starts[a.rows] + 1LL);
    const int64_t cached = TILE_VECTORS / vectors;
    const int64_t tile = dense_enough > cached ? dense_enough : cached;
    for (ptrdiff_t top = 0; top < a.rows; top += BAND) {
        const ptrdiff_t height = a.rows - top < BAND ? a.rows - top : BAND;
        ptrdiff_t next[BAND];
        for (ptrdiff_t row = 0; row < height; row++) next[row] = a.starts[top + row];
        for (int64_t left = 0; left < a.columns; left += tile) {
            const uint32_t right = left + tile < a.columns ? left + tile : a.columns;
            for (ptrdiff_t row = 0; row < height; row++) {
                vector own[MOST_VECTORS], *kept = (vector *)(by_row + (top + row) * row_step);
                ptrdiff_t at = next[row];
                const ptrdiff_t stop = a.starts[top + row + 1], ahead = next[(row + 2) % height];
                for (int line = 0; line < 3; line++) {
                    __builtin_prefetch(a.indices + ahead + 16 * line);
                    __builtin_prefetch(a.values + ahead + 16 * line);
                }
                EACH_VECTOR own[v] = kept[v];
                for (uint32_t column; at < stop && (column = a.indices[at]) < right; at++) {
                    const float value = a.values[at];
                    vector *other = by_column + (size_t)column * vectors;
                    if (transposed) {
                        EACH_VECTOR other[v] += value * own[v];
                    } else {
                        EACH_VECTOR own[v] += value * other[v];
                    }
                }
                if (!transposed) EACH_VECTOR kept[v] = own[v];
                next[row] = at;
            }
        }
        for (ptrdiff_t row = 0; row < height; row++)
            if (next[row] != a.starts[top + row + 1]) return 1;
    }
    return 0;
}

CLONED static int multiply_rows(int vectors, int transposed, Rows a, float *by_column, float *by_row,
                                ptrdiff_t row_step) {
#define WITH(count) \
    case count: \
        return transposed ? multiply_strip(count, 1, a, (vector *)by_column, by_row, row_step) \
                          : multiply_strip(count, 0, a, (vector *)by_column, by_row, row_step);
    switch (vectors) { WITH(1) WITH(2) WITH(3) WITH(4) WITH(5) WITH(6) WITH(7) WITH(8) }
    return 1;
}

/* Coordinate descent on GROUP problems side by side. `unknown` and `targets` are size by GROUP, and
   `coupling` has a zero diagonal. */
CLONED static void descend_group(float *unknown, const float *targets, const float *coupling,
                                 ptrdiff_t size, int sweeps) {
    for (int sweep = 0; sweep < sweeps; sweep++)
        for (ptrdiff_t k = 0; k < size; k++) {
            float best[GROUP];
            for (int at = 0; at < GROUP; at++) best[at] = targets[k * GROUP + at];
            for (ptrdiff_t other = 0; other < size; other++)
                for (int at = 0; at < GROUP; at++)
                    best[at] -= coupling[k * size + other] * unknown[other * GROUP + at];
            for (int at = 0; at < GROUP; at++) unknown[k * GROUP + at] = best[at] > 0 ? best[at] : 0;
        }
}
