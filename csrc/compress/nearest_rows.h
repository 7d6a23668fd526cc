#pragma once

#include "compress/arborescence.h"
#include "compress/tree.h"

namespace cbm {

// The parents worth considering for each row, at the cost of their Hamming distance. The rows are
// distinct, and similar ones should lie close together.
IncomingEdges candidate_parents(const Team& team, ListsView rows, Index columns,
                                const TreeOptions& options);

}  // namespace cbm
