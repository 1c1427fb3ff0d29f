/* A few linear combinations of long rows, in plain C. */
#include "loops.h"

#ifdef PORTABLE

/* A sum stays below (DEPTH + 1) * 2^16 <= 2^23, where floats find its quotient to within one. */
enum { TILE = 64, DEPTH = 127 };

VECTORS int combine_rows_plain(Matrix weights, Matrix data, Matrix out, int q, int carry) {
    const float inverse = 1.0f / (float)q;
    for (ptrdiff_t first = 0; first < data.rows; first += DEPTH)
        for (ptrdiff_t at = 0; at < data.columns; at += TILE)
            for (ptrdiff_t i = 0; i < out.rows; i++) {
                const int width = (int)MIN(TILE, data.columns - at), adding = carry || first > 0;
                uint8_t *target = row_of(&out, i) + at;
                int32_t sums[TILE];
                for (int k = 0; k < width; k++) sums[k] = adding ? target[k] : 0;
                for (ptrdiff_t j = first; j < MIN(first + DEPTH, data.rows); j++) {
                    const uint8_t weight = row_of(&weights, i)[j], *row = row_of(&data, j) + at;
                    for (int k = 0; k < width; k++) sums[k] += (uint16_t)(weight * row[k]);
                }
                for (int k = 0; k < width; k++) {
                    int32_t rest = sums[k] - (int32_t)((float)sums[k] * inverse + 0.5f) * q;
                    target[k] = (uint8_t)(rest < 0 ? rest + q : rest);
                }
            }
    return 1;
}

#endif
