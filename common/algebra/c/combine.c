/* A few linear combinations of long rows. */
#include "weighted_sums.h"

enum { AHEAD = 4 * TILE };

/* Residues above 127 become negative ones. */
AVX2 static inline __m256i load_signed(const uint8_t *from, __m256i q) {
    __m256i bytes = LOAD(from);
    return _mm256_sub_epi8(bytes, _mm256_and_si256(q, _mm256_cmpgt_epi8(_mm256_setzero_si256(), bytes)));
}

/* Meanwhile it fetches the tile that lies `ahead` bytes further on. */
AVX2 static inline void interleave(const uint8_t *data, ptrdiff_t stride, ptrdiff_t ahead, int depth, int width, int q,
                                   Pair *pairs) {
    uint8_t padded[2][TILE];
    if (width < TILE) memset(padded, 0, sizeof padded);
    for (int row = 0; row < depth; row += 2, pairs++) {
        const uint8_t *even = data + row * stride, *odd = row + 1 < depth ? even + stride : even;
        __builtin_prefetch(even + ahead);
        __builtin_prefetch(odd + ahead);
        if (width < TILE) {
            even = memcpy(padded[0], even, width);
            odd = memcpy(padded[1], odd, width);
        }
        for (int half = 0; half < 2; half++) {
            __m256i a = load_signed(even + 32 * half, _mm256_set1_epi8((char)q));
            __m256i b = load_signed(odd + 32 * half, _mm256_set1_epi8((char)q));
            pairs->lanes[2 * half] = _mm256_unpacklo_epi8(a, b);
            pairs->lanes[2 * half + 1] = _mm256_unpackhi_epi8(a, b);
        }
    }
}

AVX2 int combine_rows(Matrix weights, Matrix data, Matrix out, int q) {
    Sum *sums = malloc((out.rows + 1) * sizeof *sums);
    if (!sums) return 0;
    const Modulus modulus = prepare_modulus(q);
    const ptrdiff_t ahead = data.columns > AHEAD ? AHEAD : DEPTH * data.stride;
    Pair pairs[DEPTH / 2];
    for (ptrdiff_t first = 0; first < data.rows; first += DEPTH) {
        int depth = (int)MIN(DEPTH, data.rows - first);
        for (ptrdiff_t i = 0; i < out.rows; i++) prepare_sum(sums + i, weights.data + i * weights.stride + first, depth, q);
        for (ptrdiff_t at = 0; at < data.columns; at += TILE) {
            int width = (int)MIN(TILE, data.columns - at);
            interleave(data.data + first * data.stride + at, data.stride, ahead, depth, width, q, pairs);
            for (ptrdiff_t i = 0; i < out.rows; i++) {
                __builtin_prefetch(out.data + i * out.stride + at + AHEAD, 1);
                weigh(pairs, sums + i, &modulus, first > 0, out.data + i * out.stride + at, width);
            }
        }
    }
    free(sums);
    return 1;
}
