#pragma once

#include "kernels/panel.h"

namespace cbm {

// out = diag(left) A diag(right) x + bias. The rows of x and out are contiguous, and so is out.
struct Product {
  Dtype type;
  Reduce reduce;
  int64_t width;
  const void* x;
  int64_t x_stride;
  const void *left, *right, *bias;  // each may be null
  const void* weights;              // for lists; may be null
  void* out;
};

// The instruction sets that this processor runs, from the baseline up.
const std::vector<Target>& supported_targets();

// Both return whether the result can be trusted. It cannot if the schedule subtracts and met an
// infinity or a NaN, which would have leaked into rows that do not contain it.
bool multiply(const Schedule& schedule, const Product& product, const Target& target, int threads);
bool multiply_with_mkl(const Schedule& schedule, const Product& product, int threads);

bool has_mkl();

}  // namespace cbm
