// The compression tree of Alves et al., "Accelerating Graph Neural Networks Using a Novel
// Computation-Friendly Matrix Compression Format": each row is its parent plus and minus a few
// deltas, and the tree is a minimum arborescence over Hamming distances.
#pragma once

#include "core/plan.h"

namespace cbm {

struct TreeOptions {
  Index alpha;     // a parent must save more than this many entries
  bool subtract;   // if not, a parent must be a subset of its child
  int effort;      // how many other rows each entry may meet in the search for parents
  int neighbours;  // how many possible parents each row keeps; 0 links only identical rows

  bool allows(Index length, Index distance) const { return length - distance > alpha; }
};

// `rows` are sorted sets of columns.
Plan compression_tree(const Team& team, ListsView rows, Index columns, const TreeOptions& options);

// The plan that writes each row as its differences from the given parent.
Plan deltas_from_parents(const Team& team, ListsView rows, std::vector<Index> parent);

}  // namespace cbm
