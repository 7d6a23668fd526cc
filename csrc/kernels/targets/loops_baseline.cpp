// 16-byte vectors, which every 64-bit processor has: SSE2 or NEON.
#include "kernels/loops.h"

#include "kernels/all_loops.h"

const cbm::TargetLoops cbm::kBaselineLoops = cbm::kLoops<16>;
