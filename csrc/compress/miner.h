#pragma once

#include "core/plan.h"

namespace cbm {

struct MiningOptions {
  bool nested;   // whether a shared sum may contain others
  int min_gain;  // the entries that a shared sum must save
  // A search may take `advance` steps for each entry, and `reward` more for each entry that it has
  // saved, up to `effort` for each entry. The best sums are found first.
  int effort, advance, reward;
  int phases;  // if not 0, prefix trees are mined so many times at most, in place of pairs
  int slices;  // ranges of columns that are mined apart
};

// A plan, without parents, whose rows are the chosen sets. It runs on one thread.
Plan mine(const Team& team, ListsView sets, Span<Index> chosen, Index columns,
          const MiningOptions& options);

}  // namespace cbm
