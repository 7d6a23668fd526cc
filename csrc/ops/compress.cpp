// Operators that turn the rows of a 0/1 matrix into a plan.
#include "compress/rank_one.h"
#include "compress/tree.h"
#include "ops/tensors.h"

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

Tensors3 tree_op(Tensor indptr, Tensor indices, int64_t columns, int64_t alpha, bool subtract,
                 int64_t effort, int64_t neighbours, Tensor monitor) {
  require(neighbours >= 1 && neighbours <= 255, "neighbours", "must be from 1 to 255");
  const TreeOptions options = {as_index(alpha, "alpha"), subtract, as_index(effort, "effort"),
                               int(neighbours)};
  return to_tensors(
      compression_tree(watched_team(monitor), as_rows(indptr, indices, columns), columns, options));
}

}  // namespace

#define CBM_ROWS "Tensor indptr, Tensor indices, int columns"
#define CBM_WATCHED_PLAN "Tensor(a!) monitor) -> (Tensor, Tensor, Tensor)"

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def("is_symmetric(" CBM_ROWS ") -> bool");
  m.def("rank_one(" CBM_ROWS ", Tensor weights, float tolerance) -> (Tensor, Tensor, float)");
  m.def("tree(" CBM_ROWS
        ", int alpha, bool subtract, int effort, int neighbours, " CBM_WATCHED_PLAN);
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("is_symmetric", TORCH_BOX(&is_symmetric_op));
  m.impl("rank_one", TORCH_BOX(&rank_one_op));
  m.impl("tree", TORCH_BOX(&tree_op));
}

}  // namespace cbm
