/* What all x86 kernels share: packing rows into a panel, and adding a row of products to the sums. */
#pragma once

#include "kernel.h"
#include "x86.h"

/* Writes word k of vector i to panel[16 * k + i]. */
AVX2 static inline __attribute__((always_inline)) void store_transposed(const __m256i words[GROUP], int32_t *panel) {
    __m256i twos[8], fours[8];
    for (int i = 0; i < 8; i += 2) {
        twos[i] = _mm256_unpacklo_epi32(words[i], words[i + 1]);
        twos[i + 1] = _mm256_unpackhi_epi32(words[i], words[i + 1]);
    }
    for (int i = 0; i < 8; i += 4)
        for (int k = 0; k < 2; k++) {
            fours[i + 2 * k] = _mm256_unpacklo_epi64(twos[i + k], twos[i + k + 2]);
            fours[i + 2 * k + 1] = _mm256_unpackhi_epi64(twos[i + k], twos[i + k + 2]);
        }
    for (int k = 0; k < 4; k++) {
        STORE(panel + 16 * k, _mm256_permute2x128_si256(fours[k], fours[k + 4], 0x20));
        STORE(panel + 16 * (k + 4), _mm256_permute2x128_si256(fours[k], fours[k + 4], 0x31));
    }
}

/* Writes quad k of row i to panel[16 * k + i], with the residues above q / 2 made negative. */
AVX2 static inline void pack_centred(const uint8_t *const rows[GROUP], int quads, int q, int32_t *panel) {
    const __m256i modulus = _mm256_set1_epi8((char)q), least_large = _mm256_set1_epi8((char)(q / 2 + 1));
    for (int quad = 0; quad < quads; quad += 8) {
        __m256i words[GROUP];
        for (int i = 0; i < GROUP; i++) {
            const __m256i bytes = LOAD(rows[i] + 4 * quad);
            const __m256i large = _mm256_cmpeq_epi8(_mm256_max_epu8(bytes, least_large), bytes);
            words[i] = _mm256_sub_epi8(bytes, _mm256_and_si256(large, modulus));
        }
        store_transposed(words, panel + 16 * quad);
    }
}

/* x - q * round(x / q) for integers |x| < 2^21. The quotient is off by at most 1/2 + 1/(4q), so the result lies strictly
 * between -q and q, and the fused subtraction makes it exact. */
AVX2 static inline __m256i near_residue(__m256 x, __m256 q, __m256 inverse) {
    const __m256 shift = _mm256_set1_ps(12582912.0f); /* 1.5 * 2^23: adding it rounds to an integer */
    __m256 quotient = _mm256_sub_ps(_mm256_fmadd_ps(x, inverse, shift), shift);
    return _mm256_cvttps_epi32(_mm256_fnmadd_ps(quotient, q, x));
}

/* Sixteen results of near_residue, brought into [0, q) as 16-bit lanes. */
AVX2 static inline __m256i canonical(__m256i low, __m256i high, __m256i q16) {
    __m256i packed = _mm256_packs_epi32(low, high);
    return _mm256_min_epu16(packed, _mm256_add_epi16(packed, q16));
}

/* The residues of four vectors of integers below 2^21 in magnitude, as 32 bytes in order. */
AVX2 static inline __m256i residue_bytes(const __m256 x[4], int modulus) {
    const __m256 q = _mm256_set1_ps((float)modulus), inverse = _mm256_set1_ps(1.0f / (float)modulus);
    const __m256i q16 = _mm256_set1_epi16((short)modulus);
    __m256i low = canonical(near_residue(x[0], q, inverse), near_residue(x[1], q, inverse), q16);
    __m256i high = canonical(near_residue(x[2], q, inverse), near_residue(x[3], q, inverse), q16);
    return _mm256_permutevar8x32_epi32(_mm256_packus_epi16(low, high), _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
}

AVX2 static void x86_add_row(uint8_t *sums, const int32_t *products, int32_t excess, const int32_t *excesses, int count, int q) {
    const __m256i low_bits = _mm256_set1_epi32(0x7fff), radix = _mm256_set1_epi32(0x8000 % q);
    uint8_t edge[32] = {0};
    for (int at = 0; at < count; at += 32) {
        int width = MIN(32, count - at);
        uint8_t *target = width < 32 ? memcpy(edge, sums + at, width) : sums + at;
        __m256 x[4];
        for (int v = 0; v < 4; v++) {
            __m256i dot = _mm256_sub_epi32(LOAD(products + at + 8 * v), LOAD(excesses + at + 8 * v));
            dot = _mm256_sub_epi32(dot, _mm256_set1_epi32(excess));
            /* Folding the bits above 2^15 brings |dot| < 2^27 below 2^21. */
            dot = _mm256_add_epi32(_mm256_and_si256(dot, low_bits), _mm256_madd_epi16(_mm256_srai_epi32(dot, 15), radix));
            __m256i old = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)(target + 8 * v)));
            x[v] = _mm256_cvtepi32_ps(_mm256_add_epi32(dot, old));
        }
        STORE(target, residue_bytes(x, q));
        if (width < 32) memcpy(sums + at, edge, width);
    }
}
