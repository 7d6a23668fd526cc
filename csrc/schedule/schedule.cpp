// The second half of scheduling: gives each node of a circuit a task, a place in it, and a slot.
#include "schedule/schedule.h"

#include <tuple>

#include "schedule/communities.h"

namespace cbm {
namespace {

// Levels of shared nodes with less work than this are not worth a barrier each.
constexpr Offset kSharedTaskWork = 1024;

std::vector<Index> roots_by_length(const PlanView& plan) {
  const std::vector<Index> roots = roots_of(plan.parent);
  std::vector<Index> order =
      nearby_by_length(roots.size(), [&](Index k) { return plan.deltas(roots[k]).size(); });
  for (Index& k : order) k = roots[k];
  return order;
}

// Who computes each node: the one task that needs it, or else a stage before all tasks.
class Owners {
 public:
  static constexpr Index kShared = -2;

  explicit Owners(const Circuit& circuit) : circuit_(circuit), task_(circuit.terms.size(), kNone) {
    for (Index task = 0; task < circuit.tasks.size(); ++task) {
      for (Index row : circuit.tasks[task]) claim(circuit.result[row], task);
    }
    for (Index node = task_.size(); node-- > 0;) {
      if (task_[node] == kNone) continue;
      for (Index term : circuit.terms[node]) claim(operand_of(term), task_[node]);
    }
  }

  Index operator[](Index node) const { return task_[node]; }

  // The nodes of each task, in the circuit's order.
  Lists by_task() const {
    std::vector<Index> keys(task_);
    std::replace(keys.begin(), keys.end(), kShared, kNone);
    return group_by(keys, circuit_.tasks.size());
  }

  // How many nodes with the same owner lie on the longest chain below each node.
  std::vector<Index> levels() const {
    std::vector<Index> level(task_.size());
    for (Index node = 0; node < circuit_.terms.size(); ++node) {
      for (Index term : circuit_.terms[node]) {
        const Index below = operand_of(term) - circuit_.inputs;
        if (below >= 0 && task_[below] == task_[node]) {
          level[node] = std::max(level[node], level[below] + 1);
        }
      }
    }
    return level;
  }

 private:
  void claim(Index operand, Index task) {
    if (operand < circuit_.inputs) return;
    Index& owner = task_[operand - circuit_.inputs];
    owner = owner == kNone || owner == task ? task : kShared;
  }

  const Circuit& circuit_;
  std::vector<Index> task_;
};

class Writer {
 public:
  Writer(const Team& team, const Circuit& circuit, Layout layout)
      : team_(team),
        circuit_(circuit),
        layout_(layout),
        owners_(circuit),
        level_(owners_.levels()),
        slot_(circuit.terms.size(), kNone),
        slots_(layout == Layout::kSweep ? circuit.inputs : 0) {
    terms_.reserve(circuit.terms.total() + circuit.result.size() + kLookAhead);
  }

  void write(const Allocate& allocate) {
    write_shared_stages();
    stages_.push_back(tasks_.size());
    if (layout_ == Layout::kSweep) {
      write_sweep();
    } else {
      write_walk();
    }
    stages_.push_back(tasks_.size());
    begin_task();
    terms_.resize(terms_.size() + kLookAhead);
    slot_terms_.resize(slot_terms_.size() + kLookAhead);
    const auto& items = circuit_.terms.items;
    const bool any_minus = std::any_of(items.begin(), items.end(), subtracts);
    pack({{0, layout_, int64_t(circuit_.result.size()), circuit_.inputs, slots_, any_minus, 0},
          stages_,
          tasks_,
          terms_,
          slot_terms_,
          steps_,
          lengths_,
          result_slot_,
          {},
          {},
          {}},
         allocate);
  }

 private:
  bool is_input(Index operand) const { return operand < circuit_.inputs; }
  Index node_of(Index operand) const { return operand - circuit_.inputs; }
  Index place_of(Index operand) const {
    return is_input(operand) ? operand : slot_[node_of(operand)];
  }

  void begin_task() {
    team_.poll();
    tasks_.push_back({Offset(steps_.size() + lengths_.size()), Offset(terms_.size()),
                      Offset(slot_terms_.size())});
  }

  void write_step(Span<Index> terms, Index row, Index slot) {
    uint8_t inputs = 0;
    for (Index term : terms) {
      const bool of_input = is_input(operand_of(term));
      auto& stream = of_input || layout_ == Layout::kSweep ? terms_ : slot_terms_;
      stream.push_back(Term(place_of(operand_of(term))) << 1 | subtracts(term));
      inputs += of_input;
    }
    if (layout_ == Layout::kSweep) {
      lengths_.push_back(terms.size());
    } else {
      steps_.push_back({row, slot, inputs, uint8_t(terms.size())});
    }
  }

  void write_in_new_slot(Index node) {
    slot_[node] = slots_++;
    write_step(circuit_.terms[node], kNone, slot_[node]);
  }

