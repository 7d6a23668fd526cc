// 16-byte vectors, which every 64-bit processor has: SSE2 or NEON.
#include "kernels/panel.h"

#include "kernels/kernel.h"

const cbm::Target cbm::kBaseline = cbm::kTarget<16, 8>;
