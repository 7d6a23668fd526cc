#ifdef __x86_64__

// Before the pragma, so that inline functions shared with other files keep the baseline's code.
#include "kernels/loops.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#include "kernels/all_loops.h"

const cbm::TargetLoops cbm::kAvx2Loops = cbm::kLoops<32>;

#ifdef __clang__
#pragma clang attribute pop
#endif

#endif