  void sort_by_level_and_length(std::vector<Index>& nodes) const {
    auto key = [&](Index node) { return std::pair(level_[node], circuit_.terms[node].size()); };
    std::stable_sort(nodes.begin(), nodes.end(), [&](Index a, Index b) { return key(a) < key(b); });
  }

  // One stage a level. A run of thin levels becomes one task, which keeps their order by itself.
  void write_shared_stages() {
    std::vector<Index> keys(level_.size(), kNone);
    Index depth = 0;
    for (Index node = 0; node < circuit_.terms.size(); ++node) {
      if (owners_[node] != Owners::kShared) continue;
      keys[node] = level_[node];
      depth = std::max(depth, level_[node] + 1);
    }
    const Lists levels = group_by(keys, depth);
    bool in_thin_run = false;
    for (Index level = 0; level < depth; ++level) {
      std::vector<Index> nodes(levels[level].begin(), levels[level].end());
      sort_by_level_and_length(nodes);
      Offset work = 0;
      for (Index node : nodes) work += circuit_.terms[node].size();
      const bool thin = work < kSharedTaskWork;
      if (!(thin && in_thin_run)) {
        stages_.push_back(tasks_.size());
        begin_task();
      }
      in_thin_run = thin;
      Offset filled = 0;
      for (Index node : nodes) {
        if (!thin && 2 * filled >= kSharedTaskWork) begin_task(), filled = 0;
        filled += circuit_.terms[node].size();
        write_in_new_slot(node);
      }
    }
  }

  void write_sweep() {
    const Lists by_task = owners_.by_task();
    for (Index task = 0; task < by_task.size(); ++task) {
      begin_task();
      std::vector<Index> nodes(by_task[task].begin(), by_task[task].end());
      sort_by_level_and_length(nodes);
      for (Index node : nodes) write_in_new_slot(node);
    }
    for (Index result : circuit_.result) {
      result_slot_.push_back(result == kNone ? kNone : place_of(result));
    }
  }

  void write_walk() {
    reads_left_.resize(circuit_.terms.size());
    auto count_read = [&](Index operand) {
      if (!is_input(operand)) ++reads_left_[node_of(operand)];
    };
    for (Index result : circuit_.result) count_read(result);
    for (Index node = 0; node < circuit_.terms.size(); ++node) {
      if (owners_[node] == kNone) continue;
      for (Index term : circuit_.terms[node]) count_read(operand_of(term));
    }
    for (Index task = 0; task < circuit_.tasks.size(); ++task) {
      begin_task();
      free_slots_.clear();  // tasks run side by side, so each has slots of its own
      for (Index row : circuit_.tasks[task]) walk_to(row);
    }
  }

  // Computes whatever the row still lacks, just before it is needed, and then the row.
  void walk_to(Index row) {
    const Index result = circuit_.result[row];
    if (result == kNone || place_of(result) != kNone) {
      write_step({&result, result != kNone}, row, kNone);
      release(result);
      return;
    }
    pending_.push_back({node_of(result), 0});
    while (!pending_.empty()) {
      auto& [node, next] = pending_.back();
      const Span<Index> terms = circuit_.terms[node];
      while (next < terms.size() && place_of(operand_of(terms[next])) != kNone) ++next;
      if (next < terms.size()) {
        pending_.push_back({node_of(operand_of(terms[next])), 0});
        continue;
      }
      const bool is_row = pending_.size() == 1;
      for (Index term : terms) release(operand_of(term));
      reads_left_[node] -= is_row;
      if (reads_left_[node] > 0) slot_[node] = take_slot();
      write_step(terms, is_row ? row : kNone, slot_[node]);
      pending_.pop_back();
    }
  }

  void release(Index operand) {
    if (is_input(operand) || owners_[node_of(operand)] == Owners::kShared) return;
    if (--reads_left_[node_of(operand)] == 0) free_slots_.push_back(place_of(operand));
  }

  Index take_slot() {
    if (free_slots_.empty()) return slots_++;
    const Index slot = free_slots_.back();
    free_slots_.pop_back();
    return slot;
  }

  const Team& team_;
  const Circuit& circuit_;
  const Layout layout_;
  const Owners owners_;
  const std::vector<Index> level_;
  std::vector<Index> slot_;
  Index slots_;

  std::vector<Offset> reads_left_;
  std::vector<Index> free_slots_;
  std::vector<std::pair<Index, int>> pending_;

  std::vector<Index> stages_, result_slot_;
  std::vector<Task> tasks_;
  std::vector<Term> terms_, slot_terms_;
  std::vector<WalkStep> steps_;
  std::vector<uint8_t> lengths_;
};

}  // namespace

void build_schedule(const Team& team, const PlanView& plan, Layout layout, RowOrder order,
                    const Allocate& allocate) {
  const Circuit circuit = build_circuit(
      plan, order == RowOrder::kByLength ? roots_by_length(plan) : roots_by_community(team, plan));
  Writer(team, circuit, layout).write(allocate);
}

}  // namespace cbm
