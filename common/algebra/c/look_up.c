/* Packed two-bit codes to floats, transposed on the way. */
#include "loops.h"

/* So many rows of codes stay in the cache while each gives 16 codes at a time. */
enum { RUN = 1024 };

VECTORS void look_up_codes(Matrix codes, const float *tables, Matrix out) {
    uint32_t words[RUN];
    float values[4][RUN];
    for (ptrdiff_t left = 0; left < out.columns; left += RUN) {
        const int width = (int)MIN(RUN, out.columns - left);
        for (int j = 0; j < width; j++)
            for (int code = 0; code < 4; code++) values[code][j] = tables[4 * (left + j) + code];
        for (ptrdiff_t top = 0; top < out.rows; top += 16) {
            const int height = (int)MIN(16, out.rows - top);
            for (int j = 0; j < width; j++) {
                const uint8_t *from = row_of(&codes, left + j) + top / 4;
                if (height == 16) {
                    words[j] = from[0] | from[1] << 8 | from[2] << 16 | (uint32_t)from[3] << 24;
                    continue;
                }
                words[j] = 0;
                for (int k = 0; 4 * k < height; k++) words[j] |= (uint32_t)from[k] << 8 * k;
            }
            for (int i = 0; i < height; i++) {
                float *restrict to = (float *)row_of(&out, top + i) + left;
                for (int j = 0; j < width; j++) {
                    const int32_t low = (int32_t)(words[j] << (31 - 2 * i)), high = (int32_t)(words[j] << (30 - 2 * i));
                    const float zero = values[0][j], one = values[1][j], two = values[2][j], three = values[3][j];
                    const float below = low < 0 ? one : zero, above = low < 0 ? three : two;
                    to[j] = high < 0 ? above : below;
                }
            }
        }
    }
}
