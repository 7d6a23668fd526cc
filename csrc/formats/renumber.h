#pragma once

#include "core/lists.h"

namespace cbm {

// Overwrites each id, which must be below `size`, with its rank among the ids that occur in either
// list. Returns those, ascending.
std::vector<int64_t> renumber(const Team& team, Span<Index> sources, Span<Index> targets,
                              Index size);

}  // namespace cbm
