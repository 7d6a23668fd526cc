// Weight flows against the plan: from a row to its parent and its terms, and from a shared sum to
// its own terms. Each list is pushed once, after all that flows into it has arrived.
#include "kernels/push.h"

#include <map>
#include <unordered_map>
#include <utility>

namespace cbm {

SparseVector push(const PlanView& plan, Span<int64_t> indices, Span<double> values) {
  const auto check = [](bool sound) {
    if (!sound) throw std::invalid_argument("an index of the vector or the plan is out of range");
  };
  check(plan.sums() >= 0 && indices.size() == values.size());
  struct Touched {
    double weight = 0;
    Index children = 0;
    bool linked = false;
  };
  std::unordered_map<Index, Touched> rows;
  for (int64_t k = 0; k < indices.size(); ++k) {
    check(indices[k] >= 0 && indices[k] < plan.rows());
    rows[indices[k]].weight += values[k];
    for (Index row = indices[k];
         !std::exchange(rows[row].linked, true) && plan.parent[row] != kNone;) {
      row = plan.parent[row];
      check(row >= 0 && row < plan.rows());
      ++rows[row].children;
    }
  }

  std::map<Index, double> sums;
  std::unordered_map<Index, double> columns;
  const auto spread = [&](Index list, Index known_sums, double weight) {
    const Offset* range = plan.terms.indptr + list;
    check(0 <= range[0] && range[0] <= range[1] &&
          range[1] <= plan.terms.indptr[plan.terms.size()]);
    for (Index term : plan.terms[list]) {
      const Index operand = operand_of(term), sum = operand - plan.columns;
      check(sum < known_sums);
      (sum < 0 ? columns[operand] : sums[sum]) += subtracts(term) ? -weight : weight;
    }
  };
  std::vector<Index> ready;
  for (const auto& [row, touched] : rows) {
    if (touched.children == 0) ready.push_back(row);
  }
  std::sort(ready.begin(), ready.end());
  while (!ready.empty()) {
    const Index row = ready.back(), parent = plan.parent[row];
    ready.pop_back();
    const double weight = rows[row].weight;
    spread(plan.sums() + row, plan.sums(), weight);
    if (parent == kNone) continue;
    rows[parent].weight += weight;
    if (--rows[parent].children == 0) ready.push_back(parent);
  }
  while (!sums.empty()) {
    const auto [sum, weight] = *sums.rbegin();
    sums.erase(sum);
    spread(sum, sum, weight);
  }

  SparseVector result;
  for (const auto& column : columns) result.indices.push_back(column.first);
  std::sort(result.indices.begin(), result.indices.end());
  for (int64_t column : result.indices) result.values.push_back(columns[column]);
  return result;
}

}  // namespace cbm
