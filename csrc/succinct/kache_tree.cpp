#include "succinct/kache_tree.h"

namespace cbm {
namespace {

constexpr int64_t kLeafNodes = 384;
constexpr Word kThreeSignatures = (1 << 3 * kSignatureBits) - 1;

int64_t side_of(int level) { return int64_t(1) << level; }

Excess of_signature(unsigned signature) {
  const int8_t change = (signature & kLastLevel ? 0 : count_nibble(signature)) - 1;
  return {change, change};
}

Excess then(Excess a, Excess b) {
  return {int8_t(a.total + b.total), int8_t(std::min<int>(a.lowest, a.total + b.lowest))};
}

// The paper's table T: the excess of every three signatures.
const std::vector<Excess> kOfThree = [] {
  std::vector<Excess> table(kThreeSignatures + 1);
  for (unsigned bits = 0; bits < table.size(); ++bits) {
    table[bits] = then(then(of_signature(bits & kSignatureMask),
                            of_signature(bits >> kSignatureBits & kSignatureMask)),
                       of_signature(bits >> 2 * kSignatureBits));
  }
  return table;
}();

int64_t leaves_of(int64_t nodes) { return ceil_div(nodes, kLeafNodes); }

// Reads on towards `end`, and stops as soon as no subtree is `open`.
int64_t scan(const KacheTree& tree, int64_t node, int64_t end, int& open) {
  for (; node + 3 <= end; node += 3) {
    const Excess three = kOfThree[bits_at(tree.words, node * kSignatureBits) & kThreeSignatures];
    if (open + three.lowest <= 0) break;
    open += three.total;
  }
  for (; node < end && open > 0; ++node) open += of_signature(tree.signature(node)).total;
  return node;
}

// Leaves from `first` on are passed until one closes the last subtree. Returns that leaf.
int64_t find_leaf(const Excess* level, int64_t size, int64_t first, int& open) {
  if (first % 2 == 1 && first < size) {
    if (open + level[first].lowest <= 0) return first;
    open += level[first++].total;
  }
  if (size == 1) return 0;
  const int64_t left = 2 * find_leaf(level + size, (size + 1) / 2, first / 2, open);
  if (open + level[left].lowest <= 0) return left;
  open += level[left].total;
  return left + 1;
}

int64_t check_subtree(const Team& team, const KacheTree& tree, int64_t node, int level,
                      int64_t rows, int64_t columns) {
  const auto require = [](bool condition, const char* complaint) {
    if (!condition) throw std::invalid_argument(complaint);
  };
  require(node < tree.nodes, "the kache-tree ends inside a subtree");
  if (level == 8) team.poll();
  const unsigned signature = tree.signature(node++);
  require((signature & kQuadrants) != 0 && (signature >= kLastLevel) == (level == 1),
          "a signature of the kache-tree is malformed");
  const int64_t half = side_of(level - 1);
  for (int quadrant = 0; quadrant < 4; ++quadrant) {
    if (!has_bit(signature, quadrant)) continue;
    const int64_t below = rows - quadrant / 2 * half, beside = columns - quadrant % 2 * half;
    require(below > 0 && beside > 0, "the kache-tree has an entry outside its shape");
    if (level > 1) node = check_subtree(team, tree, node, level - 1, below, beside);
  }
  return node;
}

struct Search {
  const Team& team;
  const KacheTree& tree;
  const Rectangle range;
  std::vector<Index>& found;

  // Returns the node after the subtree, if the search happened to read that far, and else kNone.
  int64_t visit(int64_t node, int level, int64_t top, int64_t left) {
    if (level == 8) team.poll();
    const unsigned signature = tree.signature(node++);
    const int64_t half = side_of(level - 1);
    int unread = 0;
    for (int quadrant = 0; quadrant < 4; ++quadrant) {
      if (!has_bit(signature, quadrant)) continue;
      const int64_t row = top + quadrant / 2 * half, column = left + quadrant % 2 * half;
      const bool meets = row < range.bottom && row + half > range.top && column < range.right &&
                         column + half > range.left;
      if (level == 1) {
        if (meets) found.push_back(row), found.push_back(column);
      } else if (!meets) {
        ++unread;
      } else {
        node = tree.skip(node, unread);
        const int64_t end = visit(node, level - 1, row, column);
        unread = end == kNone;
        if (end != kNone) node = end;
      }
    }
    return unread == 0 ? node : kNone;
  }
};

}  // namespace

int64_t KacheTree::skip(int64_t node, int count) const {
  if (count == 0) return node;
  const int64_t next_leaf = node / kLeafNodes + 1;
  node = scan(*this, node, std::min(nodes, next_leaf * kLeafNodes), count);
  if (count == 0) return node;
  return scan(*this, kLeafNodes * find_leaf(index, leaves_of(nodes), next_leaf, count), nodes,
              count);
}

std::array<int64_t, 4> KacheTree::children(int64_t node) const {
  std::array<int64_t, 4> result = {kNone, kNone, kNone, kNone};
  int64_t child = kNone;
  for (int quadrant = 0; quadrant < 4 && node != kNone; ++quadrant) {
    if (has_bit(signature(node), quadrant))
      result[quadrant] = child = child == kNone ? node + 1 : skip(child, 1);
  }
  return result;
}

int64_t index_size(int64_t nodes) {
  int64_t total = leaves_of(nodes);
  for (int64_t size = total; size > 1; total += size) size = (size + 1) / 2;
  return total;
}

std::vector<Excess> build_index(const Word* words, int64_t nodes) {
  std::vector<Excess> index;
  for (int64_t node = 0; node < nodes;) {
    const int64_t end = std::min(nodes, node + kLeafNodes);
    int total = 0, lowest = INT8_MAX;
    const auto add = [&](Excess next) {
      lowest = std::min(lowest, total + next.lowest), total += next.total;
    };
    for (; node + 3 <= end; node += 3)
      add(kOfThree[bits_at(words, node * kSignatureBits) & kThreeSignatures]);
    for (; node < end; ++node)
      add(of_signature(bits_at(words, node * kSignatureBits) & kSignatureMask));
    index.push_back({int8_t(total), int8_t(lowest)});
  }
  for (size_t first = 0, end = index.size(); end - first > 1; first = end, end = index.size()) {
    for (size_t k = first; k < end; k += 2)
      index.push_back(k + 1 < end ? then(index[k], index[k + 1]) : Excess(index[k]));
  }
  return index;
}

int64_t count_entries(const Word* words, int64_t nodes) {
  constexpr Word kFirstBits = 0x0084210842108421;  // of twelve signatures
  int64_t entries = 0;
  for (int64_t node = 0; node < nodes; node += 12) {
    const Word twelve = bits_at(words, node * kSignatureBits);
    entries += count_bits(twelve & (twelve >> kLastLevelBit & kFirstBits) * kQuadrants);
  }
  return entries;
}

void check_tree(const Team& team, const KacheTree& tree, int64_t rows, int64_t columns) {
  const int64_t end =
      tree.nodes == 0 ? 0 : check_subtree(team, tree, 0, tree.height, rows, columns);
  if (end != tree.nodes || bits_at(tree.words, end * kSignatureBits) != 0) {
    throw std::invalid_argument("the kache-tree goes on after its last subtree");
  }
}

void find_entries(const Team& team, const KacheTree& tree, Rectangle range,
                  std::vector<Index>& found) {
  if (tree.nodes > 0 && range.top < range.bottom && range.left < range.right) {
    Search{team, tree, range, found}.visit(0, tree.height, 0, 0);
  }
}

}  // namespace cbm
