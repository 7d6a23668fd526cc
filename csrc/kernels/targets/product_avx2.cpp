#ifdef __x86_64__

// Before the pragma, so that inline functions shared with other files keep the baseline's code.
#include "kernels/panel.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#include "kernels/kernel.h"

// Two of 16 sums must live in memory, which costs less than a second pass over x would.
const cbm::Target cbm::kAvx2 = cbm::kTarget<32, 16>;

#ifdef __clang__
#pragma clang attribute pop
#endif

#endif
