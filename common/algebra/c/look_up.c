/* Two-bit codes to floats, transposed on the way. */
#include "loops.h"
#include "tiles.h"

VECTORS void look_up_codes(Matrix codes, const float *tables, Matrix out) {
    uint8_t tile[TILE][TILE] = {0}, turned[TILE][TILE];
    float values[4][TILE] = {0};
    for (ptrdiff_t left = 0; left < out.columns; left += TILE) {
        const int width = (int)MIN(TILE, out.columns - left);
        for (int j = 0; j < width; j++)
            for (int code = 0; code < 4; code++) values[code][j] = tables[4 * (left + j) + code];
        for (ptrdiff_t top = 0; top < out.rows; top += TILE) {
            const int height = (int)MIN(TILE, out.rows - top);
            for (int j = 0; j < width; j++) copy_tile_row(tile[j], row_of(&codes, left + j) + top, height);
            transpose_tile(turned, tile);
            for (int i = 0; i < height; i++) {
                float *restrict to = (float *)row_of(&out, top + i) + left;
                for (int line = 0; line < TILE; line += 16) /* past the end this does no harm */
                    __builtin_prefetch((const void *)((uintptr_t)to + 8 * out.stride + 4 * line), 1);
                for (int j = 0; j < width; j++) {
                    const int32_t code = turned[i][j];
                    const float zero = values[0][j], one = values[1][j], two = values[2][j], other = values[3][j];
                    to[j] = code == 0 ? zero : code == 1 ? one : code == 2 ? two : other;
                }
            }
        }
    }
}
