// Takes the place of product_avx512.cpp in a test build: the same 64-byte vectors, compiled for the
// baseline instruction set, so that a processor without AVX-512 can test them.
#define CBM_EMULATED_VECTORS
#pragma GCC diagnostic ignored "-Wpsabi"  // no vector is passed to another file

#include <atomic>

#include "kernels/panel.h"

#include "kernels/kernel.h"

namespace cbm {
namespace {

constexpr Target kWide = kTarget<64, 16>;
std::atomic<bool> ran{false};

PanelKernels watched_kernels(Dtype type, Reduce reduce, int lanes, int vectors) {
  if (lanes * summed_bytes(type) == 64) ran = true;
  return kWide.kernels(type, reduce, lanes, vectors);
}

}  // namespace

const Target kAvx512 = {kWide.vector_bytes, kWide.max_vectors, watched_kernels};

bool runs_avx512() { return true; }

// tests/sampling.py asks this, so that a run on other kernels cannot pass.
extern "C" __attribute__((visibility("default"))) int cbm_emulated_panels_ran() { return ran; }

}  // namespace cbm
