#include "schedule/edge_lists.h"

#include <array>

namespace cbm {
namespace {

// Nearby rows are sorted by length, so that the processor can predict where each loop ends.
constexpr Index kSortedRows = 1024, kLongRow = 32;
// Writing a row costs about as much as reading this many inputs.
constexpr Offset kRowWork = 2, kTaskWork = 2048;

std::vector<Index> in_order_of_length(const std::vector<Offset>& lengths) {
  std::vector<Index> order(lengths.size());
  const auto key = [&](size_t row) { return std::min<Offset>(lengths[row], kLongRow); };
  for (size_t first = 0; first < lengths.size(); first += kSortedRows) {
    const size_t end = std::min(lengths.size(), first + kSortedRows);
    std::array<Index, kLongRow + 2> place{};
    for (size_t row = first; row < end; ++row) ++place[key(row) + 1];
    for (Index length = 0; length <= kLongRow; ++length) place[length + 1] += place[length];
    for (size_t row = first; row < end; ++row) order[first + place[key(row)]++] = row;
  }
  return order;
}

// for_each(visit) calls visit(row, column, edge) for the same edges each time.
template <class ForEach>
void group(Index height, Index width, int64_t edge_numbers, const Allocate& allocate,
           ForEach for_each) {
  std::vector<Offset> next(height);
  for_each([&](Index row, Index, Index) { ++next[row]; });
  const std::vector<Index> rows = in_order_of_length(next);

  std::vector<Offset> starts(size_t(height) + 1);
  std::vector<Task> tasks = {{0, 0, 0}};
  for (Index list = 0; list < height; ++list) {
    const Offset end = starts[list + 1] = starts[list] + next[rows[list]];
    next[rows[list]] = starts[list];
    const Task last = tasks.back();
    const Offset work = end - last.first_term + kRowWork * (list + 1 - last.first_step);
    if (work >= kTaskWork || list + 1 == height) tasks.push_back({list + 1, end, 0});
  }

  const std::vector<Index> stages = {0, Index(tasks.size() - 1)};
  const Offset padded = starts[height] + kLookAhead;
  Schedule blank{{0, Layout::kLists, height, width, 0, false, edge_numbers},
                 stages,
                 tasks,
                 {nullptr, padded},
                 {},
                 {},
                 {},
                 {},
                 rows,
                 starts,
                 {nullptr, padded}};
  const Schedule lists = unpack(pack(blank, allocate));
  Term* const terms = const_cast<Term*>(lists.terms.begin());
  Index* const edges = const_cast<Index*>(lists.edges.begin());
  for_each([&](Index row, Index column, Index edge) {
    const Offset place = next[row]++;
    terms[place] = column, edges[place] = edge;
  });
  std::fill_n(terms + starts[height], kLookAhead, 0);
  std::fill_n(edges + starts[height], kLookAhead, 0);
}

}  // namespace

template <class I>
void lay_out(Span<I> rows, Span<I> columns, Index height, Index width, Loops loops,
             const Allocate& allocate) {
  const Index count = as_count(rows.size());
  bool outside = false;
  for (Index k = 0; k < count; ++k) {
    outside |= (uint64_t(rows[k]) >= uint64_t(height)) | (uint64_t(columns[k]) >= uint64_t(width));
  }
  if (outside) throw std::invalid_argument("an edge's index is out of range");

  const Index nodes = loops == Loops::kAsTheyAre ? 0 : height;
  const Index numbers = as_count(int64_t(count) + nodes);
  const bool replaces = loops == Loops::kOneEach;
  std::vector<Index> loop(nodes);
  for (Index node = 0; node < nodes; ++node) loop[node] = count + node;
  group(height, width, numbers, allocate, [&](auto visit) {
    for (Index k = 0; k < count; ++k) {
      if (replaces && rows[k] == columns[k]) {
        loop[rows[k]] = k;
      } else {
        visit(rows[k], columns[k], k);
      }
    }
    for (Index node = 0; node < nodes; ++node) visit(node, node, loop[node]);
  });
}

template void lay_out(Span<int32_t>, Span<int32_t>, Index, Index, Loops, const Allocate&);
template void lay_out(Span<int64_t>, Span<int64_t>, Index, Index, Loops, const Allocate&);

void lay_out_transposed(const Schedule& lists, const Allocate& allocate) {
  const auto& header = lists.header;
  group(header.columns, header.rows, header.edge_numbers, allocate, [&](auto visit) {
    for_edges(lists, [&](Index row, Index column, Index edge) { visit(column, row, edge); });
  });
}

}  // namespace cbm
