// The product kernel does the sums. Everything else in a step is one pass over the nodes: it picks
// out a node's sum, adds the jump, measures the change, and writes the next step's input. A step
// waits mostly for memory, so it reads as few vectors as it can.
#include "analysis/pagerank.h"

#include <cmath>
#include <numeric>

#include "analysis/extrapolation.h"
#include "core/memory.h"

namespace cbm {
namespace {

// Totals are kept by chunk and added in order, so the bits do not depend on the threads.
constexpr int64_t kChunk = 4096;

struct Totals {
  double change = 0, linked = 0;  // the second is the score of the nodes that have links
};

// A row with one entry has its sum in an input's slot, which the pass over the nodes overwrites. So
// each step first copies those inputs to slots of their own, after the schedule's.
struct Results {
  explicit Results(const Schedule& schedule)
      : slot(schedule.result_slot.begin(), schedule.result_slot.end()) {
    for (Index& place : slot) {
      if (place == kNone || place >= schedule.header.columns) continue;
      copied.push_back(place);
      place = as_count(schedule.header.slots + copied.size() - 1);
    }
  }

  std::vector<Index> slot, copied;
};

// On vectors this is a mask. On plain numbers it would be a branch, and often mispredicted.
double if_positive(double test, double value) {
  typedef double Pair __attribute__((vector_size(16)));
  return (Pair{test} > 0 ? Pair{value} : Pair{})[0];
}

// Slot -1, which kNone names, holds 0.
template <bool Scaled, bool Personal>
Totals update(const PageRank problem, const Index* result_slot, double* slots, double jumping,
              int64_t first, int64_t end) {
  Totals totals;
  for (int64_t i = first; i < end; ++i) {
    const double arrived = Scaled ? problem.left[i] * slots[result_slot[i]] : slots[result_slot[i]];
    const double score = arrived + (Personal ? jumping * problem.jump[i] : jumping);
    const double right = problem.right[i];
    totals.change += std::abs(score - problem.x[i]);
    totals.linked += if_positive(right, score);
    problem.x[i] = score;
    slots[i] = score * right;
  }
  return totals;
}

}  // namespace

double power_steps(const Schedule& schedule, const PageRank& problem, double tol, int64_t steps,
                   const Target& target, int threads) {
  const int64_t nodes = schedule.header.rows;
  const Results results(schedule);
  const Block memory((1 + schedule.header.slots + results.copied.size()) * sizeof(double));
  double* const slots = reinterpret_cast<double*>(memory.data()) + 1;
  double* const copies = slots + schedule.header.slots;
  slots[kNone] = 0;
  Totals totals = {INFINITY, 0};
  const auto take_in_x = [&] {
    double linked = 0;
    for (int64_t i = 0; i < nodes; ++i) {
      slots[i] = problem.x[i] * problem.right[i];
      linked += if_positive(problem.right[i], problem.x[i]);
    }
    totals.linked = linked;
  };
  take_in_x();
  Extrapolation extrapolation;

  Panel panel{};
  panel.slots = slots;
  const auto sweep = target.kernels(Dtype::kFloat64, Reduce::kSum, 1, 1).sweep;
  const auto pass = problem.left ? (problem.jump ? update<true, true> : update<true, false>)
                                 : (problem.jump ? update<false, true> : update<false, false>);
  std::vector<Totals> parts(ceil_div(nodes, kChunk));
  const Team team(schedule.terms.size() + nodes > 8 * kChunk ? threads : 1);
  const Team team_for_copies(results.copied.size() > kChunk ? threads : 1);
  for (; steps > 0 && !(totals.change <= tol); --steps) {
    const double jumping = (1 - problem.damping * totals.linked) / (problem.jump ? 1 : nodes);
    team_for_copies.for_shares(results.copied.size(), [&](int64_t first, int64_t end) {
      for (int64_t k = first; k < end; ++k) copies[k] = slots[results.copied[k]];
    });
    for_each_task(team, schedule, [&](Index task) { sweep(schedule, panel, task); });
    team.for_shares(parts.size(), [&](int64_t first_part, int64_t end_part) {
      for (int64_t part = first_part; part < end_part; ++part) {
        const int64_t first = part * kChunk, end = std::min(nodes, first + kChunk);
        parts[part] = pass(problem, results.slot.data(), slots, jumping, first, end);
      }
    });
    totals = {};
    for (const Totals& part : parts) totals.change += part.change, totals.linked += part.linked;
    if (!problem.extrapolates || totals.change <= tol) continue;
    if (!extrapolation.after_step(totals.change, problem.x, nodes)) continue;
    // A step's change bounds the error only if it starts from scores that add up to 1.
    const double share = 1 / std::accumulate(problem.x, problem.x + nodes, 0.0);
    for (int64_t i = 0; i < nodes; ++i) problem.x[i] *= share;
    take_in_x();
  }
  return totals.change;
}

}  // namespace cbm
