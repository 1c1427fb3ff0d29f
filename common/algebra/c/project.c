/* U C U^T for a packed symmetric C. */
#include "loops.h"
#include "x86.h"

/* The dot products of one row of C with every row of U, modulo q. A lane takes at most 2^12 pairs of products before it
 * is emptied, so it stays below 2^29. */
AVX2 static void dot_rows(const uint8_t *row, ptrdiff_t length, const int16_t *u, ptrdiff_t stride, int q, int *dots) {
    int64_t totals[PROJECTIONS] = {0};
    ptrdiff_t at = 0;
    while (at + 16 <= length) {
        __m256i sums[PROJECTIONS] = {0};
        for (ptrdiff_t stop = MIN(length - 15, at + (16 << 12)); at < stop; at += 16) {
            __m256i entries = _mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i *)(row + at)));
            for (int a = 0; a < PROJECTIONS; a++)
                sums[a] = _mm256_add_epi32(sums[a], _mm256_madd_epi16(entries, LOAD(u + a * stride + at)));
        }
        for (int a = 0; a < PROJECTIONS; a++) {
            int32_t lanes[8];
            STORE(lanes, sums[a]);
            for (int lane = 0; lane < 8; lane++) totals[a] += lanes[lane];
        }
    }
    for (int a = 0; a < PROJECTIONS; a++) {
        for (ptrdiff_t j = at; j < length; j++) totals[a] += row[j] * u[a * stride + j];
        dots[a] = (int)(totals[a] % q);
    }
}

void project_rows(const uint8_t *packed, const int16_t *u, ptrdiff_t rows, int q, uint8_t *out) {
    int64_t sums[PROJECTIONS][PROJECTIONS] = {0};
    int dots[PROJECTIONS];
    for (ptrdiff_t i = 0; i < rows; packed += rows - i, i++) {
        dot_rows(packed + 1, rows - i - 1, u + i + 1, rows, q, dots);
        for (int a = 0; a < PROJECTIONS; a++)
            for (int b = 0; b < PROJECTIONS; b++) {
                int x = u[a * rows + i], y = u[b * rows + i];
                sums[a][b] += x * y * packed[0] + x * dots[b] + dots[a] * y;
            }
    }
    for (int a = 0; a < PROJECTIONS; a++)
        for (int b = 0; b < PROJECTIONS; b++) *out++ = (uint8_t)(sums[a][b] % q);
}
