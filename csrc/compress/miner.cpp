// Greedy mining of shared sums, in the manner of Larsson and Moffat's Re-Pair: the pair of items
// that most rows hold becomes a new item, and so on.
//
// Counting all pairs would be quadratic. So items wait in a queue under a bound on their best
// pair's count, and only the top one looks for its partner, in a sample of its rows. The pair then
// grows into a biclique by taking in the other items that those rows share.
#include "compress/miner.h"

#include <queue>
#include <utility>

namespace cbm {
namespace {

constexpr size_t kSampledRows = 24;
// Changing an item costs as much as it has rows, so it must share more than this part of them.
constexpr size_t kRarestShare = 512;
constexpr size_t kCountsAtOnce = 32;

class Miner {
 public:
  Miner(ListsView sets, Span<Index> chosen, Index columns, const MiningOptions& options)
      : options_(options), columns_(columns), marked_(chosen.size()) {
    // Items are numbered afresh, in the columns' order, so that tables are as small as the group.
    std::vector<Index> item_of(columns);
    for (Index set : chosen) {
      for (Index column : sets[set]) ++item_of[column];
    }
    for (Index column = 0; column < columns; ++column) {
      if (item_of[column] == 0) continue;
      rows_of_.emplace_back().reserve(item_of[column]);
      item_of[column] = column_of_.size();
      column_of_.push_back(column);
    }
    for (Index row = 0; row < chosen.size(); ++row) {
      for (Index column : sets[chosen[row]]) {
        rows_.items.push_back(item_of[column]);
        rows_of_[item_of[column]].push_back(row);
      }
      rows_.close();
      length_.push_back(sets[chosen[row]].size());
    }
    count_.resize(round_up(rows_of_.size(), kCountsAtOnce));
    budget_ = std::min(options.advance, options.effort) * rows_.total();
    unearned_ = options.effort * rows_.total() - budget_;
  }

  Plan run(const Team& team) {
    for (Index item = 0; item < Index(rows_of_.size()); ++item) wait(item, kMaxIndex);
    while (!queue_.empty() && budget_ > 0) {
      team.poll();
      const auto [bound, item] = queue_.top();
      queue_.pop();
      const Index next_bound = queue_.empty() ? 0 : queue_.top().first;
      if (is_clearly_below(rows_of_[item].size(), next_bound)) {
        wait(item, bound);
        continue;
      }
      const Index pair_count = grow_from(item);
      // A nested sum that gains little by itself may be a step to one that gains more.
      const int enough = options_.nested ? options_.min_gain / 2 : options_.min_gain;
      if (gain(members_.size(), sharers_.size()) < enough) continue;
      if (!is_clearly_below(pair_count, std::min(bound, next_bound))) make_sum();
      wait(item, pair_count);
    }
    return plan();
  }

 private:
  static bool is_clearly_below(int64_t count, int64_t other) { return 4 * count < 3 * other; }
  static int64_t gain(int64_t items, int64_t rows) { return (items - 1) * (rows - 1) - 1; }
  Span<Index> row(Index i) const { return {&rows_.items[rows_.indptr[i]], length_[i]}; }

  void wait(Index item, Index bound) {
    bound = std::min<Index>(bound, rows_of_[item].size());
    if (bound >= 2) queue_.push({bound, item});
  }

  // The items that most often go with this one in a sample of its rows, as (count, ~item).
  void find_partners(Index item) {
    const std::vector<Index>& rows = rows_of_[item];
    const size_t sampled = std::min(rows.size(), kSampledRows);
    const auto sample = [&](size_t k) { return row(rows[k * rows.size() / sampled]); };
    int64_t met = 0;
    for (size_t k = 0; k < sampled; ++k) tally(sample(k)), met += sample(k).size();
    budget_ -= met + 16 * sampled;
    count_[item] = 0;

    partners_.clear();
    // In a large sample, an item met only twice is no candidate.
    int least = sampled == kSampledRows ? 3 : 2;
    const auto consider = [&](Index other) {
      const int count = std::exchange(count_[other], 0);
      if (count < least || (!options_.nested && is_sum(other))) return;
      if (rows_of_[other].size() * sampled > kRarestShare * count * rows.size()) return;
      if (options_.nested) least = std::max(least, count - 1);
      partners_.push_back({count, ~other});
    };
    if (int64_t(count_.size()) > 16 * met) {
      for (size_t k = 0; k < sampled; ++k) {
        for (Index other : sample(k)) consider(other);
      }
    } else {
      for (size_t first = 0; first < count_.size(); first += kCountsAtOnce) {
        uint8_t most = 0;
        for (size_t k = 0; k < kCountsAtOnce; ++k) most = std::max(most, count_[first + k]);
        for (size_t k = 0; most >= least && k < kCountsAtOnce; ++k) consider(first + k);
      }
      std::fill(count_.begin(), count_.end(), 0);
    }
    std::make_heap(partners_.begin(), partners_.end());
  }

