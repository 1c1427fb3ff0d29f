/* Arm's dot product: 16 products of unsigned bytes an instruction, in a tile of 4 rows by 4 vectors. A sum stays within
 * DEPTH * 255^2 < 2^26. */
#ifdef __aarch64__
#include <arm_neon.h>

#include "kernel.h"

#ifdef __linux__
#include <sys/auxv.h>
static int supported(void) { return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0; }
#elif defined(__ARM_FEATURE_DOTPROD)
static int supported(void) { return 1; }
#else
static int supported(void) { return 0; }
#endif

#if defined(__ARM_FEATURE_DOTPROD)
#define DOT_PRODUCT
#elif defined(__clang__)
#define DOT_PRODUCT __attribute__((target("dotprod")))
#else
#define DOT_PRODUCT __attribute__((target("arch=armv8.2-a+dotprod")))
#endif

static int32_t pack_left(const uint8_t *row, int quads, int q, void *packed) {
    memcpy(packed, row, 4 * quads);
    return 0;
}

static void pack_right(const uint8_t *const rows[GROUP], int quads, int q, int lane, void *panel, int32_t *excesses) {
    for (int i = 0; i < GROUP; i++)
        for (int quad = 0; quad < quads; quad++) memcpy((int32_t *)panel + 16 * quad + lane + i, rows[i] + 4 * quad, 4);
}

#define EACH_ROW(step, lane) step(0, lane) step(1, lane) step(2, lane) step(3, lane)
#define START(i, _) uint32x4_t s##i##0 = vdupq_n_u32(0), s##i##1 = s##i##0, s##i##2 = s##i##0, s##i##3 = s##i##0;
#define LOAD_LEFT(i, _) const uint8x16_t a##i = vld1q_u8((const uint8_t *)(a + i * LEFT_STRIDE));
#define ADD(i, lane) \
    s##i##0 = vdotq_laneq_u32(s##i##0, b0, a##i, lane); s##i##1 = vdotq_laneq_u32(s##i##1, b1, a##i, lane); \
    s##i##2 = vdotq_laneq_u32(s##i##2, b2, a##i, lane); s##i##3 = vdotq_laneq_u32(s##i##3, b3, a##i, lane);
#define QUAD(lane) { \
    const uint8_t *from = (const uint8_t *)(b + 16 * lane); \
    const uint8x16_t b0 = vld1q_u8(from), b1 = vld1q_u8(from + 16), b2 = vld1q_u8(from + 32), b3 = vld1q_u8(from + 48); \
    EACH_ROW(ADD, lane) }
#define FINISH(i, _) { \
    uint32_t *to = (uint32_t *)out + i * MAX_BAND; \
    vst1q_u32(to, s##i##0); vst1q_u32(to + 4, s##i##1); vst1q_u32(to + 8, s##i##2); vst1q_u32(to + 12, s##i##3); }

DOT_PRODUCT static void tile(const int32_t *a, const int32_t *b, int quads, int32_t *out) {
    EACH_ROW(START, 0)
    for (int quad = 0; quad < quads; quad += 4, a += 4, b += 64) {
        EACH_ROW(LOAD_LEFT, 0)
        QUAD(0) QUAD(1) QUAD(2) QUAD(3)
    }
    EACH_ROW(FINISH, 0)
}

/* Folding the bits above 2^15 brings a sum below 2^20, where floats find its quotient to within one. */
static void add_row(uint8_t *sums, const int32_t *products, int32_t excess, const int32_t *excesses, int count, int q) {
    const int32_t radix = 0x8000 % q;
    const float inverse = 1.0f / (float)q;
    for (int j = 0; j < count; j++) {
        const int32_t folded = (products[j] & 0x7fff) + (products[j] >> 15) * radix + sums[j];
        const int32_t rest = folded - (int32_t)((float)folded * inverse + 0.5f) * q;
        sums[j] = (uint8_t)(rest < 0 ? rest + q : rest);
    }
}

const Kernel neon_dot_kernel = {"neon-dot", supported, 4, 16, 1, pack_left, pack_right, tile, add_row};

#endif
