/* Which version of each loop this processor runs. */
#include "loops.h"

#ifdef PORTABLE

int use_wide_vectors(int wanted) { return 0; }
#define CHOSEN(loop) loop##_plain

#else

static int wide;

int use_wide_vectors(int wanted) { return wide = wanted && has_wide_vectors(); }
#define CHOSEN(loop) (wide ? loop##_vnni : loop##_plain)

#endif

int combine_rows(Matrix weights, Matrix data, Matrix out, int q, int carry) {
    return CHOSEN(combine_rows)(weights, data, out, q, carry);
}

void reduce_rows(Numbers numbers, const Matrix *outs, const uint8_t *primes, int count) {
    CHOSEN(reduce_rows)(numbers, outs, primes, count);
}

int project_rows(const uint8_t *packed, Matrix secret, Matrix out, int q) { return CHOSEN(project_rows)(packed, secret, out, q); }
