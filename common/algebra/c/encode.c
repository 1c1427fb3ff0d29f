/* Reduce, encode and project a slab a few rows at a time, so that each step finds the last one's bytes in cache. */
#include "loops.h"

enum { GROUP_BYTES = 1 << 17, LEAST_ROWS = 16 };

static Matrix bytes_at(uint8_t *data, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t stride) {
    return (Matrix){data, rows, columns, stride, 'B'};
}

/* `blocks` has the axes field, block, row and column, with `height` rows. Columns past the data's are zero. */
static void reduce_group(const Slab *s, ptrdiff_t top, ptrdiff_t height, uint8_t *blocks) {
    const Matrix all = s->numbers.block;
    const ptrdiff_t plane = height * s->width, depth = s->partitions + s->collusion;
    Matrix outs[MAX_MODULI];
    for (int j = 0; j < s->partitions; j++) {
        const ptrdiff_t left = MIN(j * s->width, all.columns), columns = MIN(s->width, all.columns - left);
        for (int f = 0; f < s->fields; f++) {
            outs[f] = bytes_at(blocks + (f * depth + j) * plane, height, columns, s->width);
            if (columns < s->width) memset(outs[f].data, 0, plane);
        }
        const Matrix part = {row_of(&all, top) + left * (all.format == 'f' ? 4 : 8), height, columns, all.stride, all.format};
        reduce_rows((Numbers){part, s->numbers.exponents + top, s->numbers.bits}, outs, s->primes, s->fields);
    }
}

static int encode_group(const Slab *s, int f, ptrdiff_t top, ptrdiff_t height, uint8_t *blocks) {
    const ptrdiff_t rows = s->numbers.block.rows, width = s->width, plane = height * width, k = s->projections;
    const ptrdiff_t depth = s->partitions + s->collusion, share = s->fields * rows * width;
    for (int x = 0; x < s->collusion; x++)
        memcpy(blocks + (s->partitions + x) * plane, s->noise + ((f * s->collusion + x) * rows + top) * width, plane);
    uint8_t *shares = s->shares + (f * rows + top) * width;
    int ok = combine_rows(bytes_at(s->generators + f * s->workers * depth, s->workers, depth, depth),
                          bytes_at(blocks, depth, plane, plane), bytes_at(shares, s->workers, plane, share), s->primes[f], 0);
    for (int i = 0; ok && k && i < s->workers; i++)
        ok = combine_rows(bytes_at(s->secrets + f * k * rows + top, k, height, rows),
                          bytes_at(shares + i * share, height, width, width),
                          bytes_at(s->projected + (f * s->workers + i) * k * width, k, width, width), s->primes[f], top > 0);
    return ok;
}

int encode_slab(const Slab *s) {
    const ptrdiff_t rows = s->numbers.block.rows, depth = s->partitions + s->collusion;
    const ptrdiff_t fitting = GROUP_BYTES / (s->fields * depth * s->width), step = MIN(rows, MAX(LEAST_ROWS, fitting));
    uint8_t *blocks = malloc(s->fields * depth * step * s->width);
    int ok = blocks != NULL;
    for (ptrdiff_t top = 0; ok && top < rows; top += step) {
        const ptrdiff_t height = MIN(step, rows - top);
        reduce_group(s, top, height, blocks);
        for (int f = 0; ok && f < s->fields; f++) ok = encode_group(s, f, top, height, blocks + f * depth * height * s->width);
    }
    free(blocks);
    return ok;
}
