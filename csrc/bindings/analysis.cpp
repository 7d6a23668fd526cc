// Operators for link analysis.
#include "analysis/gauss_seidel.h"
#include "analysis/pagerank.h"
#include "bindings/loops.h"
#include "bindings/tensors.h"
#include "kernels/product.h"
#include "kernels/push.h"

namespace cbm {
namespace {

const double* numbers(const Tensor& vector, int64_t count) {
  require(vector.numel() == count, "each vector", "must have a number for each node or link");
  return as_span<double>(vector, "each vector").begin();
}

bool gauss_seidel_op(Tensor indptr, Tensor sources, std::optional<Tensor> weights, Tensor degrees,
                     Tensor x, std::optional<Tensor> jump, double damping, double tol,
                     int64_t passes, Tensor monitor) {
  const ListsView lists = as_lists_below(indptr, sources, indptr.numel() - 1);
  const InwardLinks links = {lists, weights ? numbers(*weights, lists.total()) : nullptr,
                             numbers(degrees, lists.size())};
  const Surfer surfer = {jump ? numbers(*jump, lists.size()) : nullptr, damping};
  return gauss_seidel(watched_team(monitor), links, surfer, tol, passes,
                      const_cast<double*>(numbers(x, lists.size())));
}

double pagerank_op(Tensor words, Tensor x, std::optional<Tensor> left, Tensor right,
                   std::optional<Tensor> jump, double damping, bool extrapolates, double tol,
                   int64_t steps, int64_t target) {
  const Schedule schedule = unpack(as_span<int64_t>(words, "schedule"));
  require(
      schedule.header.layout == Layout::kSweep && schedule.header.rows == schedule.header.columns,
      "the schedule", "must be a square sweep");
  const auto data = [&](const Tensor& vector) { return numbers(vector, schedule.header.rows); };
  const PageRank problem = {const_cast<double*>(data(x)),
                            left ? data(*left) : nullptr,
                            data(right),
                            jump ? data(*jump) : nullptr,
                            damping,
                            extrapolates};
  return power_steps(schedule, problem, tol, steps, as_target(target), usable_threads());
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
      "damping, bool extrapolates, float tol, int steps, int target) -> float");
  m.def(
      "gauss_seidel(Tensor indptr, Tensor sources, Tensor? weights, Tensor degrees, Tensor(a!) x, "
      "Tensor? jump, float damping, float tol, int passes, Tensor(b!) monitor) -> bool");
  m.def("push(" CBM_PLAN ", Tensor indices, Tensor values) -> (Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("pagerank", CBM_BOX(&pagerank_op));
  m.impl("gauss_seidel", CBM_BOX(&gauss_seidel_op));
  m.impl("push", CBM_BOX(&push_op));
}

}  // namespace cbm
