/* The loops around a tile.
 *
 * A call covers a range of the result's columns, so that threads can share a product. It packs a band of rows of `right`
 * to stay in the second-level cache, then passes each few rows of `left` over them, one register tile at a time. */
#include "kernel.h"

enum { PANEL_BYTES = 1 << 18 };

typedef struct {
    const Kernel *kernel;
    Matrix left, right, sums;
    int q, triangle, packed;
    uint8_t *panels;
} Product;

static int padded(int depth) { return (depth + STEP_BYTES - 1) / STEP_BYTES * STEP_BYTES; }

/* Part of a row, extended with zeros to a whole step. Rows past the last are all zeros. */
static const uint8_t *padded_row(const Matrix *matrix, ptrdiff_t row, ptrdiff_t first, int depth, uint8_t *spare) {
    if (row < matrix->rows && depth % STEP_BYTES == 0) return matrix->data + row * matrix->stride + first;
    memset(spare, 0, padded(depth));
    return row < matrix->rows ? memcpy(spare, matrix->data + row * matrix->stride + first, depth) : spare;
}

/* Where entry (i, j) of the result is kept. */
static uint8_t *entry(const Product *p, ptrdiff_t i, ptrdiff_t j) {
    return row_of(&p->sums, i) + j - (p->packed ? i * (i + 1) / 2 : 0);
}

static void pack_band(const Product *p, ptrdiff_t start, int width, ptrdiff_t first, int depth, int32_t *excess) {
    const Kernel *k = p->kernel;
    const int quads = padded(depth) / 4, row_bytes = 4 * quads * k->panel_entry_bytes;
    uint8_t spares[GROUP][DEPTH];
    for (int j = 0; j < width; j += GROUP) {
        const uint8_t *rows[GROUP];
        for (int i = 0; i < GROUP; i++) {
            const uint8_t *coming = row_of(&p->right, MIN(start + j + GROUP + i, p->right.rows - 1)) + first;
            for (int at = 0; at < depth; at += 64) __builtin_prefetch(coming + at);
            rows[i] = padded_row(&p->right, start + j + i, first, depth, spares[i]);
        }
        const int lane = j % k->tile_columns;
        k->pack_right(rows, quads, p->q, lane, p->panels + (j - lane) * row_bytes, excess + j);
    }
}

static void add_band(const Product *p, ptrdiff_t start, int width, ptrdiff_t first, int depth) {
    const Kernel *k = p->kernel;
    const int quads = padded(depth) / 4, row_bytes = 4 * quads * k->panel_entry_bytes;
    int32_t left[MAX_TILE_ROWS * LEFT_STRIDE], left_excess[MAX_TILE_ROWS], excess[MAX_BAND + 32] = {0};
    int32_t products[MAX_TILE_ROWS * MAX_BAND + 32] = {0};
    uint8_t spare[DEPTH];
    pack_band(p, start, width, first, depth, excess);
    const ptrdiff_t rows = p->triangle ? start + width : p->left.rows;
    for (ptrdiff_t top = 0; top < rows; top += k->tile_rows) {
        for (int i = 0; i < k->tile_rows; i++) {
            const uint8_t *row = padded_row(&p->left, top + i, first, depth, spare);
            left_excess[i] = k->pack_left(row, quads, p->q, left + i * LEFT_STRIDE);
        }
        for (int j = 0, ahead = 0; j < width; j += k->tile_columns) {
            /* Spread over the tiles, fetch the next rows of `left` and the sums that these rows will add to. */
            for (; ahead * width < (j + k->tile_columns) * k->tile_rows && ahead < k->tile_rows; ahead++) {
                ptrdiff_t next = MIN(top + k->tile_rows + ahead, rows - 1);
                for (int at = 0; at < depth; at += 64) __builtin_prefetch(p->left.data + next * p->left.stride + first + at);
                for (int at = 0; at < width; at += 64) __builtin_prefetch(entry(p, MIN(top + ahead, rows - 1), start + at));
            }
            if (!p->triangle || start + j + k->tile_columns > top)
                k->tile(left, (const int32_t *)(p->panels + j * row_bytes), quads, products + j);
        }
        for (int i = 0; i < k->tile_rows && top + i < rows; i++) {
            int skip = p->triangle && top + i > start ? (int)(top + i - start) : 0;
            k->add_row(entry(p, top + i, start + skip), products + i * MAX_BAND + skip, left_excess[i], excess + skip,
                       width - skip, p->q);
        }
    }
}

int add_product(const Kernel *kernel, Matrix left, Matrix right, Matrix sums, Form form, int q, ptrdiff_t start,
                ptrdiff_t stop) {
    /* Lanes past the last row of a panel are multiplied like any other, and their products dropped. */
    uint8_t *memory = malloc(PANEL_BYTES + 64);
    if (!memory) return 0;
    const Product p = {kernel, left, right, sums, q, form != FULL, form == PACKED, memory + -(uintptr_t)memory % 64};
    /* Shorter rows leave room for more of them. */
    const int fitting = PANEL_BYTES / (padded((int)MIN(DEPTH, MAX(left.columns, 1))) * kernel->panel_entry_bytes);
    const int rows = MIN(MAX_BAND, fitting / 64 * 64);
    for (ptrdiff_t band = start; band < stop; band += rows)
        for (ptrdiff_t first = 0; first < left.columns; first += DEPTH)
            add_band(&p, band, (int)MIN(rows, stop - band), first, (int)MIN(DEPTH, left.columns - first));
    free(memory);
    return 1;
}
