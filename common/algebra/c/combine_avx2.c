/* A few linear combinations of long rows, at 32 products an instruction.
 *
 * vpmaddubsw multiplies a pair of signed bytes by a pair of unsigned weights, and saturates beyond 2^15. If two weights
 * add up to more than q, their negatives add up to less, and the product is subtracted instead. So it never exceeds
 * 128 * 255. Products are summed twice in 16 bits: exactly modulo 2^16, and roughly by their high bytes. The rough sum
 * gives a quotient by q, and the exact one the remainder that goes with it. */
#include "loops.h"

#ifndef PORTABLE

enum { TILE = 64, AHEAD = 4 * TILE, DEPTH = 128 };

/* Two rows of a tile, interleaved in the order in which vpackuswb undoes it. */
typedef struct {
    __m256i lanes[4];
} Pair;

/* Added terms come first, and subtracted ones last. */
typedef struct {
    int count, added;
    struct {
        uint32_t weights, pair;
    } terms[DEPTH / 2];
} Sum;

/* `weights` are residues; an odd last one is paired with zero. */
static inline void prepare_sum(Sum *sum, const uint8_t *weights, int count, int q) {
    int added = 0, last = sum->count = (count + 1) / 2;
    for (int k = 0; k < count; k += 2) { /* with masks, because a branch here could not be predicted */
        int a = weights[k], b = k + 1 < count ? weights[k + 1] : 0, negate = -(a + b > q), pair = a | b << 8;
        last += negate;
        int at = added + ((last - added) & negate);
        added += 1 + negate;
        sum->terms[at].weights = (uint32_t)(pair + ((q * 0x101 - 2 * pair) & negate)) * 0x10001;
        sum->terms[at].pair = k / 2;
    }
    sum->added = added;
}

typedef struct {
    __m256i q, excess, inverse;
} Modulus;

AVX2 static inline Modulus prepare_modulus(int q) {
    return (Modulus){_mm256_set1_epi16(q), _mm256_set1_epi16(((256 - q) * 32768 + q / 2) / q),
                     _mm256_set1_epi16((32768 + q / 2) / q)};
}

/* With at most 64 terms the first remainder is within 64 * 256 + 3q of zero, and the second within q. */
AVX2 static inline __m256i finish_sum(__m256i exact, __m256i rough, const Modulus *m) {
    __m256i quotient = _mm256_add_epi16(rough, _mm256_mulhrs_epi16(rough, m->excess));
    __m256i rest = _mm256_sub_epi16(exact, _mm256_mullo_epi16(quotient, m->q));
    rest = _mm256_sub_epi16(rest, _mm256_mullo_epi16(_mm256_mulhrs_epi16(rest, m->inverse), m->q));
    return _mm256_min_epu16(rest, _mm256_add_epi16(rest, m->q));
}

#define EACH_LANE(step, argument) step(0, argument) step(1, argument) step(2, argument) step(3, argument)

