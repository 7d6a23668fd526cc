// The BVGraph format of Boldi and Vigna, "The WebGraph Framework I: Compression Techniques", with
// its default codes. It is a string of bits, highest first. Each node in turn has:
//
//   its out-degree (γ); and, unless that is 0,
//   a reference (unary): how far back the node is whose list it copies from, or 0;
//   with a reference, a count of blocks and their lengths (γ), which are copied and left by turns;
//   if links remain, a count of intervals, and each one's gap and length (γ);
//   the residual links, as gaps (ζ).
//
// A window of 0 leaves out the references, and a shortest interval of 0 the intervals.
#pragma once

#include "core/lists.h"

namespace cbm {

struct BvProperties {
  Index nodes;
  Offset arcs;
  Index window, shortest_interval;
  int zeta;
};

struct BvGraph {
  Lists links;
  // The node that each copies from, or kNone if it does not or would have to subtract too much.
  std::vector<Index> references;
};

// Throws std::invalid_argument with the node at which the bits go wrong.
BvGraph read_bvgraph(const Team& team, Span<uint8_t> bytes, const BvProperties& properties);

}  // namespace cbm
