// Power steps of PageRank on one float64 vector.
#pragma once

#include "kernels/panel.h"

namespace cbm {

// A step is x ← diag(left) M diag(right) x + (1 - damping · linked) jump, where M is a square sweep
// and `linked` adds up x over the nodes that have links, which are those with a positive `right`.
struct PageRank {
  double* x;
  const double* left;  // may be null
  const double* right;
  const double* jump;  // null for all nodes alike
  double damping;
  bool extrapolates;
};

// Takes `steps` steps, or fewer once one changes x by at most `tol` in L1. Returns the last change.
double power_steps(const Schedule& schedule, const PageRank& problem, double tol, int64_t steps,
                   const Target& target, int threads);

}  // namespace cbm
