// The product kernel does the sums. Everything else in a step is one pass over the nodes: it picks
// out a node's sum, adds the jump, measures the change, and writes the next step's input. There
// are two sets of slots, as the sums of one step are read while the inputs of the next are written.
#include "analysis/pagerank.h"

#include <cmath>

#include "core/memory.h"

namespace cbm {
namespace {

// Totals are kept by chunk and added in order, so the bits do not depend on the threads.
constexpr int64_t kChunk = 4096;

struct Totals {
  double change = 0, followed = 0;
};

// Slot -1, which kNone names, holds 0.
template <bool Scaled>
Totals update(const PageRank problem, const Index* result_slot, const double* sums, double jumping,
              double* inputs, int64_t first, int64_t end) {
  Totals totals;
  for (int64_t i = first; i < end; ++i) {
    const double arrived = Scaled ? problem.left[i] * sums[result_slot[i]] : sums[result_slot[i]];
    const double score = arrived + jumping * problem.jump[i];
    totals.change += std::abs(score - problem.x[i]);
    totals.followed += score * problem.follows[i];
    problem.x[i] = score;
    inputs[i] = score * problem.right[i];
  }
  return totals;
}

}  // namespace

double power_steps(const Schedule& schedule, const PageRank& problem, double tol, int64_t steps,
                   const Target& target, int threads) {
  const int64_t nodes = schedule.header.rows, stride = schedule.header.slots + 1;
  const Block memory(2 * stride * sizeof(double));
  double *slots = reinterpret_cast<double*>(memory.data()) + 1, *other = slots + stride;
  slots[kNone] = other[kNone] = 0;
  Totals totals = {INFINITY, 0};
  for (int64_t i = 0; i < nodes; ++i) {
    slots[i] = problem.x[i] * problem.right[i];
    totals.followed += problem.x[i] * problem.follows[i];
  }

  const auto sweep = target.kernels(Dtype::kFloat64, Reduce::kSum, 1, 1).sweep;
  std::vector<Totals> parts(ceil_div(nodes, kChunk));
  for (; steps > 0 && !(totals.change <= tol); --steps) {
    Panel panel{};
    panel.slots = slots;
    CBM_OMP(omp parallel num_threads(threads) if (schedule.terms.size() + nodes > 8 * kChunk)) {
      for (Index stage = 0; stage + 1 < schedule.stages.size(); ++stage) {
        CBM_OMP(omp for schedule(dynamic))
        for (Index task = schedule.stages[stage]; task < schedule.stages[stage + 1]; ++task) {
          sweep(schedule, panel, task);
        }
      }
      CBM_OMP(omp for schedule(static))
      for (size_t part = 0; part < parts.size(); ++part) {
        parts[part] = (problem.left ? update<true>
                                    : update<false>)(problem, schedule.result_slot.begin(), slots,
                                                     1 - totals.followed, other, part * kChunk,
                                                     std::min<int64_t>(nodes, (part + 1) * kChunk));
      }
    }
    totals = {};
    for (const Totals& part : parts) totals.change += part.change, totals.followed += part.followed;
    std::swap(slots, other);
  }
  return totals.change;
}

}  // namespace cbm
