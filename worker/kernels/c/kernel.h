/* What a micro-kernel provides: a register tile of products of bytes, and the packing that feeds it. */
#pragma once

#include "matrix.h"

/* Rows are padded to a multiple of STEP_BYTES. A packed row of `left` has room for two bytes an entry. */
enum { DEPTH = 1024, STEP_BYTES = 32, MAX_BAND = 256, MAX_TILE_ROWS = 6, GROUP = 8, LEFT_STRIDE = DEPTH / 2 + 16 };

/* Columns are taken four at a time, as a "quad". */
typedef struct {
    const char *name;
    int (*supported)(void);
    int tile_rows, tile_columns, panel_entry_bytes;
    /* Packs one row of `left`, and returns what the row adds to each of its products beyond the dot product. */
    int32_t (*pack_left)(const uint8_t *row, int quads, int q, void *packed);
    /* Packs GROUP rows of `right` into a panel, from `lane` on. What they add likewise goes into `excesses`, which starts
     * as zeros. */
    void (*pack_right)(const uint8_t *const rows[GROUP], int quads, int q, int lane, void *panel, int32_t *excesses);
    void (*tile)(const int32_t *left, const int32_t *panel, int quads, int32_t *out);
    /* sums[j] += products[j] - excess - excesses[j] modulo q. It may read 31 entries past `count` in both arrays. */
    void (*add_row)(uint8_t *sums, const int32_t *products, int32_t excess, const int32_t *excesses, int count, int q);
} Kernel;

/* The kernels are listed fastest first, and NULL ends the list. */
extern const Kernel *const KERNELS[];

/* Which entries of a product are wanted, and how they are kept. PACKED is the upper triangle, row after row. */
typedef enum { FULL, UPPER, PACKED } Form;

/* Add columns start:stop of left * right^T to `sums`. Returns 0 if it is out of memory. */
int add_product(const Kernel *kernel, Matrix left, Matrix right, Matrix sums, Form form, int q, ptrdiff_t start,
                ptrdiff_t stop);

/* Sets `out` to x * a + y * b modulo q. `out` may be `a` or `b`. */
void mix_matrices(Matrix out, int x, Matrix a, int y, Matrix b, int q);
/* Adds `tile` to the packed triangle of a matrix with `rows` rows, where its corner lies at (top, left). What falls
 * outside the triangle is left out. */
void add_to_triangle(uint8_t *packed, ptrdiff_t rows, Matrix tile, ptrdiff_t top, ptrdiff_t left, int q);
/* Sets `out` to a^T. With `lower` it does so only below the diagonal, and then `out` may be `a`. */
void transpose_matrix(Matrix out, Matrix a, int lower);
