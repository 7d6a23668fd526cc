#include "compress/window.h"

#include "compress/shared_sums.h"
#include "compress/tree.h"

namespace cbm {
namespace {

// Rows come in runs of `stride`, one for each slice, and look back only within their own slice.
std::vector<Index> best_earlier(const Team& team, ListsView rows, Index columns, Index stride,
                                Index alpha, const WindowOptions& options) {
  std::vector<Index> parent(rows.size(), kNone);
  std::vector<std::vector<uint8_t>> marks(team.size());
  team.for_each(rows.size(), 256, [&](Index row, int thread) {
    std::vector<uint8_t>& in_row = marks[thread];
    in_row.resize(columns);
    const int64_t length = rows[row].size();
    int64_t best = length - alpha;
    for (Index column : rows[row]) in_row[column] = 1;
    for (int64_t back = 1; back <= std::min(options.window, row / stride) && best > 0; ++back) {
      const Span<Index> other = rows[row - back * stride];
      if (std::abs(other.size() - length) >= best) continue;
      int64_t overlap = 0;
      for (Index column : other) overlap += in_row[column];
      const int64_t distance = length + other.size() - 2 * overlap;
      if (distance < best && (options.subtract || overlap == other.size())) {
        best = distance;
        parent[row] = row - back * stride;
      }
    }
    for (Index column : rows[row]) in_row[column] = 0;
  });
  return parent;
}

}  // namespace

Plan window_references(const Team& team, ListsView rows, Index columns,
                       const WindowOptions& options) {
  const Index slices = std::min(options.slices, columns);
  if (slices <= 1) {
    return deltas_from_parents(team, rows, best_earlier(team, rows, columns, 1, 0, options));
  }
  // A row has only one parent, so with slices each part of a row is a shared sum instead.
  const Index parts = as_count(int64_t(rows.size()) * slices);
  as_count(int64_t(columns) + parts);
  std::vector<Offset> indptr{0};
  for (Index row = 0; row < rows.size(); ++row) {
    for (int64_t slice = 1; slice <= slices; ++slice) {
      indptr.push_back(
          std::lower_bound(rows[row].begin(), rows[row].end(), columns * slice / slices) -
          rows.items);
    }
  }
  const ListsView sliced = {indptr.data(), rows.items, parts};
  // A reference costs two entries here: one in each of the rows that read the sum.
  const Plan deltas =
      deltas_from_parents(team, sliced, best_earlier(team, sliced, columns, slices, 2, options));

  Plan plan = {{}, std::vector<Index>(rows.size(), kNone)};
  for (Index part = 0; part < parts; ++part) {
    if (deltas.parent[part] != kNone) plan.terms.items.push_back(columns + deltas.parent[part]);
    plan.terms.append(deltas.terms[part]);
  }
  for (Index part = 0; part < parts; ++part) {
    plan.terms.items.push_back(columns + part);
    if (part % slices == slices - 1) plan.terms.close();
  }
  return inline_sums(team, plan.view(columns), 0);
}

}  // namespace cbm
