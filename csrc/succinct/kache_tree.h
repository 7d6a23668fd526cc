// The kache-tree of Fariña et al., "Cache-Friendly Compressed Boolean Matrices": a k²-tree with
// k = 2 whose nodes lie in depth-first order, so that every subtree is one run of bits.
//
// A node is a 5-bit signature. Bit 2r + c says that quadrant (r, c) has an entry, and bit 4 that
// the quadrants are single cells. A node of level l covers 2^l × 2^l cells; the root's is `height`.
// An empty matrix has no nodes.
//
// Space: 5 bits a node, and 2% more for the index. Passing a subtree takes O(log nodes).
#pragma once

#include <array>

#include "succinct/bits.h"

namespace cbm {

constexpr int kSignatureBits = 5;
constexpr int kLastLevelBit = 4;
constexpr unsigned kQuadrants = 0b1111, kLastLevel = 1 << kLastLevelBit;
constexpr unsigned kSignatureMask = kQuadrants | kLastLevel;
// A place in Z order has one digit for each level: the quadrant.
constexpr int kZDigitBits = 2, kZDigitMask = 0b11;
// Every tree is at least this high, so that it is made of 8 × 8 blocks, a machine word each.
constexpr int kBlockLevel = 3;

// What a run of nodes does to the number of subtrees still to come: in all, and at its lowest.
// That number never exceeds three for each level, so a byte holds it.
struct Excess {
  int8_t total, lowest;
};

struct KacheTree {
  const Word* words;
  int64_t nodes;
  int height;
  // The range min-max tree: the excess of each leaf of nodes, then of pairs of leaves, and so on.
  const Excess* index;

  unsigned signature(int64_t node) const {
    return bits_at(words, node * kSignatureBits) & kSignatureMask;
  }

  // The node after `count` whole subtrees, the first of which starts at `node`.
  int64_t skip(int64_t node, int count) const;

  // Each quadrant's node, or kNone.
  std::array<int64_t, 4> children(int64_t node) const;
};

std::vector<Excess> build_index(const Word* words, int64_t nodes);
int64_t index_size(int64_t nodes);
int64_t count_entries(const Word* words, int64_t nodes);

// Throws unless the words are one tree of this height, with no entry outside the shape.
void check_tree(const Team& team, const KacheTree& tree, int64_t rows, int64_t columns);

struct Rectangle {
  int64_t top, bottom, left, right;  // the ends are excluded
};

// Pushes the row and the column of each entry in the rectangle, in Z order.
void find_entries(const Team& team, const KacheTree& tree, Rectangle range,
                  std::vector<Index>& found);

}  // namespace cbm
