// The first half of scheduling: a plan rewritten so that it is accurate and splits into tasks.
//
// In a circuit, rows and shared sums are the same thing: a node that adds up at most kMaxTerms
// operands. A parent is one more term. Operands below `inputs` are inputs, and operand inputs + k
// is node k. Every node comes after its operands.
#pragma once

#include <vector>

#include "core/plan.h"

namespace cbm {

// Longer lists are added up in pieces, so rounding does not grow with a hub's degree.
constexpr int kMaxTerms = 128;

struct Circuit {
  Index inputs;
  Lists terms;
  // The rows, task by task, in depth-first order. No row needs a row of another task.
  Lists tasks;
  // The operand that holds each row's sum, or kNone for a row with no entries.
  std::vector<Index> result;
};

// The trees of rows follow the order of `roots`, which changes no sum.
Circuit build_circuit(const PlanView& plan, Span<Index> roots);

}  // namespace cbm
