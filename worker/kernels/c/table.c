/* The micro-kernels, fastest first. A new instruction set is one file, and one line here. */
#include "kernel.h"

#define EACH_KERNEL(entry) \
    entry(avx512_vnni) \
    entry(avx512_bw) \
    entry(avx2)

#define DECLARE(name) extern const Kernel name##_kernel;
#define LIST(name) &name##_kernel,
EACH_KERNEL(DECLARE)
const Kernel *const KERNELS[] = {EACH_KERNEL(LIST) NULL};
