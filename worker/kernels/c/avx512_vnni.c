/* With VNNI, 64 products take one instruction. A sum stays within DEPTH * 255 * 127 < 2^25. */
#ifdef __x86_64__
#include "avx512.h"

static int has_vnni(void) { return has_avx2() && HAS_AVX512("avx512vnni"); }

static int32_t vnni_pack_left(const uint8_t *row, int quads, int q, void *packed) {
    memcpy(packed, row, 4 * quads);
    return 0;
}

#define VNNI_ROW(i) { \
    __m512i x = _mm512_set1_epi32(a[i * LEFT_STRIDE]); \
    DOT(s##i##0, x, b0); DOT(s##i##1, x, b1); DOT(s##i##2, x, b2); DOT(s##i##3, x, b3); }
AVX512_TILE(vnni_tile, VNNI_ROW)

const Kernel avx512_vnni_kernel = {
    "avx512-vnni", has_vnni, 6, 64, 1, vnni_pack_left, avx512_pack_right, vnni_tile, avx512_add_row,
};

#endif