/* Sets `width` bytes of `out` to the sum modulo q, or adds it to them if `carry`. */
AVX2 static inline __attribute__((always_inline)) void weigh(const Pair *pairs, const Sum *sum, const Modulus *m,
                                                             int carry, uint8_t *out, int width) {
    uint8_t edge[TILE], *whole = width < TILE ? memcpy(memset(edge, 0, TILE), out, width) : out;
    const __m256i zero = _mm256_setzero_si256(), low = carry ? LOAD(whole) : zero, high = carry ? LOAD(whole + 32) : zero;
    __m256i exact0 = _mm256_unpacklo_epi8(low, zero), exact1 = _mm256_unpackhi_epi8(low, zero),
            exact2 = _mm256_unpacklo_epi8(high, zero), exact3 = _mm256_unpackhi_epi8(high, zero);
    __m256i rough0 = zero, rough1 = zero, rough2 = zero, rough3 = zero, product;
/* Written out because GCC copies every sum between registers on every turn. */
#define TERM(v, op) \
    __asm__("vpmaddubsw %[x], %[w], %[p]\n" op " %[p], %[e], %[e]\n vpsraw $8, %[p], %[p]\n" op " %[p], %[r], %[r]" \
            : [e] "+x"(exact##v), [r] "+x"(rough##v), [p] "=&x"(product) \
            : [x] "m"(pairs[sum->terms[k].pair].lanes[v]), [w] "x"(_mm256_set1_epi32((int)sum->terms[k].weights)));
    for (int k = 0; k < sum->added; k++) { EACH_LANE(TERM, "vpaddw") }
    for (int k = sum->added; k < sum->count; k++) { EACH_LANE(TERM, "vpsubw") }
    STORE(whole, _mm256_packus_epi16(finish_sum(exact0, rough0, m), finish_sum(exact1, rough1, m)));
    STORE(whole + 32, _mm256_packus_epi16(finish_sum(exact2, rough2, m), finish_sum(exact3, rough3, m)));
    if (width < TILE) memcpy(out, edge, width);
}

/* Residues above 127 become negative ones. */
AVX2 static inline __m256i load_signed(const uint8_t *from, __m256i q) {
    __m256i bytes = LOAD(from);
    return _mm256_sub_epi8(bytes, _mm256_and_si256(q, _mm256_cmpgt_epi8(_mm256_setzero_si256(), bytes)));
}

/* Interleaves a tile's rows in pairs, and meanwhile fetches the tile that lies `ahead` bytes further on. */
AVX2 static inline void interleave(const uint8_t *data, ptrdiff_t stride, ptrdiff_t ahead, int depth, int width, int q,
                                   Pair *pairs) {
    uint8_t padded[2][TILE];
    if (width < TILE) memset(padded, 0, sizeof padded);
    for (int row = 0; row < depth; row += 2, pairs++) {
        const uint8_t *even = data + row * stride, *odd = row + 1 < depth ? even + stride : even;
        __builtin_prefetch(even + ahead);
        __builtin_prefetch(odd + ahead);
        if (width < TILE) {
            even = memcpy(padded[0], even, width);
            odd = memcpy(padded[1], odd, width);
        }
        for (int half = 0; half < 2; half++) {
            __m256i a = load_signed(even + 32 * half, _mm256_set1_epi8((char)q));
            __m256i b = load_signed(odd + 32 * half, _mm256_set1_epi8((char)q));
            pairs->lanes[2 * half] = _mm256_unpacklo_epi8(a, b);
            pairs->lanes[2 * half + 1] = _mm256_unpackhi_epi8(a, b);
        }
    }
}

AVX2 int combine_rows_plain(Matrix weights, Matrix data, Matrix out, int q, int carry) {
    Sum *sums = malloc((out.rows + 1) * sizeof *sums);
    if (!sums) return 0;
    const Modulus modulus = prepare_modulus(q);
    const ptrdiff_t ahead = data.columns > AHEAD ? AHEAD : DEPTH * data.stride;
    Pair pairs[DEPTH / 2];
    for (ptrdiff_t first = 0; first < data.rows; first += DEPTH) {
        int depth = (int)MIN(DEPTH, data.rows - first);
        for (ptrdiff_t i = 0; i < out.rows; i++) prepare_sum(sums + i, weights.data + i * weights.stride + first, depth, q);
        for (ptrdiff_t at = 0; at < data.columns; at += TILE) {
            int width = (int)MIN(TILE, data.columns - at);
            interleave(data.data + first * data.stride + at, data.stride, ahead, depth, width, q, pairs);
            for (ptrdiff_t i = 0; i < out.rows; i++) {
                __builtin_prefetch(out.data + i * out.stride + at + AHEAD, 1);
                weigh(pairs, sums + i, &modulus, carry || first > 0, out.data + i * out.stride + at, width);
            }
        }
    }
    free(sums);
    return 1;
}

#endif
