/* Scale, round and reduce modulo every prime in one pass.
 *
 * For a whole x in floating point, x - q * round(x / q) is whole and small, so a fused multiply-add gives it exactly.
 * The quotient is off by 2^-22 of itself in single precision and 2^-51 in double. So one such step takes 36 or 65 bits
 * to below 2^15, and 16-bit integers do the rest. */
#include <math.h>

#include "loops.h"

enum { TILE = 64, SINGLE_BITS = 36, DOUBLE_BITS = 65, ROWS_AHEAD = 4 };

#define STEP VECTORS static inline __attribute__((always_inline))

STEP void store_residues(const int32_t *rests, int16_t q, uint8_t *out, int width) {
    const int16_t inverse = (int16_t)(65536 / q);
    uint8_t bytes[TILE];
    for (int k = 0; k < TILE; k++) {
        /* This quotient is within one of the true one. */
        int16_t rest = (int16_t)rests[k];
        rest = (int16_t)(rest - (int16_t)(rest * inverse >> 16) * q);
        uint16_t raised = MIN((uint16_t)rest, (uint16_t)(rest + q));
        bytes[k] = (uint8_t)MIN(raised, (uint16_t)(raised - q));
    }
    if (width == TILE)
        memcpy(out, bytes, TILE);
    else
        memcpy(out, bytes, width);
}

STEP void from_singles(const float *whole, float q, int32_t *rests) {
    const float inverse = 1 / q;
    for (int k = 0; k < TILE; k++) rests[k] = (int32_t)fmaf(-rintf(whole[k] * inverse), q, whole[k]);
}

STEP double near_residue(double x, double q, double inverse) { return fma(-rint(x * inverse), q, x); }

/* Finds small numbers with the residues of high * 2^32 + low. Floats have no high part. */
STEP void from_doubles(const double *high, const double *low, int bits, int prime, int32_t *rests) {
    const double q = prime, inverse = 1 / q;
    if (high) {
        const double radix = near_residue(0x1p32, q, inverse);
        for (int k = 0; k < TILE; k++) rests[k] = (int32_t)near_residue(fma(high[k], radix, low[k]), q, inverse);
    } else if (bits <= DOUBLE_BITS)
        for (int k = 0; k < TILE; k++) rests[k] = (int32_t)near_residue(low[k], q, inverse);
    else
        for (int k = 0; k < TILE; k++) rests[k] = (int32_t)near_residue(near_residue(low[k], q, inverse), q, inverse);
}

static inline double power_of_two(int exponent) {
    union { uint64_t bits; double value; } power = {(uint64_t)(1023 + exponent) << 52};
    return power.value;
}

STEP void reduce(Numbers numbers, const Matrix *outs, const uint8_t *primes, int count) {
    const Matrix block = numbers.block;
    const int size = block.format == 'f' ? 4 : 8, integers = block.format != 'f' && block.format != 'd';
    union { float singles[TILE]; double doubles[TILE]; int64_t integers[TILE]; } padded;
    float singles[TILE];
    double high[TILE], low[TILE];
    int32_t rests[TILE];
    for (ptrdiff_t row = 0; row < block.rows; row++) {
        /* Two factors, because 2^exponent itself may lie outside the range of a double. */
        const int exponent = numbers.exponents[row];
        const double first = power_of_two(exponent / 2), second = power_of_two(exponent - exponent / 2);
        const int single = block.format == 'f' && numbers.bits <= SINGLE_BITS && abs(exponent) < 127;
        const float scale = single ? (float)(first * second) : 0;
        for (ptrdiff_t at = 0; at < block.columns; at += TILE) {
            const int width = (int)MIN(TILE, block.columns - at);
            const void *source = row_of(&block, row) + at * size;
            /* Rows lie too far apart for the hardware to see them coming. A prefetch past the end does no harm. */
            for (int line = 0; line < width * size; line += 64)
                __builtin_prefetch((const void *)((uintptr_t)source + ROWS_AHEAD * block.stride + line));
            if (width < TILE) source = memcpy(memset(&padded, 0, sizeof padded), source, width * size);
            if (single)
                for (int k = 0; k < TILE; k++) singles[k] = rintf(((const float *)source)[k] * scale);
            else if (integers)
                for (int k = 0; k < TILE; k++) {
                    const int64_t entry = ((const int64_t *)source)[k];
                    high[k] = (int32_t)(entry >> 32);
                    low[k] = (int32_t)((uint32_t)entry ^ 0x80000000u) + 0x1p31;
                }
            else if (block.format == 'f')
                for (int k = 0; k < TILE; k++) low[k] = rint(((const float *)source)[k] * first * second);
            else
                for (int k = 0; k < TILE; k++) low[k] = rint(((const double *)source)[k] * first * second);
            for (int m = 0; m < count; m++) {
                if (single)
                    from_singles(singles, primes[m], rests);
                else
                    from_doubles(integers ? high : NULL, low, numbers.bits, primes[m], rests);
                store_residues(rests, primes[m], row_of(outs + m, row) + at, width);
            }
        }
    }
}

VECTORS void reduce_rows_plain(Numbers numbers, const Matrix *outs, const uint8_t *primes, int count) {
    reduce(numbers, outs, primes, count);
}

#ifndef PORTABLE
/* These are the same loops, compiled for vectors that are twice as long. */
WIDE void reduce_rows_vnni(Numbers numbers, const Matrix *outs, const uint8_t *primes, int count) {
    reduce(numbers, outs, primes, count);
}
#endif
