#include "core/plan.h"

#include <numeric>
#include <stdexcept>

namespace cbm {
namespace {

bool by_column(const Count& a, const Count& b) { return a.column < b.column; }

void combine_sorted(std::vector<Count>& counts) {
  size_t kept = 0;
  for (size_t i = 0; i < counts.size();) {
    Count total = counts[i];
    while (++i < counts.size() && counts[i].column == total.column) total.times += counts[i].times;
    if (total.times != 0) counts[kept++] = total;
  }
  counts.resize(kept);
}

// The expansions of a plan's lists, in the order in which they were worked out.
class Expander {
 public:
  explicit Expander(const PlanView& plan) : plan_(plan), position_(plan.terms.size()) {}

  void add(Index list, Index parent_list) {
    scratch_.clear();
    for (Index term : plan_.terms[list]) {
      const Index operand = operand_of(term);
      const uint64_t sign = subtracts(term) ? -1 : 1;
      if (operand < plan_.columns) {
        scratch_.push_back({operand, sign});
      } else {
        push(operand - plan_.columns, sign);
      }
    }
    if (!std::is_sorted(scratch_.begin(), scratch_.end(), by_column)) {
      std::sort(scratch_.begin(), scratch_.end(), by_column);
    }
    if (parent_list != kNone) {
      const size_t deltas = scratch_.size();
      push(parent_list, 1);
      std::inplace_merge(scratch_.begin(), scratch_.begin() + deltas, scratch_.end(), by_column);
    }
    combine_sorted(scratch_);
    position_[list] = done_.size();
    for (const Count& count : scratch_) {
      if (count.times == 1) {
        done_.items.push_back(count.column);
      } else {
        done_.items.insert(done_.items.end(),
                           {~count.column, Index(count.times >> 32), Index(count.times)});
      }
    }
    done_.close();
  }

  Expansion rows() const {
    Expansion result;
    std::vector<Index>& columns = result.columns.items;
    columns.reserve(done_.total());
    for (Index list = plan_.sums(); list < plan_.terms.size(); ++list) {
      for_counts(list, [&](Index column, uint64_t times) {
        if (times != 1) result.places.push_back(columns.size()), result.repeats.push_back(times);
        columns.push_back(column);
      });
      result.columns.close();
    }
    return result;
  }

 private:
  template <class Visit>
  void for_counts(Index list, Visit visit) const {
    const Span<Index> words = done_[position_[list]];
    for (int64_t k = 0; k < words.size(); ++k) {
      if (words[k] >= 0) {
        visit(words[k], 1);
      } else {
        visit(~words[k], uint64_t(uint32_t(words[k + 1])) << 32 | uint32_t(words[k + 2]));
        k += 2;
      }
    }
  }

  void push(Index list, uint64_t sign) {
    for_counts(list,
               [&](Index column, uint64_t times) { scratch_.push_back({column, sign * times}); });
  }

  const PlanView& plan_;
  std::vector<Index> position_;
  std::vector<Count> scratch_;
  // Most counts are 1, and take only their column. The others take ~column and two more words.
  Lists done_;
};

}  // namespace

void check_plan(const PlanView& plan) {
  if (plan.sums() < 0) throw std::invalid_argument("the plan has fewer lists of terms than rows");
  if (plan.columns < 0 || int64_t(plan.columns) + plan.sums() > kMaxIndex) {
    throw std::invalid_argument("the plan's columns and shared sums do not fit 32-bit indices");
  }
  for (Index list = 0; list < plan.terms.size(); ++list) {
    const Index known = plan.columns + std::min(list, plan.sums());
    for (Index term : plan.terms[list]) {
      if (operand_of(term) >= known) {
        throw std::invalid_argument("a term is neither an input nor an earlier shared sum");
      }
    }
  }
  for (Index parent : plan.parent) {
    if (parent < kNone || parent >= plan.rows()) {
      throw std::invalid_argument("a parent is not a row of the plan");
    }
  }
  if (Index(depth_first_order(plan.parent, roots_of(plan.parent)).size()) != plan.rows()) {
    throw std::invalid_argument("the plan's parents form a cycle");
  }
}

std::vector<Index> roots_of(Span<Index> parent) {
  std::vector<Index> roots;
  for (Index row = 0; row < parent.size(); ++row) {
    if (parent[row] == kNone) roots.push_back(row);
  }
  return roots;
}

std::vector<Index> depth_first_order(Span<Index> parent, Span<Index> roots) {
  const Lists children = group_by(parent, parent.size());
  std::vector<Index> order(roots.begin(), roots.end());
  for (size_t i = 0; i < order.size(); ++i) {
    for (Index child : children[order[i]]) order.push_back(child);
  }
  std::vector<Index> weight(parent.size(), 1);
  for (auto row = order.rbegin(); row != order.rend(); ++row) {
    if (parent[*row] != kNone) weight[parent[*row]] += weight[*row];
  }

  order.clear();
  std::vector<Index> stack;
  for (Index root : roots) {
    stack.push_back(root);
    while (!stack.empty()) {
      order.push_back(stack.back());
      stack.pop_back();
      const Span<Index> next = children[order.back()];
      stack.insert(stack.end(), next.begin(), next.end());
      std::sort(stack.end() - next.size(), stack.end(), [&](Index a, Index b) {
        return weight[a] != weight[b] ? weight[a] > weight[b] : a > b;
      });
    }
  }
  return order;
}

std::vector<double> row_sums(const PlanView& plan) {
  using Wide = __int128_t;
  std::vector<Wide> sums(plan.sums()), rows(plan.rows());
  auto total = [&](Span<Index> terms, __uint128_t start) {
    for (Index term : terms) {
      const __uint128_t size =
          operand_of(term) < plan.columns ? 1 : sums[operand_of(term) - plan.columns];
      start += subtracts(term) ? -size : size;
    }
    return start;
  };
  for (Index sum = 0; sum < plan.sums(); ++sum) sums[sum] = total(plan.terms[sum], 0);
  for (Index row : depth_first_order(plan.parent, roots_of(plan.parent))) {
    rows[row] = total(plan.deltas(row), plan.parent[row] == kNone ? 0 : rows[plan.parent[row]]);
  }
  return {rows.begin(), rows.end()};
}

Index depth_of(const PlanView& plan) {
  std::vector<Index> depth(plan.terms.size());
  auto visit = [&](Index list) {
    for (Index term : plan.terms[list]) {
      const Index sum = operand_of(term) - plan.columns;
      if (sum >= 0) depth[list] = std::max(depth[list], depth[sum] + 1);
    }
  };
  for (Index sum = 0; sum < plan.sums(); ++sum) visit(sum);
  Index deepest = 0;
  for (Index row : depth_first_order(plan.parent, roots_of(plan.parent))) {
    if (plan.parent[row] != kNone)
      depth[plan.sums() + row] = depth[plan.sums() + plan.parent[row]] + 1;
    visit(plan.sums() + row);
    deepest = std::max(deepest, depth[plan.sums() + row]);
  }
  return deepest;
}

void combine(std::vector<Count>& counts) {
  std::sort(counts.begin(), counts.end(), by_column);
  combine_sorted(counts);
}

Expansion expand(const PlanView& plan) {
  Expander expander(plan);
  for (Index sum = 0; sum < plan.sums(); ++sum) expander.add(sum, kNone);
  for (Index row : depth_first_order(plan.parent, roots_of(plan.parent))) {
    const Index parent = plan.parent[row];
    expander.add(plan.sums() + row, parent == kNone ? kNone : plan.sums() + parent);
  }
  return expander.rows();
}

}  // namespace cbm
