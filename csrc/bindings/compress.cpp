// Operators that turn the rows of a 0/1 matrix into a plan.
#include <numeric>

#include "bindings/tensors.h"
#include "compress/loops.h"
#include "compress/multiples.h"
#include "compress/rank_one.h"
#include "compress/shared_sums.h"
#include "compress/similar_order.h"
#include "compress/tree.h"
#include "compress/window.h"

namespace cbm {
namespace {

bool is_symmetric_op(Tensor indptr, Tensor indices, int64_t columns) {
  const ListsView rows = as_rows(indptr, indices, columns);
  return rows.size() == columns && is_symmetric(rows);
}

std::tuple<Tensor, Tensor, double> rank_one_op(Tensor indptr, Tensor indices, int64_t columns,
                                               Tensor weights, double tolerance) {
  require(weights.numel() == indices.numel(), "weights", "must have one value for each entry");
  const Scales scales = find_scales(Team(usable_threads()), as_rows(indptr, indices, columns),
                                    columns, as_span<double>(weights, "weights"), tolerance);
  return {to_tensor(scales.left), to_tensor(scales.right), scales.spread};
}

Tensor guess_counts_op(Tensor indptr, Tensor indices, int64_t columns, Tensor weights) {
  require(weights.numel() == indices.numel(), "weights", "must have one value for each entry");
  return to_tensor(guess_counts(Team(usable_threads()), as_rows(indptr, indices, columns), columns,
                                as_span<double>(weights, "weights")));
}

Tensors3 tree_op(Tensor indptr, Tensor indices, int64_t columns, int64_t alpha, bool subtract,
                 int64_t effort, int64_t neighbours, Tensor monitor) {
  require(neighbours >= 0 && neighbours <= 255, "neighbours", "must be from 0 to 255");
  const TreeOptions options = {as_index(alpha, "alpha"), subtract, as_index(effort, "effort"),
                               int(neighbours)};
  return to_tensors(
      compression_tree(watched_team(monitor), as_rows(indptr, indices, columns), columns, options));
}

Tensors3 window_op(Tensor indptr, Tensor indices, int64_t columns, int64_t window, int64_t slices,
                   bool subtract, Tensor monitor) {
  const WindowOptions options = {as_index(window, "window"), as_index(slices, "slices"), subtract};
  return to_tensors(window_references(watched_team(monitor), as_rows(indptr, indices, columns),
                                      columns, options));
}

Tensors3 deltas_op(Tensor indptr, Tensor indices, int64_t columns, Tensor parent) {
  const ListsView rows = as_rows(indptr, indices, columns);
  const Span<Index> parents = as_span<Index>(parent, "parent");
  require(parents.size() == rows.size(), "parent", "must have a number for each row");
  for (Index row = 0; row < rows.size(); ++row) {
    require(parents[row] >= kNone && parents[row] < row, "each parent", "must be an earlier row");
  }
  return to_tensors(
      deltas_from_parents(Team(usable_threads()), rows, {parents.begin(), parents.end()}));
}

Tensors3 share_sums_op(Tensor indptr, Tensor terms, Tensor parent, int64_t columns, bool nested,
                       int64_t min_gain, int64_t effort, int64_t advance, int64_t reward,
                       int64_t phases, int64_t slices, Tensor monitor) {
  const PlanView plan = as_plan(indptr, terms, parent, columns);
  require(plan.sums() == 0, "the plan", "must have no shared sums yet");
  require(nested || phases == 0, "prefix trees", "give nested sums");
  const auto out_of_order = [](Index a, Index b) { return operand_of(a) >= operand_of(b); };
  for (Index row = 0; row < plan.rows(); ++row) {
    const Span<Index> deltas = plan.deltas(row);
    require(std::adjacent_find(deltas.begin(), deltas.end(), out_of_order) == deltas.end(),
            "each row's operands", "must rise");
  }
  const MiningOptions options = {nested,
                                 as_index(min_gain, "min_gain"),
                                 as_index(effort, "effort"),
                                 as_index(advance, "advance"),
                                 as_index(reward, "reward"),
                                 as_index(phases, "phases"),
                                 as_index(slices, "slices")};
  return to_tensors(share_sums(watched_team(monitor), plan, options));
}

Tensors3 without_loops_op(Tensor indptr, Tensor terms, Tensor parent, int64_t columns,
                          Tensor spurious, Tensor monitor) {
  const PlanView plan = as_plan(indptr, terms, parent, columns);
  const Span<Index> all = as_span<Index>(terms, "terms");
  require(std::none_of(all.begin(), all.end(), subtracts), "the plan", "must only add");
  return to_tensors(
      without_loops(watched_team(monitor), plan, as_span<Index>(spurious, "spurious")));
}

Tensor similar_order_op(Tensor indptr, Tensor indices, int64_t columns) {
  const ListsView rows = as_rows(indptr, indices, columns);
  std::vector<Index> order(rows.size());
  std::iota(order.begin(), order.end(), 0);
  sort_by_similarity(Team(usable_threads()), rows, order);
  return to_tensor(order);
}

}  // namespace

#define CBM_ROWS "Tensor indptr, Tensor indices, int columns"
#define CBM_WATCHED_PLAN "Tensor(a!) monitor) -> (Tensor, Tensor, Tensor)"

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def("is_symmetric(" CBM_ROWS ") -> bool");
  m.def("rank_one(" CBM_ROWS ", Tensor weights, float tolerance) -> (Tensor, Tensor, float)");
  m.def("guess_counts(" CBM_ROWS ", Tensor weights) -> Tensor");
  m.def("similar_order(" CBM_ROWS ") -> Tensor");
  m.def("deltas(" CBM_ROWS ", Tensor parent) -> (Tensor, Tensor, Tensor)");
  m.def("window(" CBM_ROWS ", int window, int slices, bool subtract, " CBM_WATCHED_PLAN);
  m.def("share_sums(" CBM_PLAN
        ", bool nested, int min_gain, int effort, int advance, int reward, int phases, int "
        "slices, " CBM_WATCHED_PLAN);
  m.def("without_loops(" CBM_PLAN ", Tensor spurious, " CBM_WATCHED_PLAN);
  m.def("tree(" CBM_ROWS
        ", int alpha, bool subtract, int effort, int neighbours, " CBM_WATCHED_PLAN);
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("is_symmetric", CBM_BOX(&is_symmetric_op));
  m.impl("rank_one", CBM_BOX(&rank_one_op));
  m.impl("guess_counts", CBM_BOX(&guess_counts_op));
  m.impl("similar_order", CBM_BOX(&similar_order_op));
  m.impl("deltas", CBM_BOX(&deltas_op));
  m.impl("window", CBM_BOX(&window_op));
  m.impl("share_sums", CBM_BOX(&share_sums_op));
  m.impl("without_loops", CBM_BOX(&without_loops_op));
  m.impl("tree", CBM_BOX(&tree_op));
}

}  // namespace cbm
