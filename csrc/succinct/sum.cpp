// One scan of both trees, as in section 5.1 of the paper. No node of a sum comes out empty, so each
// signature is final when it is written, and a stack of bytes can take the place of recursion. On
// scattered entries the time goes to mispredicted branches, so there is one for each subtree.
#include "succinct/sum.h"

#include <cstring>

#include "succinct/blocks.h"

namespace cbm {
namespace {

// A subtree still to be written is a byte: its level, and below that which of the trees have it.
constexpr unsigned kInA = 1, kInB = 2, kInBoth = kInA | kInB, kHolderBits = 2;

// For two sets of quadrants, the holders of each child, with the first child last.
constexpr auto kHolders = [] {
  std::array<uint32_t, 256> table{};
  for (unsigned sets = 0; sets < table.size(); ++sets) {
    for (int k = 0; k < 4; ++k) {
      const unsigned holders = has_bit(sets, k) * kInA | has_bit(sets, kNibbleBits + k) * kInB;
      if (holders != 0) table[sets] = table[sets] << kByteBits | holders;
    }
  }
  return table;
}();

// A load from any byte has this many whole signatures. They are worked on side by side, as lanes.
constexpr int kLanes = 11;
constexpr Word in_each_lane(Word first, Word step = 0) {
  Word lanes = 0;
  for (int k = 0; k < kLanes; ++k) lanes |= (first + k * step) << k * kSignatureBits;
  return lanes;
}

Word signatures_at(const Word* words, int64_t node) {
  const uint64_t position = node * kSignatureBits;
  Word bits;
  std::memcpy(&bits, reinterpret_cast<const char*>(words) + position / kByteBits, sizeof(bits));
  return bits >> position % kByteBits;
}

// Reads signatures until no subtree is `open`, or until the lanes can tell no more. Returns how
// many bits that took.
int read_subtrees(Word signatures, int& open) {
  constexpr Word kOnes = in_each_lane(1), kTops = kOnes << kLastLevelBit;
  Word children = signatures & (~signatures >> kLastLevelBit & kOnes) * kQuadrants;
  children -= children >> 1 & in_each_lane(0b0101);
  children = (children & in_each_lane(0b11)) + (children >> 2 & in_each_lane(0b11));
  // Each lane gets 15 plus the subtrees that are open after its node, so its top bit is clear if
  // none is. It rises by at most 3 a lane, so it is 28 or more before it overflows.
  constexpr int kBias = 15;
  const int counted = std::min(open, kLanes);
  const Word after = (children + counted) * kOnes + in_each_lane(kBias - 1, -1);
  const Word stops = (~after | (after << 1 & after << 2)) & kTops;
  const int bits = __builtin_ctzll(stops | Word(1) << (kLanes * kSignatureBits - 1)) + 1;
  open += int(after >> (bits - kSignatureBits) & kSignatureMask) - kBias - counted;
  return bits;
}

// The nodes of level 2 that start x and y, with their children.
Word sum_of_quarters(Word x, Word y) {
  const unsigned set = (x | y) & kQuadrants;
  const auto &from_x = kChildShifts[x & kQuadrants], &from_y = kChildShifts[y & kQuadrants];
  x &= low_bits(kTopBit), y &= low_bits(kTopBit);
  Word sum = set;
  for (int k = 0; k < 4; ++k) {
    sum |= ((x >> from_x[k] | y >> from_y[k]) & kSignatureMask) << kChildShifts[set][k];
  }
  return sum;
}

// Appends to memory that is known to be large enough, without reading it back.
struct Cursor {
  char* byte;
  Word pending = 0;
  unsigned filled = 0;

  void append(Word value, int width) {
    pending |= value << filled;
    filled += width;
    std::memcpy(byte, &pending, sizeof(pending));
    byte += filled / kByteBits;
    pending >>= filled / kByteBits * kByteBits;
    filled %= kByteBits;
  }
};

}  // namespace

BitWriter sum_of_subtrees(const Team& team, const KacheTree& a, int64_t node_a, const KacheTree& b,
                          int64_t node_b, int level) {
  const auto size = [](const KacheTree& tree, int64_t node) {
    return node == kNone ? 0 : node == 0 ? tree.nodes : tree.skip(node, 1) - node;
  };
  std::vector<Word> sum(words_for_bits((size(a, node_a) + size(b, node_b)) * kSignatureBits));
  char* const first_byte = reinterpret_cast<char*>(sum.data());
  Cursor out = {first_byte};
  const Word* const words[] = {a.words, b.words};
  int64_t next[] = {node_a, node_b};

  uint8_t stack[4 * kWordBits];
  const unsigned holders = (node_a != kNone) * kInA | (node_b != kNone) * kInB;
  stack[0] = level << kHolderBits | holders;
  for (uint8_t* top = stack + (holders != 0); top != stack;) {
    const unsigned subtree = *--top, own_level = subtree >> kHolderBits;
    if ((subtree & kInBoth) != kInBoth) {
      const bool holder = subtree & kInB;
      int open = 1;
      do {
        const Word signatures = signatures_at(words[holder], next[holder]);
        const unsigned bits = read_subtrees(signatures, open);
        out.append(signatures & ((Word(1) << bits) - 1), bits);
        next[holder] += bits / kSignatureBits;
      } while (open > 0);
      continue;
    }
    const Word x = signatures_at(words[0], next[0]++), y = signatures_at(words[1], next[1]++);
    const unsigned in_x = x & kQuadrants, in_y = y & kQuadrants;
    if (own_level == 2) {
      out.append(sum_of_quarters(x, y), (1 + count_nibble(in_x | in_y)) * kSignatureBits);
      next[0] += count_nibble(in_x), next[1] += count_nibble(in_y);
      continue;
    }
    team.poll();
    out.append(in_x | in_y, kSignatureBits);
    const uint32_t children = kHolders[in_x | in_y << kNibbleBits] |
                              ((own_level - 1) << kHolderBits) * uint32_t(kLowBitOfEachByte);
    std::memcpy(top, &children, sizeof(children));
    top += count_nibble(in_x | in_y);
  }
  return {std::move(sum), (out.byte - first_byte) * kByteBits + out.filled};
}

}  // namespace cbm
