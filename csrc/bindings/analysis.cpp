// Operators for link analysis.
#include "analysis/pagerank.h"
#include "bindings/tensors.h"
#include "kernels/product.h"
#include "kernels/push.h"

namespace cbm {
namespace {

double pagerank_op(Tensor words, Tensor x, std::optional<Tensor> left, Tensor right,
                   std::optional<Tensor> jump, double damping, double tol, int64_t steps,
                   int64_t target) {
  const Schedule schedule = unpack(as_span<int64_t>(words, "schedule"));
  require(
      schedule.header.layout == Layout::kSweep && schedule.header.rows == schedule.header.columns,
      "the schedule", "must be a square sweep");
  require(target >= 0 && target < int64_t(supported_targets().size()), "target",
          "is not supported here");
  const auto data = [&](const Tensor& vector) {
    require(vector.numel() == schedule.header.rows, "each vector",
            "must have a number for each node");
    return as_span<double>(vector, "each vector").begin();
  };
  const PageRank problem = {const_cast<double*>(data(x)), left ? data(*left) : nullptr, data(right),
                            jump ? data(*jump) : nullptr, damping};
  return power_steps(schedule, problem, tol, steps, supported_targets()[target], usable_threads());
}

std::tuple<Tensor, Tensor> push_op(Tensor indptr, Tensor terms, Tensor parent, int64_t columns,
                                   Tensor indices, Tensor values) {
  const Span<Offset> pointers = as_span<Offset>(indptr, "indptr");
  const Span<Index> items = as_span<Index>(terms, "terms");
  const Index lists = as_index(pointers.size() - 1, "the number of lists");
  require(pointers[lists] == items.size() && parent.numel() <= lists, "indptr",
          "must cover the terms and the rows");
  const PlanView plan = {{pointers.begin(), items.begin(), lists},
                         as_span<Index>(parent, "parent"),
                         as_index(columns, "the number of columns")};
  const SparseVector result =
      push(plan, as_span<int64_t>(indices, "indices"), as_span<double>(values, "values"));
  return {to_tensor(result.indices), to_tensor(result.values)};
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def(
      "pagerank(Tensor schedule, Tensor(a!) x, Tensor? left, Tensor right, Tensor? jump, float "
      "damping, float tol, int steps, int target) -> float");
  m.def("push(" CBM_PLAN ", Tensor indices, Tensor values) -> (Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("pagerank", TORCH_BOX(&pagerank_op));
  m.impl("push", TORCH_BOX(&push_op));
}

}  // namespace cbm
