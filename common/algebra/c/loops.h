/* The master's hot loops, for primes q between 128 and 256. Each has a NumPy twin that gives the same bytes, and
 * ../_bytes.pyi says what it computes. Those that return a status return 0 if they are out of memory. */
#pragma once

#include "matrix.h"

enum { LIMB_BITS = 15, MAX_LIMBS = 6, MAX_MODULI = 64, PROJECTIONS = 6 };

int combine_rows(Matrix weights, Matrix data, Matrix out, int q);
void reduce_rows(Matrix block, const int32_t *exponents, int limbs, const Matrix *outs, const uint8_t *primes, int count);
void project_rows(const uint8_t *packed, const int16_t *u, ptrdiff_t rows, int q, uint8_t *out);
void prepare_compactions(void);
ptrdiff_t keep_below(const uint8_t *in, ptrdiff_t size, int q, uint8_t *out, ptrdiff_t room);
