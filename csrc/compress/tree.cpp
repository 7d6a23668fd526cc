#include "compress/tree.h"

#include "compress/identical_rows.h"
#include "compress/nearest_rows.h"
#include "compress/similar_order.h"
#include "compress/subset_rows.h"

namespace cbm {
namespace {

// The tree of the chosen rows, numbered by their places among them.
std::vector<Index> tree_among(const Team& team, ListsView rows, Span<Index> chosen, Index columns,
                              const TreeOptions& options) {
  Lists copies;
  Offset total = 0;
  for (Index row : chosen) total += rows[row].size();
  copies.items.reserve(total);
  for (Index row : chosen) copies.append(rows[row]);
  if (!options.subtract) return largest_subsets(team, copies, columns, options);
  const IncomingEdges candidates = candidate_parents(team, copies, columns, options);
  copies = Lists();
  return minimum_arborescence(team, candidates);
}

}  // namespace

Plan compression_tree(const Team& team, ListsView rows, Index columns, const TreeOptions& options) {
  // Identical rows would fill each other's lists of neighbours, so only the first of each searches.
  std::vector<Index> parent = first_identical(team, rows);
  std::vector<Index> distinct;
  for (Index row = 0; row < rows.size(); ++row) {
    // A parent saves at most its own length, so a row this short is neither parent nor child.
    const bool too_short = rows[row].size() <= options.alpha;
    if (parent[row] == row && !too_short) distinct.push_back(row);
    if (parent[row] == row || too_short) parent[row] = kNone;
  }
  if (options.neighbours == 0) return deltas_from_parents(team, rows, std::move(parent));
  sort_by_similarity(team, rows, distinct);
  const std::vector<Index> tree = tree_among(team, rows, distinct, columns, options);
  for (size_t i = 0; i < distinct.size(); ++i) {
    if (tree[i] != kNone) parent[distinct[i]] = distinct[tree[i]];
  }
  return deltas_from_parents(team, rows, std::move(parent));
}

Plan deltas_from_parents(const Team& team, ListsView rows, std::vector<Index> parent) {
  Lists terms = build_lists(team, rows.size(), [&](Index row, std::vector<Index>& deltas, int) {
    const Span<Index> inherited = parent[row] == kNone ? Span<Index>() : rows[parent[row]];
    const Index* old = inherited.begin();
    for (Index column : rows[row]) {
      while (old != inherited.end() && *old < column) deltas.push_back(~*old++);
      if (old != inherited.end() && *old == column) {
        ++old;
      } else {
        deltas.push_back(column);
      }
    }
    while (old != inherited.end()) deltas.push_back(~*old++);
  });
  return {std::move(terms), std::move(parent)};
}

}  // namespace cbm
