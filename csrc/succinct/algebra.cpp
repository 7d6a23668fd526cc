// Work is shared out by cutting the result into submatrices, whose subtrees are written apart and
// then joined under the top levels.
//
// The product is the recursion over quadrants, turned round: each quadrant of the result carries
// the list of operand pairs that meet in it. So no partial product is ever written or summed.
#include "succinct/algebra.h"

#include <optional>

#include "succinct/blocks.h"
#include "succinct/sum.h"

namespace cbm {
namespace {

constexpr size_t kPartsWanted = 512;

template <class Work>
struct Part {
  Word code;
  Work work;
  BitWriter subtree = {};
};

// split(work, emit) calls emit(quadrant, work) in order; solve(work, level, out) writes a subtree.
// Levels above `height` hold only the first quadrant, and are left out.
template <class Work, class Split, class Solve>
BitWriter in_parts(const Team& team, Work whole, int level, int height, Split split, Solve solve) {
  const size_t wanted = team.size() == 1 ? 1 : kPartsWanted;
  std::vector<Part<Work>> parts = {{0, std::move(whole)}};
  for (; level > height || (level > 2 * kBlockLevel && parts.size() < wanted); --level) {
    std::vector<Part<Work>> smaller;
    for (const auto& part : parts) {
      split(part.work, [&](int quadrant, Work work) {
        smaller.push_back({part.code << kZDigitBits | quadrant, std::move(work)});
      });
    }
    parts = std::move(smaller);
  }
  team.for_each(parts.size(), 1, [&](int64_t k, int) {
    BitWriter subtree;  // on this thread's stack, away from the other threads' cache lines
    solve(parts[k].work, level, subtree);
    if (parts.size() > 1) subtree.shrink_to_fit();
    parts[k].subtree = std::move(subtree);
  });

  if (level == height && parts.size() == 1) return std::move(parts[0].subtree);

  int64_t bits = parts.size() * height * kSignatureBits;
  for (const auto& part : parts) bits += part.subtree.size();
  BitWriter out;
  out.reserve(bits);
  write_above(out, height, level, parts.data(), parts.data() + parts.size(), [&](Part<Work>& part) {
    const BitWriter subtree = std::move(part.subtree);
    out.copy(subtree.data(), 0, subtree.size());
    return subtree.size() > 0;
  });
  return out;
}

// For an intersection or a difference, whose nodes may come out empty.
struct Merger {
  const Team& team;
  const KacheTree &a, &b;
  const SetOperation operation;
  BitWriter& out;
  int64_t next_a, next_b;

  bool merge(int level, bool in_a, bool in_b) {
    if (!in_b) return in_a && pass(a, next_a, level, operation == SetOperation::kDifference);
    if (!in_a) return pass(b, next_b, level, false);
    const unsigned x = a.signature(next_a++), y = b.signature(next_b++);
    if (level == kBlockLevel) return merge_block(x, y);
    team.poll();
    return write_node(out, [&](int k) { return merge(level - 1, has_bit(x, k), has_bit(y, k)); });
  }

  bool merge_block(unsigned x, unsigned y) {
    const int64_t position = out.size();
    out.append(0, kSignatureBits);
    unsigned signature = 0;
    for (unsigned rest = x | y; rest != 0; rest &= rest - 1) {
      const int k = __builtin_ctz(rest);
      const unsigned p = read_quarter(a, next_a, has_bit(x, k)),
                     q = read_quarter(b, next_b, has_bit(y, k));
      const unsigned cells = operation == SetOperation::kIntersection ? p & q : p & ~q;
      signature |= write_quarter(out, cells) << k;
    }
    signature == 0 ? out.drop(kSignatureBits) : out.fill(position, signature);
    return signature != 0;
  }

  bool pass(const KacheTree& tree, int64_t& next, int level, bool keep) {
    const int64_t first = next;
    if (level > kBlockLevel) {
      next = tree.skip(first, 1);
    } else {
      for (int left = count_nibble(tree.signature(next++)); left > 0; --left)
        next += 1 + count_nibble(tree.signature(next));
    }
    if (keep) out.copy(tree.words, first * kSignatureBits, next * kSignatureBits);
    return keep;
  }
};

struct Pair {
  Index a, b;
};
using Pairs = std::vector<Pair>;

struct Multiplier {
  const Team& team;
  const BlockTree &a, &b;

