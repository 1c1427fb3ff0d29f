/* The product of a packed triangle, without its diagonal, and a few vectors, at 64 products an instruction. */
#include "loops.h"

#ifndef PORTABLE

/* So many products of a byte and a centred one add up to less than 2^31. */
enum { TILE = 64, RUN = 1 << 16, AHEAD = 2048 };

/* The vectors' entries are kept in tiles, so that one pointer reaches all that a tile of the triangle needs. */
typedef struct {
    int8_t vectors[MAX_PROJECTIONS][TILE];
} Tile;

/* Adds the products of columns start:stop to `totals`. Column j is row[j]. A constant `count` keeps the sums in registers. */
WIDE static inline __attribute__((always_inline)) void dot_rows(const uint8_t *row, ptrdiff_t start, ptrdiff_t stop,
                                                                const Tile *tiles, const int count, int64_t *totals) {
    __m512i sums[MAX_PROJECTIONS];
#pragma GCC unroll 8
    for (int a = 0; a < count; a++) sums[a] = _mm512_setzero_si512();
    __mmask64 wanted = ~first_bytes(start % TILE);
    for (ptrdiff_t at = start - start % TILE; at < stop; at += TILE, wanted = ~(__mmask64)0) {
        __builtin_prefetch((const void *)((uintptr_t)row + at + AHEAD));
        const __m512i entries = _mm512_maskz_loadu_epi8(wanted & first_bytes(stop - at), row + at);
#pragma GCC unroll 8
        for (int a = 0; a < count; a++) ADD_DOTS(sums[a], entries, _mm512_loadu_si512(tiles[at / TILE].vectors[a]));
    }
#pragma GCC unroll 8
    for (int a = 0; a < count; a++) totals[a] += _mm512_reduce_add_epi32(sums[a]);
}

WIDE int project_rows_vnni(const uint8_t *packed, Matrix secret, Matrix out, int q) {
    const ptrdiff_t rows = secret.columns;
    uint8_t *memory = calloc(rows / TILE + 2, sizeof(Tile));
    if (!memory) return 0;
    Tile *tiles = (Tile *)(memory + -(uintptr_t)memory % TILE);
    for (int a = 0; a < secret.rows; a++)
        for (ptrdiff_t at = 0; at < rows; at += TILE) {
            const __m512i entries = _mm512_maskz_loadu_epi8(first_bytes(rows - at), row_of(&secret, a) + at);
            _mm512_storeu_si512(tiles[at / TILE].vectors[a], centred_bytes(entries, q));
        }
    for (ptrdiff_t i = 0; i < rows; packed += rows - i, i++) {
        int64_t totals[MAX_PROJECTIONS] = {0};
        for (ptrdiff_t at = i + 1; at < rows; at += RUN)
            if (secret.rows <= 6)
                dot_rows(packed - i, at, MIN(at + RUN, rows), tiles, 6, totals);
            else
                dot_rows(packed - i, at, MIN(at + RUN, rows), tiles, MAX_PROJECTIONS, totals);
        for (int a = 0; a < secret.rows; a++) {
            const int rest = (int)(totals[a] % q);
            row_of(&out, a)[i] = (uint8_t)(rest < 0 ? rest + q : rest);
        }
    }
    free(memory);
    return 1;
}

#endif
