#include "compress/reversed.h"

#include <numeric>

#include "compress/shared_sums.h"

namespace cbm {
namespace {

// Along a chain of parents, writing out longer sums would take quadratic time.
constexpr int kLongestWrittenOut = 16;

}  // namespace

Plan reversed(const Team& team, const PlanView& plan, int min_gain) {
  // A sum must come after those that it reads: children before parents, and then the old sums from
  // the last to the first.
  std::vector<Index> sum_of_row(plan.rows(), kNone);
  Index parents = 0;
  const std::vector<Index> order = depth_first_order(plan.parent, roots_of(plan.parent));
  std::vector<bool> is_parent(plan.rows());
  for (auto row = order.rbegin(); row != order.rend(); ++row) {
    if (is_parent[*row]) sum_of_row[*row] = parents++;
    if (plan.parent[*row] != kNone) is_parent[plan.parent[*row]] = true;
  }
  const Index sums = as_count(int64_t(parents) + plan.sums());
  as_count(int64_t(sums) + std::max(plan.rows(), plan.columns));

  // Calls visit(list, term) for each term of the result.
  const auto for_terms = [&](auto visit) {
    const auto turn_round = [&](Span<Index> terms, Index reader) {
      for (Index term : terms) {
        const Index old_sum = operand_of(term) - plan.columns;
        visit(old_sum < 0 ? sums + operand_of(term) : sums - 1 - old_sum,
              with_sign_of(term, reader));
      }
    };
    for (Index row = 0; row < plan.rows(); ++row) {
      const Index reader = is_parent[row] ? plan.rows() + sum_of_row[row] : row;
      if (is_parent[row]) visit(sum_of_row[row], row);
      if (plan.parent[row] != kNone) visit(sum_of_row[plan.parent[row]], reader);
      turn_round(plan.deltas(row), reader);
    }
    for (Index sum = plan.sums(); sum-- > 0;)
      turn_round(plan.terms[sum], plan.rows() + sums - 1 - sum);
  };
  Plan result = {{std::vector<Offset>(size_t(sums) + plan.columns + 1), {}},
                 std::vector<Index>(plan.columns, kNone)};
  Lists& lists = result.terms;
  for_terms([&](Index list, Index) { ++lists.indptr[list + 1]; });
  std::partial_sum(lists.indptr.begin(), lists.indptr.end(), lists.indptr.begin());
  lists.items.resize(lists.total());
  std::vector<Offset> next(lists.indptr);
  for_terms([&](Index list, Index term) { lists.items[next[list]++] = term; });
  return inline_sums(team, result.view(plan.rows()), min_gain, kLongestWrittenOut);
}

}  // namespace cbm
