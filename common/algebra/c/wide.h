/* What the loops for AVX-512 with VNNI share. */
#pragma once

#include "x86.h"

#define WIDE __attribute__((target("avx2,fma,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")))

static inline int has_wide_vectors(void) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni");
}

/* Each lane of `sum` gains four products of an unsigned and a signed byte. The instruction is written out because GCC
 * surrounds its intrinsic with register copies. */
#define ADD_DOTS(sum, unsigned_bytes, signed_bytes) \
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(unsigned_bytes), "v"(signed_bytes))

/* Returns the mask of the first `count` bytes of a vector, or of all if it has fewer. */
static inline __mmask64 first_bytes(ptrdiff_t count) { return count < 64 ? ((__mmask64)1 << count) - 1 : ~(__mmask64)0; }

/* Residues above q / 2 become negative ones. */
WIDE static inline __m512i centred_bytes(__m512i residues, int q) {
    const __mmask64 large = _mm512_cmpgt_epu8_mask(residues, _mm512_set1_epi8((char)(q / 2)));
    return _mm512_mask_sub_epi8(residues, large, residues, _mm512_set1_epi8((char)q));
}
