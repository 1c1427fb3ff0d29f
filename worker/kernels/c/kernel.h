/* What a micro-kernel provides: a register tile of products of bytes, and the packing that feeds it. */
#pragma once

#include "matrix.h"

/* Rows are padded to a multiple of STEP_BYTES. A packed row of `left` has room for two bytes an entry. */
enum { DEPTH = 1024, STEP_BYTES = 32, MAX_BAND = 256, MAX_TILE_ROWS = 6, LEFT_STRIDE = DEPTH / 2 + 16 };

static inline int8_t centred(uint8_t residue, uint8_t q) { return (int8_t)(residue > (uint8_t)(q / 2) ? residue - q : residue); }

/* Columns are taken four at a time, as a "quad". */
typedef struct {
    const char *name;
    int (*supported)(void);
    int tile_rows, tile_columns, panel_entry_bytes;
    /* Pack one row of `left`, or one of `right` into its lane of a panel. Both return what the row adds to each of its
     * products beyond the dot product. */
    int32_t (*pack_left)(const uint8_t *row, int quads, int q, void *packed);
    int32_t (*pack_right)(const uint8_t *row, int quads, int q, int lane, void *panel);
    void (*tile)(const int32_t *left, const int32_t *panel, int quads, int32_t *out);
    /* sums[j] += products[j] - excess - excesses[j] modulo q. It may read 31 entries past `count` in both arrays. */
    void (*add_row)(uint8_t *sums, const int32_t *products, int32_t excess, const int32_t *excesses, int count, int q);
} Kernel;

/* Fastest first, and then NULL. */
extern const Kernel *const KERNELS[];

/* Which entries of a product are wanted, and how they are kept. PACKED is the upper triangle, row after row. */
typedef enum { FULL, UPPER, PACKED } Form;

/* Add columns start:stop of left * right^T to `sums`. Returns 0 if it is out of memory. */
int add_product(const Kernel *kernel, Matrix left, Matrix right, Matrix sums, Form form, int q, ptrdiff_t start,
                ptrdiff_t stop);

/* out = x * a + y * b modulo q. `out` may be `a` or `b`. */
void mix_matrices(Matrix out, int x, Matrix a, int y, Matrix b, int q);
/* out = a^T. With `lower`, only below the diagonal, and then `out` may be `a`. */
void transpose_matrix(Matrix out, Matrix a, int lower);
