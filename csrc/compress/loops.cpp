// The paper subtracts the loops. To stay as accurate as CSR, the sum of all members but one is
// added up instead: members form groups, groups form larger groups, and a member's complement is
// the rest of its group plus that group's complement. That takes under eight entries a member.
#include "compress/loops.h"

#include "compress/shared_sums.h"

namespace cbm {
namespace {

constexpr int64_t kGroup = 4;

// For each operand, terms that add up all the others. New shared sums go to the end of `sums`.
Lists complements(Span<Index> operands, Index columns, Lists& sums) {
  auto new_sum = [&](Span<Index> terms) {
    sums.append(terms);
    return as_count(int64_t(columns) + sums.size() - 1);
  };
  const int64_t group = operands.size() <= 2 * kGroup ? operands.size() : kGroup;
  std::vector<Index> outside;
  if (group < operands.size()) {
    std::vector<Index> totals;
    for (int64_t first = 0; first < operands.size(); first += group) {
      totals.push_back(new_sum({&operands[first], std::min(group, operands.size() - first)}));
    }
    const Lists rests = complements(totals, columns, sums);
    for (Index i = 0; i < rests.size(); ++i) outside.push_back(new_sum(rests[i]));
  }
  Lists result;
  for (int64_t i = 0; i < operands.size(); ++i) {
    for (int64_t k = i / group * group; k < std::min(operands.size(), (i / group + 1) * group);
         ++k) {
      if (k != i) result.items.push_back(operands[k]);
    }
    if (!outside.empty()) result.items.push_back(outside[i / group]);
    result.close();
  }
  return result;
}

}  // namespace

Plan without_loops(const Team& team, const PlanView& plan, Span<Index> spurious) {
  std::vector<bool> is_spurious(plan.rows());
  for (Index row : spurious) is_spurious.at(row) = true;
  Plan result = {{}, {plan.parent.begin(), plan.parent.end()}};
  for (Index sum = 0; sum < plan.sums(); ++sum) result.terms.append(plan.terms[sum]);

  std::vector<Lists> rests(plan.sums());
  Lists rows;
  for (Index row = 0; row < plan.rows(); ++row) {
    team.poll();
    for (Index term : plan.deltas(row)) {
      const Index sum = term - plan.columns;
      const Span<Index> members = sum < 0 ? Span<Index>(&term, 1) : plan.terms[sum];
      const Index* place = std::lower_bound(members.begin(), members.end(), row);
      if (!is_spurious[row] || place == members.end() || *place != row) {
        rows.items.push_back(term);
      } else if (sum >= 0) {
        if (rests[sum].size() == 0) rests[sum] = complements(members, plan.columns, result.terms);
        for (Index other : rests[sum][place - members.begin()]) rows.items.push_back(other);
      }
    }
    rows.close();
  }
  for (Index row = 0; row < rows.size(); ++row) result.terms.append(rows[row]);
  return inline_sums(team, result.view(plan.columns), 0);
}

}  // namespace cbm
