// Lists of indices laid end to end, as in CSR. Rows of a 0/1 matrix and the terms of a plan both
// take this form.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <vector>

#include "core/team.h"

namespace cbm {

using Index = int32_t;
using Offset = int64_t;

constexpr Index kNone = -1;
constexpr Index kMaxIndex = std::numeric_limits<Index>::max();

// A number of lists or operands, which must itself be an index.
inline Index as_count(int64_t count) {
  if (count >= kMaxIndex) throw std::invalid_argument("the matrix is too large for 32-bit indices");
  return count;
}

template <class T>
struct Span {
  const T* first = nullptr;
  int64_t count = 0;

  Span() = default;
  Span(const T* data, int64_t size) : first(data), count(size) {}
  Span(const std::vector<T>& items) : first(items.data()), count(items.size()) {}

  const T* begin() const { return first; }
  const T* end() const { return first + count; }
  int64_t size() const { return count; }
  bool empty() const { return count == 0; }
  const T& operator[](int64_t i) const { return first[i]; }
};

struct ListsView {
  const Offset* indptr;
  const Index* items;
  Index count;

  Index size() const { return count; }
  Offset total() const { return indptr[count] - indptr[0]; }
  Span<Index> operator[](Index i) const { return {items + indptr[i], indptr[i + 1] - indptr[i]}; }
};

struct Lists {
  std::vector<Offset> indptr{0};
  std::vector<Index> items;

  operator ListsView() const { return {indptr.data(), items.data(), size()}; }
  Index size() const { return static_cast<Index>(indptr.size() - 1); }
  Offset total() const { return indptr.back(); }
  Span<Index> operator[](Index i) const { return ListsView(*this)[i]; }

  // Ends the list made of the items pushed since the last one.
  void close() { indptr.push_back(items.size()); }
  void append(Span<Index> list) {
    items.insert(items.end(), list.begin(), list.end());
    close();
  }
};

// Builds `count` lists in parallel; fill(i, items, thread) pushes list i onto `items`.
template <class Fill>
Lists build_lists(const Team& team, Index count, Fill fill) {
  constexpr int64_t kChunk = 128;
  std::vector<std::vector<Index>> chunks(ceil_div(count, kChunk));
  Lists lists;
  lists.indptr.resize(size_t(count) + 1);
  team.for_each(chunks.size(), 1, [&](int64_t chunk, int thread) {
    std::vector<Index> items;
    for (Index i = chunk * kChunk; i < std::min<int64_t>(count, (chunk + 1) * kChunk); ++i) {
      const size_t before = items.size();
      fill(i, items, thread);
      lists.indptr[i + 1] = items.size() - before;
    }
    chunks[chunk].assign(items.begin(), items.end());
  });
  for (Index i = 0; i < count; ++i) lists.indptr[i + 1] += lists.indptr[i];
  lists.items.reserve(lists.total());
  for (auto& chunk : chunks) {
    lists.items.insert(lists.items.end(), chunk.begin(), chunk.end());
    chunk = std::vector<Index>();
  }
  return lists;
}

// List k of the result holds, in ascending order, every i with keys[i] == k. kNone is left out.
Lists group_by(Span<Index> keys, Index groups);

// List k of the result holds, in ascending order, every values[i] with keys[i] == k.
// Throws if a key is out of range.
Lists sorted_groups(const Team& team, Span<Index> keys, Span<Index> values, Index groups);

// List j of the result holds, in ascending order, every i whose list has j.
Lists transpose(const Team& team, ListsView lists, Index columns);

// Whether sorted lists equal their own transpose.
bool is_symmetric(ListsView lists);

// Throws unless the pointers run forwards from 0 to `items`.
void check_pointers(ListsView lists, Offset items);

}  // namespace cbm
