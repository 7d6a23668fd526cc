#include "succinct/level_order.h"

#include <array>

namespace cbm {
namespace {

constexpr int kNodesPerWord = kWordBits / kNibbleBits;
constexpr int kRankBits = 32, kWordsPerRank = 4, kNodesPerRank = kWordsPerRank * kNodesPerWord;

// A signature as a 2 × 2 matrix. A column times a row, as integers, is their outer product.
constexpr unsigned kAllCells = 0b1111, kLeftColumn = 0b0101, kTopRow = 0b0011;
unsigned left_column(unsigned signature) { return signature & kLeftColumn; }
unsigned right_column(unsigned signature) { return left_column(signature >> 1); }
unsigned top_row(unsigned signature) { return signature & kTopRow; }
unsigned bottom_row(unsigned signature) { return signature >> 2; }

struct View {
  explicit View(const Word* tree)
      : nodes(tree[0]),
        words(tree + 1),
        ranks(reinterpret_cast<const uint32_t*>(words + words_for_bits(kNibbleBits * nodes))) {}

  unsigned signature(int64_t node) const {
    return words[node / kNodesPerWord] >> node % kNodesPerWord * kNibbleBits & kAllCells;
  }

  Index first_child(int64_t node) const {
    Index rank = ranks[node / kNodesPerRank];
    for (int64_t word = node / kNodesPerRank * kWordsPerRank; word < node / kNodesPerWord; ++word)
      rank += count_bits(words[word]);
    return 1 + rank +
           count_bits(words[node / kNodesPerWord] & low_bits(node % kNodesPerWord * kNibbleBits));
  }

  int64_t nodes;
  const Word* words;
  const uint32_t* ranks;
};

LevelOrder finish(BitWriter signatures) {
  LevelOrder tree = {Word(as_count(signatures.size() / kNibbleBits))};
  const std::vector<Word> words = signatures.finish();
  tree.insert(tree.end(), words.begin(), words.end());
  Word rank = 0;
  for (size_t k = 0; k < words.size(); rank += count_bits(words[k++])) {
    if (k % (2 * kWordsPerRank) == 0) tree.push_back(rank);
    if (k % (2 * kWordsPerRank) == kWordsPerRank) tree.back() |= rank << kRankBits;
  }
  return tree;
}

// A depth-first walk meets the nodes of each level in order, so it can write the levels apart.
struct Levels {
  explicit Levels(int height) : levels(height + 1) {}

  bool add(int level, unsigned signature) {
    if (signature != 0) levels[level].append(signature, kNibbleBits);
    return signature != 0;
  }

  LevelOrder joined() const {
    BitWriter all;
    for (auto level = levels.rbegin(); level != levels.rend(); ++level)
      all.copy(level->data(), 0, level->size());
    return finish(std::move(all));
  }

  std::vector<BitWriter> levels;
};

using Pair = std::array<Index, 2>;
using Pairs = std::vector<Pair>;

bool build(Pairs::iterator first, Pairs::iterator end, int level, Levels& out) {
  if (first == end || level == 0) return first != end;
  unsigned signature = 0;
  for (int quadrant = 0; quadrant < 4; ++quadrant) {
    const auto next = std::partition(first, end, [&](Pair cell) {
      return has_bit(cell[0], level - 1) * 2 + has_bit(cell[1], level - 1) == quadrant;
    });
    signature |= build(first, next, level - 1, out) << quadrant;
    first = next;
  }
  return out.add(level, signature);
}

void list_cells(const View& tree, Index node, int level, Index row, Index column,
                std::vector<Index>& cells) {
  if (level == 0) return cells.push_back(row), cells.push_back(column);
  Index child = tree.first_child(node);
  for (int quadrant = 0; quadrant < 4; ++quadrant) {
    if (has_bit(tree.signature(node), quadrant))
      list_cells(tree, child++, level - 1, 2 * row + quadrant / 2, 2 * column + quadrant % 2,
                 cells);
  }
}

// The same recursion over lists of pairs as the kache-tree's, but down to single nodes.
bool multiply(const View& a, const View& b, const Pairs& pairs, int level,
              std::array<Pairs, 4>* scratch, Levels& out) {
  if (pairs.empty()) return false;
  unsigned signature = 0;
  for (Pairs& list : scratch[level]) list.clear();
  for (const auto& [i, j] : pairs) {
    const unsigned x = a.signature(i), y = b.signature(j),
                   cells = left_column(x) * top_row(y) | right_column(x) * bottom_row(y);
    if (level == 1) signature |= cells;
    if (level == 1 || cells == 0) continue;
    const Index first_x = a.first_child(i), first_y = b.first_child(j);
    for (int k = 0; k < 8; ++k) {
      const int left = k / 2, right = k % 4;
      if (x >> left & y >> right & 1) {
        scratch[level][k / 4 * 2 + k % 2].push_back({first_x + count_nibble(x & low_bits(left)),
                                                     first_y + count_nibble(y & low_bits(right))});
      }
    }
  }
  for (int quadrant = 0; quadrant < 4 && level > 1; ++quadrant) {
    signature |= multiply(a, b, scratch[level][quadrant], level - 1, scratch, out) << quadrant;
  }
  return out.add(level, signature);
}

}  // namespace

LevelOrder level_order_of_cells(Span<Index> rows, Span<Index> columns, int height) {
  Pairs cells;
  for (int64_t k = 0; k < rows.size(); ++k) cells.push_back({rows[k], columns[k]});
  Levels out(height);
  build(cells.begin(), cells.end(), height, out);
  return out.joined();
}

std::vector<Index> level_order_cells(const Word* tree, int height) {
  std::vector<Index> cells;
  if (tree[0] > 0) list_cells(View(tree), 0, height, 0, 0, cells);
  return cells;
}

// One pass over both trees, with a queue that says for each node which of them have it.
LevelOrder level_order_sum(const Word* first, const Word* second, int height) {
  const View a(first), b(second);
  BitWriter out;
  out.reserve(kNibbleBits * (a.nodes + b.nodes));
  std::vector<uint8_t> queue(a.nodes + b.nodes + 5);
  queue[0] = (a.nodes > 0) | (b.nodes > 0) << 1;
  int64_t head = 0, tail = queue[0] != 0, next_a = 0, next_b = 0;
  for (int level = height; level > 0; --level) {
    for (const int64_t end = tail; head < end; ++head) {
      const unsigned in_a = queue[head] & 1, in_b = queue[head] >> 1;
      const unsigned x = a.signature(next_a) * in_a, y = b.signature(next_b) * in_b;
      next_a += in_a, next_b += in_b;
      out.append(x | y, kNibbleBits);
      for (int quadrant = 0; quadrant < 4 && level > 1; ++quadrant) {
        const unsigned holders = has_bit(x, quadrant) | has_bit(y, quadrant) << 1;
        queue[tail] = holders;
        tail += holders != 0;
      }
    }
  }
  return finish(std::move(out));
}

LevelOrder level_order_product(const Word* a, const Word* b, int height) {
  Levels out(height);
  std::vector<std::array<Pairs, 4>> scratch(height + 1);
  if (a[0] > 0 && b[0] > 0) multiply(View(a), View(b), {{0, 0}}, height, scratch.data(), out);
  return out.joined();
}

}  // namespace cbm
