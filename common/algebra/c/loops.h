/* The master's hot loops, for odd moduli q between 128 and 256. Each has a NumPy twin that gives the same bytes, and
 * ../_bytes.pyi says what it computes. Those that return a status return 0 if they are out of memory.
 *
 * On x86-64 they need AVX2, and the busiest have a second version for AVX-512 with VNNI. Elsewhere they are plain C that
 * compilers turn into vector code. */
#pragma once

#include "matrix.h"

#if defined(__x86_64__)
#include "wide.h"
#define VECTORS AVX2
#else
#define VECTORS
#define PORTABLE
#endif

enum { MAX_BITS = 88, MAX_MODULI = 64, MAX_PROJECTIONS = 8 };

/* A block of floats or int64, with a power of two for each row. The scaled entries are at most 2^bits. */
typedef struct {
    Matrix block;
    const int32_t *exponents;
    int bits;
} Numbers;

/* One side of a slab. Arrays are contiguous, with the axes that their comments give. */
typedef struct {
    Numbers numbers;
    int fields, workers, partitions, collusion, projections;
    ptrdiff_t width;
    const uint8_t *primes;
    uint8_t *generators; /* field, worker, block */
    uint8_t *noise;      /* field, block, row, column */
    uint8_t *secrets;    /* field, projection, row */
    uint8_t *shares;     /* worker, field, row, column */
    uint8_t *projected;  /* field, worker, projection, column */
} Slab;

/* With `carry`, a combination is added to `out`. */
typedef int Combine(Matrix weights, Matrix data, Matrix out, int q, int carry);
typedef void Reduce(Numbers numbers, const Matrix *outs, const uint8_t *primes, int count);
typedef int Project(const uint8_t *packed, Matrix secret, Matrix out, int q);

/* The first of each three calls one of the other two, as `use_wide_vectors` has chosen. */
Combine combine_rows, combine_rows_plain, combine_rows_vnni;
Reduce reduce_rows, reduce_rows_plain, reduce_rows_vnni;
Project project_rows, project_rows_plain, project_rows_vnni;
/* Chooses the VNNI versions if they are wanted and the processor can run them, and returns whether it did. */
int use_wide_vectors(int wanted);

int encode_slab(const Slab *slab);
void look_up_codes(Matrix codes, const float *tables, Matrix out);
void join_digits(Matrix digits, const uint8_t *radices, int64_t offset, int64_t *out);
void prepare_compactions(void);
ptrdiff_t keep_below(const uint8_t *in, ptrdiff_t size, int q, uint8_t *out, ptrdiff_t room);
