/* Mixed-radix digits to integers. */
#include "loops.h"

/* The integers of a run stay in the first-level cache while each digit is added. */
enum { RUN = 512 };

VECTORS void join_digits(Matrix digits, const uint8_t *radices, int64_t offset, int64_t *out) {
    for (ptrdiff_t at = 0; at < digits.columns; at += RUN) {
        const int width = (int)MIN(RUN, digits.columns - at);
        uint64_t words[RUN], place = 1;
        for (int j = 0; j < width; j++) words[j] = (uint64_t)offset;
        /* Four digits at a time fit 32 bits, where vectors multiply twice as many. */
        for (ptrdiff_t low = 0; low < digits.rows; low += 4) {
            uint32_t part[RUN] = {0}, scale = 1;
            for (ptrdiff_t k = low; k < MIN(low + 4, digits.rows); scale *= radices[k++]) {
                const uint8_t *row = row_of(&digits, k) + at;
                for (int j = 0; j < width; j++) part[j] += scale * row[j];
            }
            for (int j = 0; j < width; j++) words[j] += place * part[j];
            place *= scale;
        }
        memcpy(out + at, words, width * sizeof *words);
    }
}
