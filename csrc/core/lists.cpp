#include "core/lists.h"

#include <numeric>
#include <stdexcept>

namespace cbm {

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

  Lists result;
  result.indptr.resize(size_t(columns) + 1);
  Offset position = 0;
  for (Index column = 0; column < columns; ++column) {
    for (auto& counters : next) {
      const Offset count = counters[column];
      counters[column] = position;
      position += count;
    }
    result.indptr[column + 1] = position;
  }
  result.items.resize(position);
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
