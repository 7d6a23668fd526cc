#pragma once

#include "succinct/kache_tree.h"

namespace cbm {

// The Boolean sum of two subtrees of this level. Either node may be kNone.
BitWriter sum_of_subtrees(const Team& team, const KacheTree& a, int64_t node_a, const KacheTree& b,
                          int64_t node_b, int level);

}  // namespace cbm
