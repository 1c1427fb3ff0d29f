/* What the AVX-512 kernels share: unsigned bytes of `left` times centred ones of `right`, in a tile of 6 rows by 4
 * vectors. */
#pragma once

#include "x86_rows.h"

#ifndef AVX512 /* the tests replace the instructions, to run this code on any processor */
#define AVX512 __attribute__((target("avx2,fma,avx512f,avx512bw")))
#define HAS_AVX512(feature) \
    (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports(feature))
/* Written out because GCC surrounds the intrinsics with register copies. */
#define DOT(sum, a, b) __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b))
#define SIGNED_DOT(sum, a, signs, b) { \
    __m512i pairs; \
    __asm__("vpmaddubsw %4, %2, %1\n vpmaddwd %3, %1, %1\n vpaddd %1, %0, %0" \
            : "+v"(sum), "=&v"(pairs) : "v"(a), "v"(signs), "v"(b)); }
#endif

/* A panel is four runs of vectors, one after the other, so that the run being filled stays in the first-level cache. */
AVX2 static void avx512_pack_right(const uint8_t *const rows[GROUP], int quads, int q, int lane, void *panel, int32_t *excesses) {
    pack_centred(rows, quads, q, (int32_t *)panel + lane / 16 * 16 * quads + lane % 16);
}

/* A sum's quotient is below 2^18, so the one that floats find is off by less than 0.6. These kernels have no excess. */
AVX512 static void avx512_add_row(uint8_t *restrict sums, const int32_t *restrict products, int32_t excess,
                                  const int32_t *excesses, int count, int q) {
    const float inverse = 1.0f / (float)q;
    const int whole = count / 64 * 64;
    for (int j = 0; j < whole; j++) {
        const int32_t sum = products[j] + sums[j];
        const uint32_t rest = (uint32_t)(sum - (int32_t)__builtin_rintf((float)sum * inverse) * q);
        sums[j] = (uint8_t)MIN(rest, rest + (uint32_t)q);
    }
    if (whole < count) x86_add_row(sums + whole, products + whole, excess, excesses + whole, count - whole, q);
}

#define EACH_OF_SIX(step) step(0) step(1) step(2) step(3) step(4) step(5)
#define ZERO_ROW(i) __m512i s##i##0 = _mm512_setzero_si512(), s##i##1 = s##i##0, s##i##2 = s##i##0, s##i##3 = s##i##0;
#define STORE_ROW(i) \
    _mm512_storeu_si512(out + i * MAX_BAND, s##i##0); _mm512_storeu_si512(out + i * MAX_BAND + 16, s##i##1); \
    _mm512_storeu_si512(out + i * MAX_BAND + 32, s##i##2); _mm512_storeu_si512(out + i * MAX_BAND + 48, s##i##3);
#define AVX512_TILE(name, add_to_row) \
    AVX512 static void name(const int32_t *a, const int32_t *b, int quads, int32_t *out) { \
        EACH_OF_SIX(ZERO_ROW) \
        for (int quad = 0; quad < quads; quad++, a++, b += 16) { \
            __m512i b0 = _mm512_loadu_si512(b), b1 = _mm512_loadu_si512(b + 16 * quads), \
                    b2 = _mm512_loadu_si512(b + 32 * quads), b3 = _mm512_loadu_si512(b + 48 * quads); \
            EACH_OF_SIX(add_to_row) \
        } \
        EACH_OF_SIX(STORE_ROW) \
    }
