#ifdef __x86_64__

// Before the pragma, so that inline functions shared with other files keep the baseline's code.
#include "kernels/panel.h"

bool cbm::runs_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
         __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
}

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512vl,avx512bw,avx512dq,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512vl,avx512bw,avx512dq,fma")
#endif

#include "kernels/kernel.h"

const cbm::Target cbm::kAvx512 = cbm::kTarget<64, 16>;

#ifdef __clang__
#pragma clang attribute pop
#endif

#endif
