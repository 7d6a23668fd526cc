#include "schedule/circuit.h"

#include <cmath>
#include <map>

namespace cbm {
namespace {

// Tasks depend on the plan alone, never on the number of threads, so neither do the result's bits.
constexpr int64_t kTasksWanted = 32, kMinTaskWork = 2048, kMaxTaskWork = 16384;
// Writing a row costs about as much as reading this many operands.
constexpr int64_t kRowWork = 2;
// A branch is cut only once the task has done this many times the work of restarting it.
constexpr double kWorkPerRestart = 24;

// A node's size and rounding error if all inputs are about equal. Each addition errs in proportion
// to its result, and those errors add up like a random walk.
struct Rounding {
  double size = 1, variance = 0;
  bool cancels = false;  // whether anything was subtracted on the way

  // Tuned so that float32 inputs drawn from [0, 1] stay within a relative error of 1e-5. After a
  // subtraction the allowance shrinks for short rows, whose sum may by chance be close to zero.
  bool acceptable() const {
    const double luck = cancels ? size / (std::abs(size) + 8) : 1;
    const double allowed = 20 * size * luck * luck * luck;
    return variance <= allowed * allowed;
  }
};

class Builder {
 public:
  explicit Builder(const PlanView& plan) : plan_(plan) { circuit_.inputs = plan.columns; }

  Circuit build(Span<Index> roots) {
    circuit_.terms.items.reserve(plan_.terms.total() + plan_.rows());
    for (Index sum = 0; sum < plan_.sums(); ++sum) {
      sum_operand_.push_back(add_bounded(translate(plan_.terms[sum], kNone)));
    }
    add_rows(roots);
    return std::move(circuit_);
  }

 private:
  void add_rows(Span<Index> roots) {
    const int64_t budget = std::clamp(
        (plan_.terms.total() + kRowWork * plan_.rows()) / kTasksWanted, kMinTaskWork, kMaxTaskWork);
    circuit_.result.resize(plan_.rows());
    // The operand that a row's children start from, and the task that computes it.
    std::vector<Index> inherited(plan_.rows()), task_of(plan_.rows());
    Lists& tasks = circuit_.tasks;
    // A restart changes the rounding, so only the work on a row's own tree may bring one about.
    int64_t work = 0, work_on_tree = 0;
    for (Index row : depth_first_order(plan_.parent, roots)) {
      const Index parent = plan_.parent[row];
      if (parent == kNone) work_on_tree = 0;
      const double restart = parent == kNone ? 0 : rounding_of(inherited[parent]).size;
      const int64_t done = parent == kNone ? work : work_on_tree;
      if (done >= budget && done >= kWorkPerRestart * restart)
        tasks.close(), work = work_on_tree = 0;
      if (parent != kNone && task_of[parent] != tasks.size()) {
        if (inherited[parent] != kNone) inherited[parent] = add(flatten({&inherited[parent], 1}));
        task_of[parent] = tasks.size();
      }
      const Index start = parent == kNone ? kNone : inherited[parent];
      circuit_.result[row] = inherited[row] = add_bounded(translate(plan_.deltas(row), start));
      task_of[row] = tasks.size();
      tasks.items.push_back(row);
      work += plan_.deltas(row).size() + kRowWork;
      work_on_tree += plan_.deltas(row).size() + kRowWork;
    }
    if (work > 0) tasks.close();
  }

  // The start comes last: the deltas are then added up while they are small, and round less.
  Span<Index> translate(Span<Index> terms, Index start) {
    list_.clear();
    for (Index term : terms) {
      Index operand = operand_of(term);
      if (operand >= plan_.columns) operand = sum_operand_[operand - plan_.columns];
      if (operand != kNone) list_.push_back(with_sign_of(term, operand));
    }
    if (start != kNone) list_.push_back(start);
    return list_;
  }

  Rounding rounding_of(Index operand) const {
    if (operand == kNone) return {0};
    return operand < circuit_.inputs ? Rounding{} : roundings_[operand - circuit_.inputs];
  }

  // Where a chain has gathered too much rounding, its sum starts afresh from the inputs.
  Index add_bounded(Span<Index> terms) {
    const Index first_new = circuit_.terms.size();
    const Index operand = add(terms);
    const auto is_node = [&](Index term) { return operand_of(term) >= circuit_.inputs; };
    if (rounding_of(operand).acceptable() || std::none_of(terms.begin(), terms.end(), is_node)) {
      return operand;
    }
    roundings_.resize(first_new);
    circuit_.terms.indptr.resize(size_t(first_new) + 1);
    circuit_.terms.items.resize(circuit_.terms.total());
    return add(flatten(terms));
  }

  // Returns an operand equal to the sum of the terms.
  Index add(Span<Index> terms) {
    if (terms.empty()) return kNone;
    if (terms.size() == 1 && !subtracts(terms[0])) return terms[0];
    if (terms.size() > kMaxTerms) {
      std::vector<Index> pieces;
      for (int64_t first = 0; first < terms.size(); first += kMaxTerms) {
        pieces.push_back(add({&terms[first], std::min<int64_t>(kMaxTerms, terms.size() - first)}));
      }
      return add(pieces);
    }
    if (circuit_.terms.size() >= kMaxIndex - circuit_.inputs) {
      throw std::invalid_argument("the matrix's columns and rows together exceed 32-bit indices");
    }
    Rounding total{0};
    for (Index term : terms) {
      const Rounding part = rounding_of(operand_of(term));
      total.size += subtracts(term) ? -part.size : part.size;
      total.variance += part.variance + total.size * total.size;
      total.cancels |= part.cancels || subtracts(term);
    }
    roundings_.push_back(total);
    circuit_.terms.append(terms);
    return circuit_.inputs + circuit_.terms.size() - 1;
  }

  // The same sum over the inputs alone, with everything that cancels left out.
  std::vector<Index> flatten(Span<Index> terms) {
    std::vector<Count> counts;
    std::map<Index, uint64_t> nodes;
    auto visit = [&](Span<Index> list, uint64_t times) {
      for (Index term : list) {
        const uint64_t signed_times = subtracts(term) ? -times : times;
        if (operand_of(term) < circuit_.inputs) {
          counts.push_back({operand_of(term), signed_times});
        } else {
          nodes[operand_of(term)] += signed_times;
        }
      }
    };
    visit(terms, 1);
    while (!nodes.empty()) {
      const auto [node, times] = *nodes.rbegin();
      nodes.erase(node);
      if (times != 0) visit(circuit_.terms[node - circuit_.inputs], times);
    }
    combine(counts);

    std::vector<Index> flat;
    for (auto [operand, times] : counts) {
      const bool negative = int64_t(times) < 0;
      // A count is written in binary, by doubling.
      for (uint64_t rest = negative ? -times : times; rest != 0; rest /= 2) {
        if (rest % 2 == 1) flat.push_back(negative ? ~operand : operand);
        if (rest > 1) operand = add(std::vector<Index>{operand, operand});
      }
    }
    return flat;
  }

  const PlanView& plan_;
  Circuit circuit_;
  std::vector<Rounding> roundings_;
  std::vector<Index> sum_operand_, list_;
};

}  // namespace

Circuit build_circuit(const PlanView& plan, Span<Index> roots) {
  return Builder(plan).build(roots);
}

}  // namespace cbm
