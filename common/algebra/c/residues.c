/* Scale, round and reduce modulo every prime in one pass.
 *
 * A number is cut into signed limbs of at most 2^14, and each limb into two signed bytes. Its residue is their sum,
 * weighted by powers of two. */
#include "weighted_sums.h"

/* `limbs` holds 32 of them in order, as the lanes `lanes[0]` and `lanes[1]`. */
AVX2 static inline void limbs_to_bytes(const int32_t *limbs, __m256i *lanes) {
    const __m256i half = _mm256_set1_epi16(128);
    for (int v = 0; v < 2; v++) {
        __m256i packed = _mm256_permute4x64_epi64(_mm256_packs_epi32(LOAD(limbs + 8 * v), LOAD(limbs + 16 + 8 * v)), 0xd8);
        lanes[v] = _mm256_xor_si256(_mm256_add_epi16(packed, half), half);
    }
}

AVX2 static void split_floats(const uint8_t *source, char format, int exponent, int count, int32_t limbs[][TILE]) {
    static const double units[MAX_LIMBS] = {1, 0x1p15, 0x1p30, 0x1p45, 0x1p60, 0x1p75};
    static const double inverses[MAX_LIMBS] = {1, 0x1p-15, 0x1p-30, 0x1p-45, 0x1p-60, 0x1p-75};
    /* Two factors, because 2^exponent itself may lie outside the range of a double. */
    const __m256d first = _mm256_castsi256_pd(_mm256_set1_epi64x((uint64_t)(1023 + exponent / 2) << 52)),
                  second = _mm256_castsi256_pd(_mm256_set1_epi64x((uint64_t)(1023 + exponent - exponent / 2) << 52));
    __m256d rest[TILE / 4];
    for (int v = 0; v < TILE / 4; v++) {
        __m256d x = format == 'd' ? _mm256_loadu_pd((const double *)source + 4 * v)
                                  : _mm256_cvtps_pd(_mm_loadu_ps((const float *)source + 4 * v));
        rest[v] = _mm256_mul_pd(_mm256_mul_pd(x, first), second);
    }
    for (int limb = count - 1; limb >= 0; limb--) {
        /* Adding 1.5 * 2^52 rounds to an integer, and leaves it in the low bits. */
        const __m256d shift = _mm256_set1_pd(0x1.8p52), unit = _mm256_set1_pd(units[limb]), inverse = _mm256_set1_pd(inverses[limb]);
        for (int v = 0; v < TILE / 4; v += 2) {
            __m256d a = _mm256_fmadd_pd(rest[v], inverse, shift), b = _mm256_fmadd_pd(rest[v + 1], inverse, shift);
            __m256 low_halves = _mm256_shuffle_ps(_mm256_castpd_ps(a), _mm256_castpd_ps(b), 0x88);
            STORE(limbs[limb] + 4 * v, _mm256_permute4x64_epi64(_mm256_castps_si256(low_halves), 0xd8));
            rest[v] = _mm256_fnmadd_pd(_mm256_sub_pd(a, shift), unit, rest[v]);
            rest[v + 1] = _mm256_fnmadd_pd(_mm256_sub_pd(b, shift), unit, rest[v + 1]);
        }
    }
}

AVX2 static void split_integers(const uint8_t *source, int count, int32_t limbs[][TILE]) {
    int64_t rest[TILE];
    memcpy(rest, source, sizeof rest);
    for (int limb = 0; limb < count; limb++)
        for (int k = 0; k < TILE; k++) {
            int digit = rest[k] & ((1 << LIMB_BITS) - 1), carry = digit >> (LIMB_BITS - 1);
            limbs[limb][k] = digit - (carry << LIMB_BITS);
            rest[k] = (rest[k] >> LIMB_BITS) + carry;
        }
}

AVX2 void reduce_rows(Matrix block, const int32_t *exponents, int count, const Matrix *outs, const uint8_t *primes,
                      int prime_count) {
    Modulus moduli[MAX_MODULI];
    Sum sums[MAX_MODULI];
    for (ptrdiff_t m = 0; m < prime_count; m++) {
        uint8_t powers[2 * MAX_LIMBS];
        for (int k = 0, power = 1; k < 2 * count; power = (power << (k % 2 ? LIMB_BITS - 8 : 8)) % primes[m], k++)
            powers[k] = (uint8_t)power;
        prepare_sum(sums + m, powers, 2 * count, primes[m]);
        moduli[m] = prepare_modulus(primes[m]);
    }
    const int size = block.format == 'f' ? 4 : 8;
    int32_t limbs[MAX_LIMBS][TILE];
    double padded[TILE];
    Pair pairs[MAX_LIMBS];
    for (ptrdiff_t row = 0; row < block.rows; row++)
        for (ptrdiff_t at = 0; at < block.columns; at += TILE) {
            int width = (int)MIN(TILE, block.columns - at);
            const uint8_t *source = block.data + row * block.stride + at * size;
            if (row + 3 < block.rows) /* rows lie too far apart for the hardware to see them coming */
                for (int line = 0; line <= width * size; line += 64) __builtin_prefetch(source + 3 * block.stride + line);
            if (width < TILE) source = memcpy(memset(padded, 0, sizeof padded), source, width * size);
            if (block.format == 'd' || block.format == 'f')
                split_floats(source, block.format, exponents[row], count, limbs);
            else
                split_integers(source, count, limbs);
            for (int limb = 0; limb < count; limb++)
                for (int half = 0; half < 2; half++) limbs_to_bytes(limbs[limb] + 32 * half, pairs[limb].lanes + 2 * half);
            for (ptrdiff_t m = 0; m < prime_count; m++)
                weigh(pairs, sums + m, moduli + m, 0, outs[m].data + row * outs[m].stride + at, width);
        }
}
