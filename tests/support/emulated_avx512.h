/* The kernels' AVX-512 and VNNI operations in plain C, so that their packing and tiling are tested everywhere. */
#include "matrix.h"
#include "x86.h"

#define EMULATED __attribute__((no_sanitize("address", "undefined"), optimize("O3"), target("avx2")))

typedef struct { int32_t lane[16]; } Emulated;

static inline Emulated emulated_load(const void *from) { Emulated v; memcpy(&v, from, sizeof v); return v; }

static inline Emulated emulated_broadcast(int32_t value) {
    Emulated v;
    for (int i = 0; i < 16; i++) v.lane[i] = value;
    return v;
}

/* vpdpbusd: each lane gains four products of an unsigned byte of a and a signed byte of b. */
EMULATED
static void emulated_dot(Emulated *sum, const Emulated *a, const Emulated *b) {
    const uint8_t *x = (const uint8_t *)a;
    const int8_t *y = (const int8_t *)b;
    for (int i = 0; i < 16; i++, x += 4, y += 4) sum->lane[i] += x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3];
}

/* vpmaddubsw, which saturates, then vpmaddwd by the signs, then vpaddd. */
EMULATED
static void emulated_signed_dot(Emulated *sum, const Emulated *a, const Emulated *signs, const Emulated *b) {
    const uint8_t *x = (const uint8_t *)a;
    const int8_t *y = (const int8_t *)b;
    for (int i = 0; i < 32; i++, x += 2, y += 2) {
        int pair = x[0] * y[0] + x[1] * y[1];
        sum->lane[i / 2] += (pair < INT16_MIN ? INT16_MIN : MIN(pair, INT16_MAX)) * (int16_t)(signs->lane[i / 2] >> i % 2 * 16);
    }
}

EMULATED
static __m256i emulated_dot256(__m256i sum, __m256i a, __m256i b) {
    Emulated sums = {0}, left = {0}, right = {0};
    memcpy(&sums, &sum, 32), memcpy(&left, &a, 32), memcpy(&right, &b, 32);
    emulated_dot(&sums, &left, &right);
    memcpy(&sum, &sums, 32);
    return sum;
}

#define DOT256(sum, a, b) sum = emulated_dot256(sum, a, b)
#define has_avx_vnni() 1
#define HAS_WIDE_BYTES 0
#define AVX512
#define HAS_AVX512(feature) 1
#define SIGNED_DOT(sum, a, signs, b) emulated_signed_dot(&(sum), &(a), &(signs), &(b))
#define DOT(sum, a, b) emulated_dot(&(sum), &(a), &(b))
#define __m512i Emulated
#define _mm512_setzero_si512() emulated_broadcast(0)
#define _mm512_set1_epi32 emulated_broadcast
#define _mm512_loadu_si512 emulated_load
#define _mm512_storeu_si512(to, v) memcpy(to, &(v), 64)
