/* Sums and transposes of matrices of residues, for the recursion. Compilers turn these loops into vector code. */
#include "kernel.h"
#include "tiles.h"

#ifdef __x86_64__
#include "x86.h"
#define VECTORS AVX2
#ifndef HAS_WIDE_BYTES /* the tests replace this, to run the AVX2 loops on any processor */
#define HAS_WIDE_BYTES __builtin_cpu_supports("avx512bw")
#endif
#else
#define VECTORS
#endif

/* `out` may be the same row as `a` or `b`, which compilers must be told is harmless. */
#ifdef __clang__
#define EACH_COLUMN _Pragma("clang loop vectorize(assume_safety)") for (ptrdiff_t j = 0; j < columns; j++)
#else
#define EACH_COLUMN _Pragma("GCC ivdep") for (ptrdiff_t j = 0; j < columns; j++)
#endif

/* b may be q itself. */
VECTORS static inline uint8_t difference(uint8_t a, uint8_t b, uint8_t q) { return (uint8_t)(a - b + (a < b ? q : 0)); }

/* With w = floor(x * 256 / q), the quotient of x * a is within one of w * a / 256. */
VECTORS static inline uint8_t multiple(uint16_t x, uint16_t w, uint8_t a, uint16_t q) {
    const uint16_t rest = (uint16_t)(x * a - ((uint16_t)(w * a) >> 8) * q);
    return (uint8_t)MIN(rest, (uint16_t)(rest - q));
}

VECTORS static inline __attribute__((always_inline)) void mix(Matrix out, int x, Matrix a, int y, Matrix b, int modulus) {
    const ptrdiff_t columns = out.columns, ahead = 1 + 1024 / (columns + 1);
    const uint8_t q = (uint8_t)modulus;
    const uint16_t minus_y = (uint16_t)((q - y) % q), wx = (uint16_t)(x * 256 / q), wy = (uint16_t)(minus_y * 256 / q);
    for (ptrdiff_t i = 0; i < out.rows; i++) {
        const uint8_t *u = row_of(&a, i), *v = row_of(&b, i);
        uint8_t *to = row_of(&out, i);
        /* Rows are short and far apart, so the hardware does not see them coming. Past the end this does no harm. */
        for (ptrdiff_t j = 0; out.rows > 1 && j < columns; j += 64) {
            __builtin_prefetch((const void *)((uintptr_t)u + ahead * a.stride + j));
            __builtin_prefetch((const void *)((uintptr_t)v + ahead * b.stride + j));
            __builtin_prefetch((const void *)((uintptr_t)to + ahead * out.stride + j), 1);
        }
        if (x == 1 && y == 1) {
            EACH_COLUMN to[j] = difference(u[j], (uint8_t)(q - v[j]), q);
        } else if (x == 1 && minus_y == 1) {
            EACH_COLUMN to[j] = difference(u[j], v[j], q);
        } else {
            EACH_COLUMN to[j] = difference(multiple((uint16_t)x, wx, u[j], q), multiple(minus_y, wy, v[j], q), q);
        }
    }
}

#ifdef __x86_64__
/* These are the same loops, compiled for vectors that are twice as long. */
__attribute__((target("avx2,fma,avx512f,avx512bw"))) static void mix_wide(Matrix out, int x, Matrix a, int y, Matrix b, int q) {
    mix(out, x, a, y, b, q);
}
#endif

VECTORS void mix_matrices(Matrix out, int x, Matrix a, int y, Matrix b, int q) {
#ifdef __x86_64__
    if (HAS_WIDE_BYTES) {
        mix_wide(out, x, a, y, b, q);
        return;
    }
#endif
    mix(out, x, a, y, b, q);
}

void add_to_triangle(uint8_t *packed, ptrdiff_t rows, Matrix tile, ptrdiff_t top, ptrdiff_t left, int q) {
    const ptrdiff_t stop = MIN(left + tile.columns, rows);
    for (ptrdiff_t i = top; i < MIN(top + tile.rows, stop); i++) {
        const ptrdiff_t start = MAX(i, left);
        const Matrix sums = {packed + i * rows - i * (i + 1) / 2 + start, 1, stop - start, 0, 'B'};
        mix_matrices(sums, 1, sums, 1, (Matrix){row_of(&tile, i - top) + start - left, 1, stop - start, 0, 'B'}, q);
    }
}

VECTORS void transpose_matrix(Matrix out, Matrix a, int lower) {
    uint8_t tile[TILE][TILE] = {0}, turned[TILE][TILE];
    for (ptrdiff_t top = 0; top < out.rows; top += TILE)
        for (ptrdiff_t left = 0; left < (lower ? top + 1 : out.columns); left += TILE) {
            const int height = (int)MIN(TILE, out.rows - top), width = (int)MIN(TILE, out.columns - left);
            for (int j = 0; j < width; j++) {
                const uint8_t *from = row_of(&a, left + j) + top;
                __builtin_prefetch((const void *)((uintptr_t)from + TILE * a.stride));
                copy_tile_row(tile[j], from, height);
            }
            transpose_tile(turned, tile);
            for (int i = 0; i < height; i++) copy_tile_row(row_of(&out, top + i) + left, turned[i], lower && left == top ? i : width);
        }
}
