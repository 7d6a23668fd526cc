// Takes the place of loops_avx512.cpp in a test build, as product_emulated.cpp describes.
#define CBM_EMULATED_VECTORS
#pragma GCC diagnostic ignored "-Wpsabi"  // no vector is passed to another file

#include "kernels/loops.h"

#include "kernels/all_loops.h"

const cbm::TargetLoops cbm::kAvx512Loops = cbm::kLoops<64>;
