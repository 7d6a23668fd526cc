// Window references, from Francisco et al., "Graph Compression for Adjacency-Matrix
// Multiplication": each row refers to the best of the few rows before it.
#pragma once

#include "core/plan.h"

namespace cbm {

struct WindowOptions {
  Index window;  // how many earlier rows are tried
  Index slices;  // how many ranges of columns choose their references apart
  bool subtract;
};

// `rows` are sorted sets of columns.
Plan window_references(const Team& team, ListsView rows, Index columns,
                       const WindowOptions& options);

}  // namespace cbm
