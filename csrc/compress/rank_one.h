// Recognises weights of the form left[i] * right[j], as in a normalised adjacency.
#pragma once

#include <vector>

#include "core/lists.h"

namespace cbm {

struct Scales {
  std::vector<double> left, right;
  // The largest ratio between two scales on one side of a connected component, or infinity if
  // the weights are not of this form.
  double spread;
};

// `tolerance` bounds the relative error of each weight.
Scales find_scales(const Team& team, ListsView rows, Index columns, Span<double> weights,
                   double tolerance);

}  // namespace cbm
