/* The micro-kernels, fastest first. A new instruction set is one file, and one line here. */
#include "kernel.h"

#if defined(__x86_64__)
#define EACH_KERNEL(entry) \
    entry(avx512_vnni) \
    entry(avx_vnni) \
    entry(avx512_bw) \
    entry(avx2)
#elif defined(__aarch64__)
#define EACH_KERNEL(entry) \
    entry(neon_dot)
#else
#define EACH_KERNEL(entry)
#endif

#define DECLARE(name) extern const Kernel name##_kernel;
#define LIST(name) &name##_kernel,
EACH_KERNEL(DECLARE)
const Kernel *const KERNELS[] = {EACH_KERNEL(LIST) NULL};
