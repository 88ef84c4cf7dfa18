/* Products of a float32 matrix that is stored densely but is mostly zeros.

   A mask has one bit for each of 64 neighbouring entries, set where the entry is not zero. Each set
   bit adds a multiple of one row of the other factor to sums that stay in registers. A processor
   can load about as many vectors as it can multiply, so this runs near the speed of BLAS while the
   64 rows stay in the nearest cache, and it skips the zeros. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { TILE = 64, LANES = 8, MOST_VECTORS = 12, STRIP = LANES * MOST_VECTORS, SURVEYED_ROWS = 16 };

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma,bmi")))
#define EACH_VECTOR _Pragma("GCC unroll 12") for (int v = 0; v < vectors; v++)

static int is_supported(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
           __builtin_cpu_supports("bmi");
}

AVX2 static inline void add_widened(double *totals, __m256 values) {
    ((__m256d_u *)totals)[0] += _mm256_cvtps_pd(_mm256_castps256_ps128(values));
    ((__m256d_u *)totals)[1] += _mm256_cvtps_pd(_mm256_extractf128_ps(values, 1));
}

/* For up to 64 rows: take `shifts` from the columns, then find each column's mask, and the sums of
   its values and of their squares. All but `values` are padded to whole vectors. */
AVX2 static void survey_tile(float *values, ptrdiff_t rows, ptrdiff_t columns, const float *shifts,
                             uint64_t *masks, double *sums, double *squares) {
    const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    /* A few rows at a time, since the processor reads ahead along only so many. */
    for (ptrdiff_t top = 0; top < rows; top += SURVEYED_ROWS) {
        const ptrdiff_t bottom = top + SURVEYED_ROWS < rows ? top + SURVEYED_ROWS : rows;
        for (ptrdiff_t left = 0; left < columns; left += LANES) {
            const __m256i inside = _mm256_cmpgt_epi32(_mm256_set1_epi32(columns - left), lanes);
            const __m256 shift = _mm256_loadu_ps(shifts + left);
            const int is_shifted = _mm256_movemask_ps((__m256)(shift != 0));
            __m256 sum = {0}, square = {0};
            __m256i bits = {0}, bit = _mm256_set1_epi32(1);
            for (ptrdiff_t row = top; row < bottom; row++, bit += bit) {
                float *place = values + row * columns + left;
                const __m256 value = _mm256_maskload_ps(place, inside) - shift;
                /* Some processors are very slow to store under a mask. */
                if (is_shifted && left + LANES <= columns) _mm256_storeu_ps(place, value);
                else if (is_shifted) _mm256_maskstore_ps(place, inside, value);
                __builtin_prefetch(place + 64);
                sum += value;
                square = _mm256_fmadd_ps(value, value, square);
                bits |= bit & (__m256i)(value != 0);
            }
            add_widened(sums + left, sum);
            add_widened(squares + left, square);
            __m256i_u *halves = (__m256i_u *)(masks + left);
            halves[0] |= _mm256_cvtepu32_epi64(_mm256_castsi256_si128(bits)) << top;
            halves[1] |= _mm256_cvtepu32_epi64(_mm256_extracti128_si256(bits, 1)) << top;
        }
    }
}

/* `vectors` is a constant wherever this is inlined, which is what keeps the sums in registers. */
AVX2 static inline __attribute__((always_inline)) void add_tile(
    const int vectors, ptrdiff_t lines, const uint64_t *masks, const float *values,
    ptrdiff_t line_step, ptrdiff_t bit_step, const __m256 *panel, float *out, ptrdiff_t out_step) {
    for (ptrdiff_t line = 0; line < lines; line++, values += line_step, out += out_step) {
        __m256 sums[MOST_VECTORS];
        /* Both ways through the matrix jump too far for the processor to foresee. */
        for (int part = 0; part < 4; part++)
            __builtin_prefetch(bit_step == 1 ? values + 2 * TILE + 16 * part
                                             : values + 32 + (line % 16 * 4 + part) * bit_step);
        EACH_VECTOR if (v % 2 == 0) __builtin_prefetch(out + 2 * out_step + LANES * v);
        /* From zero, since rounding would pile up in one long sum. */
        EACH_VECTOR sums[v] = _mm256_setzero_ps();
        for (uint64_t mask = masks[line]; mask; mask &= mask - 1) {
            const ptrdiff_t bit = _tzcnt_u64(mask);
            const __m256 value = _mm256_broadcast_ss(values + bit * bit_step);
            const __m256 *row = panel + bit * vectors;
            /* Hidden from the compiler, which would otherwise index anew for each vector. */
            __asm__("" : "+r"(row));
            EACH_VECTOR sums[v] = _mm256_fmadd_ps(value, row[v], sums[v]);
        }
        EACH_VECTOR ((__m256_u *)out)[v] += sums[v];
    }
}

/* out += A B, for up to 64 rows and 96 columns of B. Entry (line, bit) of A lies at
   values[line * line_step + bit * bit_step]. The rows of `out` are padded to whole vectors. */
AVX2 static void multiply_tile(ptrdiff_t lines, const uint64_t *masks, const float *values,
                               ptrdiff_t line_step, ptrdiff_t bit_step, const float *other,
                               ptrdiff_t depth, ptrdiff_t width, ptrdiff_t other_step, float *out,
                               ptrdiff_t out_step) {
    const int vectors = (width + LANES - 1) / LANES;
    __m256 panel[TILE * MOST_VECTORS];
    for (ptrdiff_t row = 0; row < depth; row++) {
        panel[(row + 1) * vectors - 1] = _mm256_setzero_ps();
        memcpy(panel + row * vectors, other + row * other_step, width * sizeof(float));
    }
#define WITH(count) \
    case count: \
        add_tile(count, lines, masks, values, line_step, bit_step, panel, out, out_step); \
        break;
    switch (vectors) {
        WITH(1) WITH(2) WITH(3) WITH(4) WITH(5) WITH(6)
        WITH(7) WITH(8) WITH(9) WITH(10) WITH(11) WITH(12)
    }
}

#else
/* Elsewhere BLAS does all products. */
#define is_supported() 0
#define survey_tile(...)
#define multiply_tile(...)
#endif