  // A row's items differ, so several counts can be read before any is written.
  void tally(Span<Index> items) {
    uint8_t* const counts = count_.data();
    int64_t k = 0;
    for (; k + 4 <= items.size(); k += 4) {
      const Index a = items[k], b = items[k + 1], c = items[k + 2], d = items[k + 3];
      const uint8_t of_a = counts[a], of_b = counts[b], of_c = counts[c], of_d = counts[d];
      counts[a] = of_a + 1, counts[b] = of_b + 1, counts[c] = of_c + 1, counts[d] = of_d + 1;
    }
    for (; k < items.size(); ++k) ++counts[items[k]];
  }

  // Leaves a biclique in members_ and sharers_, and returns the count of the pair it began with.
  Index grow_from(Index item) {
    members_.assign(1, item);
    sharers_ = rows_of_[item];
    if (sharers_.size() < 2) return 0;
    find_partners(item);
    Index pair_count = 0;
    mark(sharers_, true);
    for (int misses = 0; !partners_.empty() && misses < (options_.nested ? 2 : 8);) {
      std::pop_heap(partners_.begin(), partners_.end());
      const Index partner = ~partners_.back().second;
      partners_.pop_back();
      size_t shared = 0;
      for (Index other : rows_of_[partner]) shared += marked_[other];
      budget_ -= rows_of_[partner].size() / 2;
      // A nested sum can grow later, without leaving any row behind. A biclique cannot.
      const bool better = options_.nested ? 16 * shared >= 15 * sharers_.size()
                                          : gain(members_.size() + 1, shared) >
                                                gain(members_.size(), sharers_.size());
      if (members_.size() > 1 && !better) {
        ++misses;
        continue;
      }
      if (members_.size() == 1) pair_count = shared;
      members_.push_back(partner);
      if (shared < sharers_.size()) keep_sharers_of(partner);
    }
    mark(sharers_, false);
    return pair_count;
  }

  void keep_sharers_of(Index item) {
    kept_.clear();
    for (Index other : rows_of_[item]) {
      if (marked_[other]) kept_.push_back(other);
    }
    mark(sharers_, false);
    sharers_.swap(kept_);
    mark(sharers_, true);
  }

  void mark(const std::vector<Index>& rows, bool value) {
    for (Index i : rows) marked_[i] = value;
    budget_ -= rows.size() / 4;
  }

  void make_sum() {
    const Index sum = as_count(rows_of_.size());
    as_count(int64_t(columns_) + sums_.size());
    std::sort(members_.begin(), members_.end());
    sums_.append(members_);
    const int64_t saved = gain(members_.size(), sharers_.size()) - options_.min_gain / 2;
    const int64_t earned = std::clamp<int64_t>(options_.reward * saved, 0, unearned_);
    budget_ += earned, unearned_ -= earned;
    for (Index i : sharers_) replace_members(i, sum);
    mark(sharers_, true);
    for (Index member : members_) {
      std::vector<Index>& rows = rows_of_[member];
      Index* kept = rows.data();
      for (Index i : rows) {
        *kept = i;
        kept += !marked_[i];
      }
      rows.resize(kept - rows.data());
    }
    mark(sharers_, false);
    rows_of_.push_back(sharers_);
    count_.resize(round_up(rows_of_.size(), kCountsAtOnce));
    if (options_.nested) wait(sum, kMaxIndex);
  }

  // The new sum is the largest item, so the row stays sorted.
  void replace_members(Index i, Index sum) {
    Index* const first = &rows_.items[rows_.indptr[i]];
    Index* const end = first + length_[i];
    Index *read = first, *write = first;
    for (Index member : members_) {
      Index* const place = find_sorted(read, end, member);
      write = write == read ? place : std::copy(read, place, write);
      read = place + 1;
    }
    write = std::copy(read, end, write);
    *write = sum;
    length_[i] = write + 1 - first;
  }

  // A binary search without branches, for an item that is there.
  static Index* find_sorted(Index* first, Index* end, Index item) {
    if (*first == item) return first;
    for (size_t size = end - first; size > 1; size -= size / 2) {
      first += first[size / 2] <= item ? size / 2 : 0;
    }
    return first;
  }

  bool is_sum(Index item) const { return item >= Index(column_of_.size()); }

  Plan plan() {
    Plan result = {std::move(sums_), std::vector<Index>(rows_.size(), kNone)};
    for (Index i = 0; i < rows_.size(); ++i) result.terms.append(row(i));
    for (Index& item : result.terms.items) {
      item = is_sum(item) ? columns_ + (item - Index(column_of_.size())) : column_of_[item];
    }
    result.terms.items.shrink_to_fit();
    return result;
  }

  const MiningOptions options_;
  const Index columns_;
  int64_t budget_, unearned_;
  std::vector<Index> column_of_;
  Lists rows_, sums_;  // a row shrinks in place, to its length_
  std::vector<Index> length_;
  std::vector<std::vector<Index>> rows_of_;
  std::priority_queue<std::pair<Index, Index>> queue_;

  std::vector<Index> members_, sharers_;
  std::vector<uint8_t> marked_, count_;
  std::vector<Index> kept_;
  std::vector<std::pair<int, Index>> partners_;
};

}  // namespace

Plan mine(const Team& team, ListsView sets, Span<Index> chosen, Index columns,
          const MiningOptions& options) {
  return Miner(sets, chosen, columns, options).run(team);
}

}  // namespace cbm
