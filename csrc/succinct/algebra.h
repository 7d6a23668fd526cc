// Boolean algebra on kache-trees. Each operation writes its result's signatures in order, once.
#pragma once

#include "succinct/kache_tree.h"

namespace cbm {

enum class SetOperation { kUnion, kIntersection, kDifference };

// The trees are equally high. A subtree that only one of them has is copied or passed whole.
BitWriter combine(const Team& team, const KacheTree& a, const KacheTree& b, SetOperation operation);

// The result is known to fit a tree of `height`.
BitWriter boolean_product(const Team& team, const KacheTree& a, const KacheTree& b, int height);

BitWriter transposed(const Team& team, const KacheTree& tree);

}  // namespace cbm
