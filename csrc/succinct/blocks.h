// The bottom three levels of a kache-tree as machine words: bit 8r + c of a block is cell (r, c).
#pragma once

#include "succinct/kache_tree.h"

namespace cbm {

constexpr int kBlockSide = 1 << kBlockLevel;
constexpr Word kFirstRow = 0xFF, kFirstColumn = kLowBitOfEachByte;
// A quarter of a block is 4 × 4 cells.
constexpr int kQuarterCells = 16;
constexpr Word kQuarterMask = (1 << kQuarterCells) - 1;

// Exchanges two binary digits of each bit's position.
template <int High, int Low>
Word swap_digits(Word word) {
  constexpr Word kHas[] = {~kEvenBits,  ~kEvenPairs,    ~kEvenNibbles,
                           ~kEvenBytes, ~kEvenQuarters, ~kLowHalf};
  constexpr int kDistance = (1 << High) - (1 << Low);
  const Word moving = (word ^ word >> kDistance) & kHas[Low] & ~kHas[High];
  return word ^ moving ^ moving << kDistance;
}

inline Word transposed(Word block) {
  return swap_digits<5, 2>(swap_digits<4, 1>(swap_digits<3, 0>(block)));
}

inline Word boolean_product(Word a, Word b) {
  Word product = 0;
  // Column k of a, as the lowest bit of each row, times row k of b.
  for (int k = 0; k < kBlockSide; ++k)
    product |= (a >> k & kFirstColumn) * (b >> kBlockSide * k & kFirstRow);
  return product;
}

// For each set of quadrants under a node of level 2, how far each one's signature lies after the
// node's own. An absent one is at the top bit, which readers clear.
constexpr auto kChildShifts = [] {
  std::array<std::array<uint8_t, 4>, 16> shifts{};
  for (int set = 0; set < 16; ++set) {
    for (int k = 0, place = 0; k < 4; ++k)
      shifts[set][k] = has_bit(set, k) ? ++place * kSignatureBits : kTopBit;
  }
  return shifts;
}();

// The 16 cells under a node of level 2, in Z order, or none if it is not `present`. This and the
// next have no branch, since a branch on each quadrant would mostly be mispredicted.
inline unsigned read_quarter(const KacheTree& tree, int64_t& next, bool present) {
  const Word bits = bits_at(tree.words, next * kSignatureBits) & (-Word(present) >> 1);
  const auto& shifts = kChildShifts[bits & kQuadrants];
  next += present + count_nibble(bits & kQuadrants);
  unsigned cells = 0;
  for (int k = 0; k < 4; ++k) cells |= (bits >> shifts[k] & kQuadrants) << kNibbleBits * k;
  return cells;
}

inline bool write_quarter(BitWriter& out, unsigned cells) {
  Word signatures = 0;
  int width = (cells != 0) * kSignatureBits;
  for (int k = 0; k < 4; ++k) {
    const Word four = cells >> kNibbleBits * k & kQuadrants, any = four != 0;
    signatures |= any << k | (four | any << kLastLevelBit) << width;
    width += any * kSignatureBits;
  }
  out.append(signatures, width);
  return cells != 0;
}

// Writes a block's subtree, and says whether it had one.
bool write_block(BitWriter& out, Word block);

// Writes a node above the last level. child(quadrant) writes that subtree and says whether it had
// one; if none had, nothing is written.
template <class Child>
bool write_node(BitWriter& out, Child child) {
  const int64_t position = out.size();
  out.append(0, kSignatureBits);
  unsigned signature = 0;
  for (int quadrant = 0; quadrant < 4; ++quadrant)
    signature |= unsigned(child(quadrant)) << quadrant;
  signature == 0 ? out.drop(kSignatureBits) : out.fill(position, signature);
  return signature != 0;
}

// Writes the levels from `level` down to `bottom` above a run of parts, which ascend in their
// `code`: their place in Z order at that bottom level. write(part) is as `child` above.
template <class Part, class Write>
bool write_above(BitWriter& out, int level, int bottom, Part* first, Part* end, Write write) {
  if (first == end) return false;
  if (level == bottom) return write(*first);
  return write_node(out, [&](Word quadrant) {
    Part* const start = first;
    first = std::partition_point(first, end, [&](const Part& part) {
      return (part.code >> kZDigitBits * (level - bottom - 1) & kZDigitMask) == quadrant;
    });
    return write_above(out, level - 1, bottom, start, first, write);
  });
}

// The tree of the given cells, which may repeat.
BitWriter tree_of_cells(const Team& team, Span<Index> rows, Span<Index> columns, int height);

// A tree's blocks, and the nodes above them with pointers to their children. A product visits each
// node many times, and keeps this while it runs.
class BlockTree {
 public:
  // A `height` above the tree's own pads the matrix with zeros.
  BlockTree(const Team& team, const KacheTree& tree, int height);

  Index root() const { return root_; }
  const std::array<Index, 4>& children(Index node) const { return nodes_[node]; }
  Word block(Index node) const { return blocks_[node]; }

 private:
  Index read(const Team& team, const KacheTree& tree, int64_t& next, int level);

  std::vector<std::array<Index, 4>> nodes_;
  std::vector<Word> blocks_;
  Index root_ = kNone;
};

}  // namespace cbm
