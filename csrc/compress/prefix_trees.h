#pragma once

#include "compress/miner.h"

namespace cbm {

// As `mine`, by frequent itemsets. Its sums are always nested.
Plan mine_prefix_trees(const Team& team, ListsView sets, Span<Index> chosen, Index columns,
                       const MiningOptions& options);

}  // namespace cbm
