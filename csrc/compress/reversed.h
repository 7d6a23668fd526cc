// A plan run backwards is a plan for the transpose, as in Karande, Chellapilla and Andersen,
// "Speeding Up Algorithms on Compressed Web Graphs": whatever a list reads now reads that list.
#pragma once

#include "core/plan.h"

namespace cbm {

// In linear time. Terms and links to parents become terms, and each parent becomes a shared sum of
// its own input and its children. Short sums that save fewer than `min_gain` entries are written
// out.
Plan reversed(const Team& team, const PlanView& plan, int min_gain);

}  // namespace cbm
