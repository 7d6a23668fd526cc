// Sums that many rows share: the bicliques of Hernández and Navarro, and, on several levels, the
// virtual nodes of Buehrer and Chellapilla.
#pragma once

#include "compress/miner.h"
#include "core/plan.h"

namespace cbm {

// The same matrix, with operands that often occur together replaced by their sum. These sums only
// add, though a row may subtract one. `plan` has none yet, and each row's operands ascend.
Plan share_sums(const Team& team, const PlanView& plan, const MiningOptions& options);

// Drops the shared sums that save fewer than `min_gain` entries, and writes out their terms, unless
// those are more than `longest`.
Plan inline_sums(const Team& team, const PlanView& plan, int min_gain, Index longest = kMaxIndex);

}  // namespace cbm
