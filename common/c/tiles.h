/* Transposing square tiles of bytes, on a little-endian processor. */
#pragma once

#include "matrix.h"

enum { TILE = 64 };

static inline void copy_tile_row(void *to, const void *from, int count) {
    if (count == TILE)
        memcpy(to, from, TILE);
    else
        memcpy(to, from, count);
}

/* Swaps ever smaller blocks across the diagonal of 8 rows of 8 bytes. */
static inline void transpose_eight(uint64_t rows[8]) {
    static const uint64_t masks[3] = {0x00000000ffffffffu, 0x0000ffff0000ffffu, 0x00ff00ff00ff00ffu};
    for (int level = 0, span = 4; span; level++, span /= 2)
        for (int i = 0; i < 8; i++)
            if (!(i & span)) {
                const uint64_t swapped = (rows[i] >> 8 * span ^ rows[i + span]) & masks[level];
                rows[i] ^= swapped << 8 * span;
                rows[i + span] ^= swapped;
            }
}

static inline __attribute__((always_inline)) void transpose_tile(uint8_t out[TILE][TILE], uint8_t in[TILE][TILE]) {
    uint64_t block[8];
    for (int i = 0; i < TILE; i += 8)
        for (int j = 0; j < TILE; j += 8) {
            for (int k = 0; k < 8; k++) memcpy(block + k, in[j + k] + i, 8);
            transpose_eight(block);
            for (int k = 0; k < 8; k++) memcpy(out[i + k] + j, block + k, 8);
        }
}
