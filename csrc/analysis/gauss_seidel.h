// PageRank by Gauss–Seidel passes over plain lists, for a graph that is ranked once.
//
// A node takes the new scores of those before it, and its self loop is solved for. Nodes without
// links pass nothing on, so they are left out until the end. For threads, the nodes are cut into
// blocks, each of which sees the others as they were before the pass. The cuts depend on the graph
// alone, and so do the bits.
#pragma once

#include "core/lists.h"

namespace cbm {

struct InwardLinks {
  ListsView sources;      // for each node, the nodes that link to it
  const double* weights;  // one for each link, or null for ones
  const double* degrees;  // the total weight of each node's own links
};

struct Surfer {
  const double* jump;  // adds up to 1; null for all nodes alike
  double damping;
};

// Replaces the guess x with scores that, once scaled to add up to 1, err by at most
// tol · damping / (1 - damping) in L1. Returns false, and leaves x, if so many passes are too few.
bool gauss_seidel(const Team& team, const InwardLinks& links, const Surfer& surfer, double tol,
                  int64_t passes, double* x);

}  // namespace cbm
