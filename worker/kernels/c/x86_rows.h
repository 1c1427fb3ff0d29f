/* Adding a row of products to the sums, for every x86 kernel. */
#pragma once

#include "kernel.h"
#include "x86.h"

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
