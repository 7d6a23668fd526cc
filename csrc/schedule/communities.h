// An order of a plan's rows in which those that read the same operands lie together, so that a
// wide row of x is still in cache when it is next read.
#pragma once

#include <vector>

#include "core/plan.h"

namespace cbm {

// The rows that have no parent. They ascend, unless another order misses the cache clearly less.
std::vector<Index> roots_by_community(const Team& team, const PlanView& plan);

}  // namespace cbm
