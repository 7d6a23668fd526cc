#pragma once

#include "core/plan.h"

namespace cbm {

struct MiningOptions {
  bool nested;   // whether a shared sum may contain others
  int min_gain;  // the entries that a shared sum must save
  int effort;    // bounds the steps for each entry; the best sums are found first
};

// A plan, without parents, whose rows are the chosen sets. It runs on one thread.
Plan mine(const Team& team, ListsView sets, Span<Index> chosen, Index columns,
          const MiningOptions& options);

}  // namespace cbm
