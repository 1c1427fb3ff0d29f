/* AVX-VNNI: 32 products an instruction, of unsigned bytes of `left` and centred ones of `right`, in a tile of 6 rows by
 * 2 vectors. A sum stays within DEPTH * 255 * 127 < 2^25. */
#ifdef __x86_64__
#include <cpuid.h>

#include "x86_rows.h"

#ifndef DOT256 /* the tests replace the instruction, to run this code on any processor */
#if __GNUC__ >= 11 || __clang_major__ >= 14
#define DOT256(sum, a, b) __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b))
static int has_avx_vnni(void) {
    unsigned features, unused;
    return has_avx2() && __get_cpuid_count(7, 1, &features, &unused, &unused, &unused) && features & 1 << 4;
}
#else /* an older assembler does not know it */
#define DOT256(sum, a, b) (void)(a), (void)(b)
static int has_avx_vnni(void) { return 0; }
#endif
#endif

/* A virtual machine traps cpuid, so it is asked once. */
static int supported(void) {
    static int known = -1;
    return known < 0 ? known = has_avx_vnni() : known;
}

static int32_t pack_left(const uint8_t *row, int quads, int q, void *packed) {
    memcpy(packed, row, 4 * quads);
    return 0;
}

AVX2 static void pack_right(const uint8_t *const rows[GROUP], int quads, int q, int lane, void *panel, int32_t *excesses) {
    pack_centred(rows, quads, q, (int32_t *)panel + lane);
}

#define EACH_ROW(step) step(0) step(1) step(2) step(3) step(4) step(5)
#define START(i) __m256i s##i##0 = _mm256_setzero_si256(), s##i##1 = s##i##0;
#define STEP(i) { __m256i x = _mm256_set1_epi32(a[i * LEFT_STRIDE]); DOT256(s##i##0, x, b0); DOT256(s##i##1, x, b1); }
#define FINISH(i) STORE(out + i * MAX_BAND, s##i##0); STORE(out + i * MAX_BAND + 8, s##i##1);

AVX2 static void tile(const int32_t *a, const int32_t *b, int quads, int32_t *out) {
    EACH_ROW(START)
    for (int quad = 0; quad < quads; quad++, a++, b += 16) {
        __m256i b0 = LOAD(b), b1 = LOAD(b + 8);
        EACH_ROW(STEP)
    }
    EACH_ROW(FINISH)
}

const Kernel avx_vnni_kernel = {"avx-vnni", supported, 6, 16, 1, pack_left, pack_right, tile, x86_add_row};

#endif
