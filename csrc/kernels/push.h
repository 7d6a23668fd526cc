// The product of a sparse row vector with a plan, in time that follows the terms it touches.
#pragma once

#include "core/plan.h"

namespace cbm {

struct SparseVector {
  std::vector<int64_t> indices;  // ascending
  std::vector<double> values;
};

// Σ values[k] · (row indices[k] of the matrix). Checking the whole plan would take longer than
// this, so it checks what it reads.
SparseVector push(const PlanView& plan, Span<int64_t> indices, Span<double> values);

}  // namespace cbm
