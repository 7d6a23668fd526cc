#pragma once

#include <tuple>
#include <vector>

#include "core/lists.h"

namespace cbm {

// A possible parent of a node, and what taking it costs. Parent kNone is the virtual root.
struct Edge {
  Index cost;
  Index parent;

  bool operator<(const Edge& other) const {
    return std::tie(cost, parent) < std::tie(other.cost, other.parent);
  }
};

// The edges into each node, cheapest first. Each node has one from the virtual root.
struct IncomingEdges {
  std::vector<Offset> indptr;
  std::vector<Edge> edges;
};

// The parent of each node in a cheapest tree that hangs from the virtual root.
std::vector<Index> minimum_arborescence(const Team& team, const IncomingEdges& graph);

}  // namespace cbm
