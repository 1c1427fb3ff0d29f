/* Transposing square tiles of bytes. */
#pragma once

#include "matrix.h"

enum { TILE = 64 };

static inline void copy_tile_row(void *to, const void *from, int count) {
    if (count == TILE)
        memcpy(to, from, TILE);
    else
        memcpy(to, from, count);
}

typedef uint8_t Sixteen __attribute__((vector_size(16)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Sixteen){__VA_ARGS__})
#endif

/* Interleaving the two halves of 16 rows rotates the 8 bits of each byte's position by one. Four turns swap its row and
 * its column. */
static inline __attribute__((always_inline)) void transpose_sixteen(Sixteen rows[16]) {
    for (int turn = 0; turn < 4; turn++) {
        Sixteen mixed[16];
        for (int i = 0; i < 8; i++) {
            mixed[2 * i] = SHUFFLE(rows[i], rows[i + 8], 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * i + 1] = SHUFFLE(rows[i], rows[i + 8], 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        for (int i = 0; i < 16; i++) rows[i] = mixed[i];
    }
}

static inline __attribute__((always_inline)) void transpose_tile(uint8_t out[TILE][TILE], uint8_t in[TILE][TILE]) {
    for (int i = 0; i < TILE; i += 16)
        for (int j = 0; j < TILE; j += 16) {
            Sixteen block[16];
            for (int k = 0; k < 16; k++) memcpy(block + k, in[j + k] + i, 16);
            transpose_sixteen(block);
            for (int k = 0; k < 16; k++) memcpy(out[i + k] + j, block + k, 16);
        }
}
