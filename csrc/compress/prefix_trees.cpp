// The miner of Buehrer and Chellapilla, as Karande, Chellapilla and Andersen describe it in
// "Speeding Up Algorithms on Compressed Web Graphs".
//
// Each phase clusters the rows by min-hashes. Within a cluster, every row lists its items from the
// most frequent down, and those lists form a prefix tree. A prefix that many rows share becomes a
// sum, which later phases take for an item. The tree is implicit in the lists' sorted order.
#include "compress/prefix_trees.h"

#include <array>

#include "core/hash.h"

namespace cbm {
namespace {

constexpr int kHashes = 4;
constexpr int64_t kClusterRows = 32;
// A phase that saves less than this part of the entries is the last.
constexpr int64_t kFruitless = 64;

class PrefixMiner {
 public:
  PrefixMiner(ListsView sets, Span<Index> chosen, Index columns, int min_gain)
      : columns_(columns), min_gain_(min_gain), count_(columns) {
    for (Index set : chosen) rows_.append(sets[set]), length_.push_back(sets[set].size());
  }

  // Returns the entries that it saved.
  int64_t run_phase(const Team& team, int phase) {
    std::vector<Keyed> keyed;
    for (Index i = 0; i < rows_.size(); ++i) {
      if (length_[i] >= 2) keyed.push_back({min_hashes(i, phase), i});
    }
    std::sort(keyed.begin(), keyed.end());
    saved_ = 0;
    cluster(team, keyed, 0);
    return saved_;
  }

  Offset entries() const { return rows_.total(); }

  Plan plan() {
    Plan result = {std::move(sums_), std::vector<Index>(rows_.size(), kNone)};
    for (Index i = 0; i < rows_.size(); ++i) result.terms.append({row(i), length_[i]});
    return result;
  }

 private:
  using Keyed = std::pair<std::array<uint32_t, kHashes>, Index>;
  // A row's items that others in its cluster have too, as ranks. They stand first in the row.
  struct Path {
    Index row;
    Span<Index> ranks;
  };

  Index* row(Index i) { return rows_.items.data() + rows_.indptr[i]; }

  std::array<uint32_t, kHashes> min_hashes(Index i, int phase) {
    std::array<uint32_t, kHashes> least;
    least.fill(UINT32_MAX);
    for (Index item : Span<Index>(row(i), length_[i])) {
      const uint64_t hash = mix(uint64_t(phase) << 32 | item);
      for (int k = 0; k < kHashes; ++k) {
        least[k] = std::min<uint32_t>(least[k], hash * (2 * k + 1) * 0x9E3779B97F4A7C15 >> 32);
      }
    }
    return least;
  }

  // The rows agree in `depth` hashes. More hashes split them until they are few.
  void cluster(const Team& team, Span<Keyed> rows, int depth) {
    if (rows.size() < 2) return;
    if (depth == kHashes || (depth > 0 && rows.size() <= kClusterRows)) {
      team.poll();
      return mine_cluster(rows);
    }
    for (int64_t first = 0, end = 0; first < rows.size(); first = end) {
      while (end < rows.size() && rows[end].first[depth] == rows[first].first[depth]) ++end;
      cluster(team, {&rows[first], end - first}, depth + 1);
    }
  }

  void mine_cluster(Span<Keyed> rows) {
    rank_items(rows);
    paths_.clear();
    for (const auto& [hashes, i] : rows) {
      Index* const first = row(i);
      Index* const end =
          std::partition(first, first + length_[i], [&](Index item) { return count_[item] < 0; });
      for (Index* item = first; item != end; ++item) *item = ~count_[*item];
      std::sort(first, end);
      paths_.push_back({i, {first, end - first}});
    }
    for (Index item : met_) count_[item] = 0;
    std::sort(paths_.begin(), paths_.end(), [](const Path& a, const Path& b) {
      const auto [x, y] =
          std::mismatch(a.ranks.begin(), a.ranks.end(), b.ranks.begin(), b.ranks.end());
      if (x == a.ranks.end() && y == b.ranks.end()) return a.row < b.row;
      return y != b.ranks.end() && (x == a.ranks.end() || *x < *y);
    });
    share_prefixes();
  }

  // Lists the items that recur, the most frequent first, and leaves ~rank as their count.
  void rank_items(Span<Keyed> rows) {
    met_.clear();
    ranked_.clear();
    for (const auto& [hashes, i] : rows) {
      for (Index item : Span<Index>(row(i), length_[i])) {
        if (++count_[item] <= 2) (count_[item] == 1 ? met_ : ranked_).push_back(item);
      }
    }
    std::sort(ranked_.begin(), ranked_.end(), [&](Index a, Index b) {
      return count_[a] != count_[b] ? count_[a] > count_[b] : a < b;
    });
    for (size_t rank = 0; rank < ranked_.size(); ++rank) count_[ranked_[rank]] = ~Index(rank);
  }

  // A node of the prefix tree is a run of paths. `sum` stands for their first `covered` ranks.
  void share_prefixes() {
    struct Branch {
      int64_t first, end, depth, covered;
      Index sum;
    };
    std::vector<Branch> branches = {{0, int64_t(paths_.size()), 0, 0, kNone}};
    while (!branches.empty()) {
      auto [first, end, depth, covered, sum] = branches.back();
      branches.pop_back();
      const Span<Index> a = paths_[first].ranks, b = paths_[end - 1].ranks;
      while (depth < a.size() && a[depth] == b[depth]) ++depth;
      const int64_t gain = (depth - covered - (sum == kNone)) * (end - first - 1) - 1;
      if (gain >= std::max(min_gain_, 1)) {
        for (int64_t k = covered; k < depth; ++k) sums_.items.push_back(ranked_[a[k]]);
        if (sum != kNone) sums_.items.push_back(sum);
        sum = as_count(int64_t(columns_) + sums_.size()), covered = depth, saved_ += gain;
        sums_.close();
        count_.push_back(0);
      }
      while (first < end && paths_[first].ranks.size() == depth)
        rewrite(paths_[first++], covered, sum);
      for (int64_t next = first; first < end; first = next) {
        while (next < end && paths_[next].ranks[depth] == paths_[first].ranks[depth]) ++next;
        branches.push_back({first, next, depth + 1, covered, sum});
      }
    }
  }

  void rewrite(const Path& path, int64_t covered, Index sum) {
    Index* const items = row(path.row);
    for (int64_t k = covered; k < path.ranks.size(); ++k) items[k] = ranked_[items[k]];
    if (sum == kNone) return;
    items[0] = sum;
    length_[path.row] = std::copy(items + covered, items + length_[path.row], items + 1) - items;
  }

  const Index columns_;
  const int min_gain_;
  Lists rows_, sums_;  // a row shrinks in place, to its length_
  std::vector<Index> length_, count_, met_, ranked_;
  std::vector<Path> paths_;
  int64_t saved_ = 0;
};

}  // namespace

Plan mine_prefix_trees(const Team& team, ListsView sets, Span<Index> chosen, Index columns,
                       const MiningOptions& options) {
  PrefixMiner miner(sets, chosen, columns, options.min_gain);
  for (int phase = 0; phase < options.phases; ++phase) {
    if (miner.run_phase(team, phase) * kFruitless <= miner.entries()) break;
  }
  return miner.plan();
}

}  // namespace cbm