  // Calls visit(quadrant, a's child, b's child) for each of the eight products that is not empty.
  template <class Visit>
  void for_products(const Pairs& pairs, Visit visit) const {
    for (const Pair& pair : pairs) {
      const auto &left = a.children(pair.a), &right = b.children(pair.b);
      for (int k = 0; k < 4; ++k) {
        if (left[k] == kNone) continue;
        for (int j = 0; j < 2; ++j) {
          if (right[k % 2 * 2 + j] != kNone) visit(k / 2 * 2 + j, left[k], right[k % 2 * 2 + j]);
        }
      }
    }
  }

  void split(const Pairs& pairs, std::array<Pairs, 4>& quadrants) const {
    team.poll();
    for (Pairs& list : quadrants) list.clear();
    for_products(pairs,
                 [&](int quadrant, Index x, Index y) { quadrants[quadrant].push_back({x, y}); });
  }

  // `scratch` has lists for each level.
  bool write(const Pairs& pairs, int level, std::array<Pairs, 4>* scratch, BitWriter& out) const {
    if (pairs.empty()) return false;
    if (level > kBlockLevel + 1) {
      split(pairs, scratch[level]);
      return write_node(out, [&](int quadrant) {
        return write(scratch[level][quadrant], level - 1, scratch, out);
      });
    }
    Word blocks[4] = {};
    if (level == kBlockLevel) {
      for (const Pair& pair : pairs) blocks[0] |= boolean_product(a.block(pair.a), b.block(pair.b));
      return write_block(out, blocks[0]);
    }
    for_products(pairs, [&](int quadrant, Index x, Index y) {
      blocks[quadrant] |= boolean_product(a.block(x), b.block(y));
    });
    return write_node(out, [&](int quadrant) { return write_block(out, blocks[quadrant]); });
  }
};

bool write_transposed(const Team& team, const BlockTree& tree, Index node, int level,
                      BitWriter& out) {
  if (node == kNone) return false;
  if (level == kBlockLevel) return write_block(out, transposed(tree.block(node)));
  team.poll();
  return write_node(out, [&](int quadrant) {
    return write_transposed(team, tree, tree.children(node)[quadrant / 2 + quadrant % 2 * 2],
                            level - 1, out);
  });
}

}  // namespace

BitWriter combine(const Team& team, const KacheTree& a, const KacheTree& b,
                  SetOperation operation) {
  using Nodes = std::pair<int64_t, int64_t>;
  const auto split = [&](Nodes nodes, auto emit) {
    const auto left = a.children(nodes.first), right = b.children(nodes.second);
    for (int k = 0; k < 4; ++k) {
      if (left[k] != kNone || right[k] != kNone) emit(k, Nodes{left[k], right[k]});
    }
  };
  const auto solve = [&](Nodes nodes, int level, BitWriter& out) {
    const auto [in_a, in_b] = nodes;
    if (operation == SetOperation::kUnion) {
      out = sum_of_subtrees(team, a, in_a, b, in_b, level);
    } else {
      Merger{team, a, b, operation, out, in_a, in_b}.merge(level, in_a != kNone, in_b != kNone);
    }
  };
  const Nodes roots = {a.nodes > 0 ? 0 : kNone, b.nodes > 0 ? 0 : kNone};
  return in_parts(team, roots, a.height, a.height, split, solve);
}

BitWriter boolean_product(const Team& team, const KacheTree& a, const KacheTree& b, int height) {
  if (a.nodes == 0 || b.nodes == 0) return {};
  const int level = std::max({a.height, b.height, height});
  const BlockTree left(team, a, level);
  const std::optional<BlockTree> other =
      a.words == b.words ? std::nullopt : std::make_optional<BlockTree>(team, b, level);
  const Multiplier multiplier = {team, left, other ? *other : left};
  const auto split = [&](const Pairs& pairs, auto emit) {
    std::array<Pairs, 4> quadrants;
    multiplier.split(pairs, quadrants);
    for (int k = 0; k < 4; ++k) {
      if (!quadrants[k].empty()) emit(k, std::move(quadrants[k]));
    }
  };
  const auto solve = [&](const Pairs& pairs, int from, BitWriter& out) {
    std::vector<std::array<Pairs, 4>> scratch(from + 1);
    multiplier.write(pairs, from, scratch.data(), out);
  };
  return in_parts(team, Pairs{{left.root(), multiplier.b.root()}}, level, height, split, solve);
}

BitWriter transposed(const Team& team, const KacheTree& tree) {
  const BlockTree blocks(team, tree, tree.height);
  BitWriter out;
  write_transposed(team, blocks, blocks.root(), tree.height, out);
  return out;
}

}  // namespace cbm
