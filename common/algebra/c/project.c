/* The product of a packed triangle, without its diagonal, and a few vectors. */
#include "loops.h"

/* So many products of two bytes add up to less than 2^31. */
enum { RUN = 1 << 15 };

/* With `count` known, compilers keep all sums in registers. */
VECTORS static inline __attribute__((always_inline)) void dot_rows(const uint8_t *row, int length, const int16_t *u,
                                                                   ptrdiff_t stride, const int count, int64_t *totals) {
    int32_t sums[MAX_PROJECTIONS] = {0};
    for (int j = 0; j < length; j++)
#pragma GCC unroll 8
        for (int a = 0; a < count; a++) sums[a] += (int16_t)row[j] * u[a * stride + j];
    for (int a = 0; a < count; a++) totals[a] += sums[a];
}

VECTORS int project_rows_plain(const uint8_t *packed, Matrix secret, Matrix out, int q) {
    const ptrdiff_t rows = secret.columns;
    int16_t *u = calloc(MAX_PROJECTIONS * rows, sizeof *u);
    if (!u) return 0;
    for (int a = 0; a < secret.rows; a++)
        for (ptrdiff_t j = 0; j < rows; j++) u[a * rows + j] = row_of(&secret, a)[j];
    for (ptrdiff_t i = 0; i < rows; packed += rows - i, i++) {
        int64_t totals[MAX_PROJECTIONS] = {0};
        for (ptrdiff_t at = i + 1; at < rows; at += RUN) {
            const int length = (int)MIN(RUN, rows - at);
            if (secret.rows <= 6)
                dot_rows(packed + at - i, length, u + at, rows, 6, totals);
            else
                dot_rows(packed + at - i, length, u + at, rows, MAX_PROJECTIONS, totals);
        }
        for (int a = 0; a < secret.rows; a++) row_of(&out, a)[i] = (uint8_t)(totals[a] % q);
    }
    free(u);
    return 1;
}
