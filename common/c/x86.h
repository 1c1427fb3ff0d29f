/* Vector code is compiled function by function, with target attributes, and chosen at run time. */
#pragma once

#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)

static inline int has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
