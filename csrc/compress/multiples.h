// Recognises weights of the form left[i] * count * right[j], as in a normalised multigraph.
#pragma once

#include <vector>

#include "core/lists.h"

namespace cbm {

// A guess at each entry's count, or nothing. rank_one.h can then test the weights over the counts.
std::vector<int64_t> guess_counts(const Team& team, ListsView rows, Index columns,
                                  Span<double> weights);

}  // namespace cbm
