#pragma once

#include "compress/tree.h"

namespace cbm {

// For each row, the longest other row that it contains, or kNone. The rows are distinct and not
// empty. Such parents form no cycle, so together they are the best tree that only adds.
std::vector<Index> largest_subsets(const Team& team, ListsView rows, Index columns,
                                   const TreeOptions& options);

}  // namespace cbm
