#include "core/lists.h"

#include <memory>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "core/memory.h"

namespace cbm {
namespace {

// Fewer than this are not worth a second thread.
constexpr int64_t kFewPairs = 1 << 16;

// In a short list, counting the smaller items has no branch to mispredict, and beats comparing.
void sort_list(Index* items, int64_t size) {
  constexpr int kShort = 64;
  if (size > kShort) return std::sort(items, items + size);
  Index copy[kShort];
  const int padded = round_up(size, 8);
  std::fill(std::copy_n(items, size, copy), copy + padded, kMaxIndex);
  std::fill_n(items, size, std::numeric_limits<Index>::min());
  for (int i = 0; i < size; ++i) {
    int smaller = 0;
    for (int k = 0; k < padded; ++k) smaller += copy[k] < copy[i];
    items[smaller] = copy[i];
  }
  // Equal items all went to one place, and now fill the gap after it.
  for (int i = 1; i < size; ++i) items[i] = std::max(items[i], items[i - 1]);
}

// Each block has counted its items by key. Turns the counts into the places where those items go,
// and returns where each key's items start.
std::vector<Offset> counts_to_cursors(std::vector<std::vector<Offset>>& blocks, Index keys) {
  std::vector<Offset> starts(size_t(keys) + 1);
  Offset position = 0;
  for (Index key = 0; key < keys; ++key) {
    for (auto& counts : blocks) position += std::exchange(counts[key], position);
    starts[key + 1] = position;
  }
  return starts;
}

}  // namespace

Lists group_by(Span<Index> keys, Index groups) {
  Lists lists;
  lists.indptr.assign(size_t(groups) + 1, 0);
  for (Index key : keys) {
    if (key != kNone) ++lists.indptr[key + 1];
  }
  std::partial_sum(lists.indptr.begin(), lists.indptr.end(), lists.indptr.begin());
  lists.items.resize(lists.total());
  std::vector<Offset> next(lists.indptr);
  for (Index i = 0; i < keys.size(); ++i) {
    if (keys[i] != kNone) lists.items[next[keys[i]]++] = i;
  }
  return lists;
}

Lists sorted_groups(const Team& team, Span<Index> keys, Span<Index> values, Index groups) {
  // Pairs are first dealt into bands of keys, so that the rest of the sorting stays in the cache.
  int shift = 0;
  while (groups >> shift >= 512) ++shift;
  const int64_t bands = (groups >> shift) + 1, blocks = keys.size() < kFewPairs ? 1 : team.size();
  std::vector<std::vector<Offset>> next(blocks, std::vector<Offset>(bands));
  const auto for_pairs = [&](auto visit) {
    team.for_each(blocks, 1, [&](int64_t block, int) {
      const int64_t end = keys.size() * (block + 1) / blocks;
      for (int64_t i = keys.size() * block / blocks; i < end; ++i) visit(i, next[block].data());
    });
  };
  for_pairs([&](int64_t i, Offset* counts) {
    if (keys[i] < 0 || keys[i] >= groups) throw std::invalid_argument("a key is out of range");
    ++counts[keys[i] >> shift];
  });
  const std::vector<Offset> starts = counts_to_cursors(next, bands);
  struct Pair {
    Index first, second;
  };
  const std::unique_ptr<Pair[]> pairs(new Pair[keys.size()]);
  advise_huge_pages(pairs.get(), keys.size() * sizeof(Pair));
  for_pairs([&](int64_t i, Offset* cursors) {
    pairs[cursors[keys[i] >> shift]++] = {keys[i], values[i]};
  });

  Lists lists = {std::vector<Offset>(size_t(groups) + 1), {}};
  lists.items.reserve(keys.size());
  advise_huge_pages(lists.items.data(), keys.size() * sizeof(Index));
  lists.items.resize(keys.size());
  team.for_each(bands, blocks == 1 ? bands : 1, [&](int64_t band, int) {
    // Each list's end serves as its cursor, which runs from its start.
    Offset* const ends = lists.indptr.data() + 1;
    const int64_t first = band << shift, last = std::min<int64_t>(groups, (band + 1) << shift);
    for (Offset k = starts[band]; k < starts[band + 1]; ++k) ++ends[pairs[k].first];
    for (int64_t key = first, start = starts[band]; key < last; ++key)
      start += std::exchange(ends[key], start);
    for (Offset k = starts[band]; k < starts[band + 1]; ++k)
      lists.items[ends[pairs[k].first]++] = pairs[k].second;
    for (int64_t key = first, start = starts[band]; key < last; start = ends[key++]) {
      const auto begin = lists.items.begin() + start, end = lists.items.begin() + ends[key];
      if (!std::is_sorted(begin, end)) sort_list(&*begin, end - begin);
    }
  });
  return lists;
}

Lists transpose(const Team& team, ListsView lists, Index columns) {
  // Each block of lists counts its own columns. The counters never outweigh the items.
  const int64_t blocks =
      std::clamp<int64_t>(lists.total() / (4LL * columns + 4096), 1, team.size());
  std::vector<std::vector<Offset>> next(blocks);
  auto for_items = [&](int64_t block, auto visit) {
    for (Index i = lists.size() * block / blocks; i < lists.size() * (block + 1) / blocks; ++i) {
      for (Index column : lists[i]) visit(i, column);
    }
  };
  team.for_each(blocks, 1, [&](int64_t block, int) {
    next[block].assign(columns, 0);
    for_items(block, [&](Index, Index column) { ++next[block][column]; });
  });

  Lists result = {counts_to_cursors(next, columns), {}};
  result.items.resize(result.total());
  team.for_each(blocks, 1, [&](int64_t block, int) {
    for_items(block, [&](Index i, Index column) { result.items[next[block][column]++] = i; });
  });
  return result;
}

bool is_symmetric(ListsView lists) {
  // Lists are read in order, so the mirror of each item must be the next unread one of its list.
  std::vector<Offset> next(lists.indptr, lists.indptr + lists.size());
  for (Index i = 0; i < lists.size(); ++i) {
    for (Index j : lists[i]) {
      if (next[j] == lists.indptr[j + 1] || lists.items[next[j]++] != i) return false;
    }
  }
  return true;
}

void check_pointers(ListsView lists, Offset items) {
  const Offset* end = lists.indptr + lists.size() + 1;
  if (lists.indptr[0] != 0 || end[-1] != items || !std::is_sorted(lists.indptr, end)) {
    throw std::invalid_argument("indptr must rise from 0 to the number of entries");
  }
}

}  // namespace cbm
