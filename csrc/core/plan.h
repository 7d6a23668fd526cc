// A plan writes a matrix of counts as a short program of sums:
//
//   shared sum s = ± inputs ± earlier shared sums
//   row i        = its parent row, if any, ± inputs ± shared sums
//
// Operands below `columns` are inputs, and operand columns + s is shared sum s. A term is an
// operand k to add, or ~k to subtract. The lists of the shared sums come first, then the rows'.
#pragma once

#include <vector>

#include "core/lists.h"

namespace cbm {

inline bool subtracts(Index term) { return term < 0; }
inline Index operand_of(Index term) { return term < 0 ? ~term : term; }
inline Index with_sign_of(Index term, Index operand) { return term < 0 ? ~operand : operand; }

struct PlanView {
  ListsView terms;
  Span<Index> parent;
  Index columns;

  Index rows() const { return parent.size(); }
  Index sums() const { return terms.size() - rows(); }
  Span<Index> deltas(Index row) const { return terms[sums() + row]; }
};

struct Plan {
  Lists terms;
  std::vector<Index> parent;

  PlanView view(Index columns) const { return {terms, parent, columns}; }
};

// Throws std::invalid_argument unless every index is in range and nothing depends on itself.
// All other functions on plans assume this.
void check_plan(const PlanView& plan);

// The rows in depth-first order, with each row's largest subtree last, so that a walk holds few
// parents at a time. Branches follow the order of `roots`. Rows on a cycle are left out.
std::vector<Index> depth_first_order(Span<Index> parent, Span<Index> roots);

// The rows that have no parent, in ascending order.
std::vector<Index> roots_of(Span<Index> parent);

// The product with a vector of ones, rounded only at the end.
std::vector<double> row_sums(const PlanView& plan);

// The most parents and shared sums that lie between a row and an input.
Index depth_of(const PlanView& plan);

// How many times an input counts. Arithmetic wraps, which is exact whenever the result fits.
struct Count {
  Index column;
  uint64_t times;
};

// Sorts by column, adds up the counts of each, and drops the zeros.
void combine(std::vector<Count>& counts);

// The matrix that a plan stands for, as CSR with sorted columns.
struct Expansion {
  Lists columns;
  std::vector<int64_t> places, repeats;  // the entries whose count is not 1, and those counts
};
Expansion expand(const PlanView& plan);

}  // namespace cbm
