/* Rejection sampling: of uniform bytes, those below q are uniform residues. */
#include "loops.h"

/* For each pattern of eight accepted or rejected bytes, the shuffle that moves the accepted ones to the front. */
static uint8_t compactions[256][8];

void prepare_compactions(void) {
    for (int pattern = 0; pattern < 256; pattern++)
        for (int bit = 0, kept = 0; bit < 8; bit++)
            if (pattern >> bit & 1) compactions[pattern][kept++] = (uint8_t)bit;
}

VECTORS ptrdiff_t keep_below(const uint8_t *in, ptrdiff_t size, int q, uint8_t *out, ptrdiff_t room) {
    ptrdiff_t at = 0, kept = 0;
#ifndef PORTABLE
    const __m128i largest = _mm_set1_epi8((char)(q - 1));
    for (; at + 8 <= size && kept + 8 <= room; at += 8) {
        __m128i bytes = _mm_loadl_epi64((const __m128i *)(in + at));
        int pattern = _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(bytes, largest), bytes)) & 255;
        __m128i shuffle = _mm_loadl_epi64((const __m128i *)compactions[pattern]);
        _mm_storel_epi64((__m128i *)(out + kept), _mm_shuffle_epi8(bytes, shuffle));
        kept += __builtin_popcount(pattern);
    }
#endif
    for (; at < size && kept < room; at++) { /* without a branch, which could not be predicted */
        out[kept] = in[at];
        kept += in[at] < q;
    }
    return kept;
}
