/* AVX-512 without VNNI takes three instructions for 64 products.
 *
 * The first, which adds two products in 16 bits, saturates. But if two residues add up
 * to more than q, their negatives add up to less. So such a pair is negated, which keeps it within 255 * 127 < 2^15,
 * and the instruction that widens it to 32 bits restores its sign. A row holds the pairs, and then their signs. */
#ifdef __x86_64__
#include "avx512.h"

static int has_bw(void) { return has_avx2() && HAS_AVX512("avx512bw"); }

AVX2 static int32_t bw_pack_left(const uint8_t *row, int quads, int q, void *packed) {
    for (int k = 0; k < 4 * quads; k += 32) {
        __m256i pairs = LOAD(row + k), totals = _mm256_maddubs_epi16(pairs, _mm256_set1_epi8(1));
        __m256i negate = _mm256_cmpgt_epi16(totals, _mm256_set1_epi16((short)q));
        STORE((uint8_t *)packed + k, _mm256_blendv_epi8(pairs, _mm256_sub_epi8(_mm256_set1_epi8((char)q), pairs), negate));
        STORE((uint8_t *)packed + DEPTH + k, _mm256_or_si256(negate, _mm256_set1_epi16(1)));
    }
    return 0;
}

#define BW_ROW(i) { \
    __m512i x = _mm512_set1_epi32(a[i * LEFT_STRIDE]), signs = _mm512_set1_epi32(a[i * LEFT_STRIDE + DEPTH / 4]); \
    SIGNED_DOT(s##i##0, x, signs, b0); SIGNED_DOT(s##i##1, x, signs, b1); \
    SIGNED_DOT(s##i##2, x, signs, b2); SIGNED_DOT(s##i##3, x, signs, b3); }
AVX512_TILE(bw_tile, BW_ROW)

const Kernel avx512_bw_kernel = {
    "avx512-bw", has_bw, 6, 64, 1, bw_pack_left, avx512_pack_right, bw_tile, avx512_add_row,
};

#endif
