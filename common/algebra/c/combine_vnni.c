/* A few linear combinations of long rows, at 64 products an instruction.
 *
 * vpdpbusd multiplies four unsigned bytes of the data by four centred weights. A sum of DEPTH such products is below
 * 2^22, so a float holds it exactly, and its quotient by q is below 2^14. */
#include "loops.h"

#ifndef PORTABLE

enum { TILE = 64, AHEAD = 4 * TILE, DEPTH = 128 };

/* Four rows of a tile, interleaved in the order that the packing instructions undo. */
typedef struct {
    __m512i lanes[4];
} Quad;

/* The centred weights of one combination, followed by zeros up to a multiple of four. */
typedef union {
    int8_t bytes[DEPTH];
    int32_t quads[DEPTH / 4];
} Weights;

#define STEP WIDE static inline __attribute__((always_inline))

STEP void prepare_weights(Weights *to, const uint8_t *weights, int count, int q) {
    for (int at = 0; at < count; at += TILE)
        _mm512_storeu_si512(to->bytes + at, centred_bytes(_mm512_maskz_loadu_epi8(first_bytes(count - at), weights + at), q));
}

STEP Quad interleave_four(__m512i a, __m512i b, __m512i c, __m512i d) {
    const __m512i low_ab = _mm512_unpacklo_epi8(a, b), high_ab = _mm512_unpackhi_epi8(a, b);
    const __m512i low_cd = _mm512_unpacklo_epi8(c, d), high_cd = _mm512_unpackhi_epi8(c, d);
    return (Quad){{_mm512_unpacklo_epi16(low_ab, low_cd), _mm512_unpackhi_epi16(low_ab, low_cd),
                   _mm512_unpacklo_epi16(high_ab, high_cd), _mm512_unpackhi_epi16(high_ab, high_cd)}};
}

/* The last row stands in for those that are missing from a quad, whose weights are zero. */
STEP void interleave(const uint8_t *data, ptrdiff_t stride, ptrdiff_t ahead, int depth, __mmask64 columns, Quad *quads) {
    for (int row = 0; row < depth; row += 4) {
        __m512i rows[4];
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++) {
            const uint8_t *from = data + MIN(row + k, depth - 1) * stride;
            __builtin_prefetch((const void *)((uintptr_t)from + ahead));
            rows[k] = _mm512_maskz_loadu_epi8(columns, from);
        }
        *quads++ = interleave_four(rows[0], rows[1], rows[2], rows[3]);
    }
}

/* Returns the residues that lie within q / 2 of zero. Since q is odd, sum / q is at least 1 / (2q) > 2^-9 from a tie.
 * The float's quotient is off by less than 2^-10, so it rounds to the right whole number. */
STEP __m512i centred_residues(__m512i sum, __m512 inverse, __m512i minus_q) {
    /* Adding 1.5 * 2^23 rounds the quotient, and leaves it in the low 16 bits. */
    const __m512 quotient = _mm512_fmadd_ps(_mm512_cvtepi32_ps(sum), inverse, _mm512_set1_ps(12582912.0f));
    return _mm512_dpwssd_epi32(sum, _mm512_castps_si512(quotient), minus_q);
}

#define EACH_LANE(step) step(0) step(1) step(2) step(3)

/* Sets a tile of `out` to the combination modulo q, or adds the combination to it if `carry` is set. */
STEP void weigh(const Quad *quads, const Weights *weights, int count, int q, __m512 inverse, int carry, uint8_t *out,
                __mmask64 columns) {
    /* The sums start q / 2 too low, so that a centred residue plus q / 2 is the one in [0, q). */
    const __m512i start = _mm512_set1_epi32(-(q / 2)), minus_q = _mm512_set1_epi32(-q & 0xffff);
    __m512i sum0 = start, sum1 = start, sum2 = start, sum3 = start;
    if (carry) {
        const __m512i zero = _mm512_setzero_si512();
        const Quad old = interleave_four(_mm512_maskz_loadu_epi8(columns, out), zero, zero, zero);
#define CARRY(v) sum##v = _mm512_add_epi32(sum##v, old.lanes[v]);
        EACH_LANE(CARRY)
    }
    for (int k = 0; k < count; k++) {
        const __m512i weight = _mm512_set1_epi32(weights->quads[k]);
#define TERM(v) ADD_DOTS(sum##v, quads[k].lanes[v], weight);
        EACH_LANE(TERM)
    }
#define REDUCE(v) sum##v = centred_residues(sum##v, inverse, minus_q);
    EACH_LANE(REDUCE)
    const __m512i bytes = _mm512_packs_epi16(_mm512_packs_epi32(sum0, sum1), _mm512_packs_epi32(sum2, sum3));
    _mm512_mask_storeu_epi8(out, columns, _mm512_add_epi8(bytes, _mm512_set1_epi8((char)(q / 2))));
}

WIDE int combine_rows_vnni(Matrix weights, Matrix data, Matrix out, int q, int carry) {
    Weights *prepared = malloc((out.rows + 1) * sizeof *prepared);
    if (!prepared) return 0;
    const __m512 inverse = _mm512_set1_ps(1.0f / (float)q);
    const ptrdiff_t ahead = data.columns > AHEAD ? AHEAD : DEPTH * data.stride;
    Quad quads[DEPTH / 4];
    for (ptrdiff_t first = 0; first < data.rows; first += DEPTH) {
        const int depth = (int)MIN(DEPTH, data.rows - first);
        for (ptrdiff_t i = 0; i < out.rows; i++) prepare_weights(prepared + i, row_of(&weights, i) + first, depth, q);
        for (ptrdiff_t at = 0; at < data.columns; at += TILE) {
            const __mmask64 columns = first_bytes(data.columns - at);
            interleave(row_of(&data, first) + at, data.stride, ahead, depth, columns, quads);
            for (ptrdiff_t i = 0; i < out.rows; i++) {
                uint8_t *target = row_of(&out, i) + at;
                __builtin_prefetch((const void *)((uintptr_t)target + AHEAD), 1);
                weigh(quads, prepared + i, (depth + 3) / 4, q, inverse, carry || first > 0, target, columns);
            }
        }
    }
    free(prepared);
    return 1;
}

#endif
