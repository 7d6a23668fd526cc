// A breadth-first search fixes each scale from the first weight that touches it. The weights'
// rounding gathers along the search's paths, so a few rounds of averaging spread it out again.
#include "compress/rank_one.h"

#include <cmath>

namespace cbm {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kRounds = 12;
// An error this many times the tolerance is no rounding.
constexpr double kHopeless = 1000;

struct Range {
  double low = kInfinity, high = 0;

  Range(const std::vector<double>& scales, const std::vector<Index>& members) {
    for (Index i : members) {
      low = std::min(low, std::abs(scales[i]));
      high = std::max(high, std::abs(scales[i]));
    }
  }
};

Scales search(const Team& team, ListsView rows, Index columns, Span<double> weights) {
  const Lists by_column = transpose(team, rows, columns);
  Scales scales = {std::vector<double>(rows.size(), 1), std::vector<double>(columns, 1), 1};
  std::vector<bool> row_seen(rows.size()), column_seen(columns);
  std::vector<Index> found_rows, found_columns;
  for (Index start = 0; start < rows.size(); ++start) {
    if (row_seen[start] || rows[start].empty()) continue;
    row_seen[start] = true;
    found_rows.assign(1, start);
    found_columns.clear();
    for (size_t next = 0; next < found_rows.size(); ++next) {
      const Index row = found_rows[next];
      for (Offset k = rows.indptr[row]; k < rows.indptr[row + 1]; ++k) {
        const Index column = rows.items[k];
        if (column_seen[column]) continue;
        column_seen[column] = true;
        found_columns.push_back(column);
        scales.right[column] = weights[k] / scales.left[row];
        for (Index other : by_column[column]) {
          if (row_seen[other]) continue;
          row_seen[other] = true;
          found_rows.push_back(other);
          const Index* place = std::lower_bound(rows[other].begin(), rows[other].end(), column);
          scales.left[other] = weights[place - rows.items] / scales.right[column];
        }
      }
    }
    // A component's scales are fixed only up to a factor. A power of two that evens the sides
    // out rounds nothing.
    const Range left(scales.left, found_rows), right(scales.right, found_columns);
    const double balance = std::exp2(std::round(std::log2(right.high / left.high) / 2));
    for (Index row : found_rows) scales.left[row] *= balance;
    for (Index column : found_columns) scales.right[column] /= balance;
    scales.spread = std::max({scales.spread, left.high / left.low, right.high / right.low});
  }
  return scales;
}

// Calls visit(row, column, error), with each weight's relative error.
template <class Visit>
void for_errors(ListsView rows, Span<double> weights, const Scales& scales, Visit visit) {
  for (Index row = 0; row < rows.size(); ++row) {
    for (Offset k = rows.indptr[row]; k < rows.indptr[row + 1]; ++k) {
      const Index column = rows.items[k];
      visit(row, column, weights[k] / (scales.left[row] * scales.right[column]) - 1);
    }
  }
}

void average(ListsView rows, Span<double> weights, Scales& scales, bool left_side) {
  std::vector<double>& side = left_side ? scales.left : scales.right;
  std::vector<double> total(side.size()), count(side.size());
  for_errors(rows, weights, scales, [&](Index row, Index column, double error) {
    total[left_side ? row : column] += error;
    ++count[left_side ? row : column];
  });
  for (size_t i = 0; i < side.size(); ++i) side[i] += side[i] * total[i] / std::max(1.0, count[i]);
}

}  // namespace

Scales find_scales(const Team& team, ListsView rows, Index columns, Span<double> weights,
                   double tolerance) {
  Scales scales = search(team, rows, columns, weights);
  for (int round = 0;; ++round) {
    double worst = 0;
    for_errors(rows, weights, scales, [&](Index, Index, double error) {
      worst = std::isfinite(error) ? std::max(worst, std::abs(error)) : kInfinity;
    });
    if (worst <= tolerance / 4 || (worst <= tolerance && round > 0)) return scales;
    if (worst > kHopeless * tolerance || round == kRounds) return {{}, {}, kInfinity};
    average(rows, weights, scales, true);
    average(rows, weights, scales, false);
  }
}

}  // namespace cbm
