// A clique is a biclique only if its nodes have self loops. So, as in Francisco et al., "Graph
// Compression for Adjacency-Matrix Multiplication", bicliques are mined as if all nodes had one,
// and the loops that were not there are taken out afterwards.
#pragma once

#include "core/plan.h"

namespace cbm {

// Takes input i out of row i, for each i in `spurious`. The plan is square, only adds, and has one
// level of sorted shared sums. The result still only adds.
Plan without_loops(const Team& team, const PlanView& plan, Span<Index> spurious);

}  // namespace cbm
