/* AVX2: 16 products an instruction, made to count twice.
 *
 * Many of these processors have one vector multiplier, so residues are widened to 16 bits, and Winograd's inner product
 * halves the multiplications: (a0 + b2)(a2 + b0) + (a1 + b3)(a3 + b1) is the quad's dot product, plus a0 a2 + a1 a3 and
 * b0 b2 + b1 b3, which depend on one row each. A sum stays within DEPTH / 2 * 510^2 < 2^27. */
#ifdef __x86_64__
#include "x86_rows.h"

AVX2 static int32_t avx2_pack_left(const uint8_t *row, int quads, int q, void *packed) {
    __m256i excess = _mm256_setzero_si256();
    for (int k = 0; k < 4 * quads; k += 16) {
        __m256i wide = _mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i *)(row + k)));
        STORE((int16_t *)packed + k, wide);
        excess = _mm256_add_epi32(excess, _mm256_madd_epi16(wide, _mm256_srli_epi64(wide, 32)));
    }
    int32_t lanes[8];
    STORE(lanes, excess);
    return lanes[0] + lanes[2] + lanes[4] + lanes[6];
}

AVX2 static void avx2_pack_right(const uint8_t *const rows[GROUP], int quads, int q, int lane, void *panel, int32_t *excesses) {
    int32_t pairs[GROUP][DEPTH / 2];
    for (int i = 0; i < GROUP; i++) excesses[i] = avx2_pack_left(rows[i], quads, q, pairs[i]);
    for (int pair = 0; pair < 2 * quads; pair += 8) {
        __m256i words[GROUP];
        for (int i = 0; i < GROUP; i++) words[i] = LOAD(pairs[i] + pair);
        store_transposed(words, (int32_t *)panel + 16 * pair + lane);
    }
}

#define EACH_OF_FOUR(step) step(0) step(1) step(2) step(3)

/* The tile takes all 16 registers. Its inner step is written out, because compilers spill the sums. */
AVX2 static void avx2_tile(const int32_t *a, const int32_t *b, int quads, int32_t *out) {
#define START(i) __m256i s##i##0 = _mm256_setzero_si256(), s##i##1 = s##i##0;
#define STEP(i) \
    __asm__("vpbroadcastd %[a01], %[x]\n vpbroadcastd %[a23], %[y]\n" \
            "vpaddw %[b2], %[x], %[u]\n vpaddw %[b0], %[y], %[v]\n vpmaddwd %[u], %[v], %[u]\n" \
            "vpaddw %[b3], %[x], %[x]\n vpaddw %[b1], %[y], %[y]\n vpmaddwd %[x], %[y], %[x]\n" \
            "vpaddd %[u], %[s0], %[s0]\n vpaddd %[x], %[s1], %[s1]" \
            : [s0] "+x"(s##i##0), [s1] "+x"(s##i##1), [x] "=&x"(x), [y] "=&x"(y), [u] "=&x"(u), [v] "=&x"(v) \
            : [a01] "m"(a[i * LEFT_STRIDE]), [a23] "m"(a[i * LEFT_STRIDE + 1]), [b0] "x"(b0), [b1] "x"(b1), [b2] "x"(b2), \
              [b3] "x"(b3));
#define FINISH(i) STORE(out + i * MAX_BAND, s##i##0); STORE(out + i * MAX_BAND + 8, s##i##1);
    EACH_OF_FOUR(START)
    for (int quad = 0; quad < quads; quad++, a += 2, b += 32) {
        __m256i x, y, u, v, b0 = LOAD(b), b1 = LOAD(b + 8), b2 = LOAD(b + 16), b3 = LOAD(b + 24);
        EACH_OF_FOUR(STEP)
    }
    EACH_OF_FOUR(FINISH)
}

const Kernel avx2_kernel = {"avx2", has_avx2, 4, 16, 2, avx2_pack_left, avx2_pack_right, avx2_tile, x86_add_row};

#endif
