// Most counts are 1. So a breadth-first search gives each row and column the median of the scales
// that its known neighbours suggest, and a few more rounds outvote its early mistakes. What is left
// of the weights are small fractions, and each row is scaled by their common denominator.
#include "compress/multiples.h"

#include <cmath>

namespace cbm {
namespace {

constexpr int kRounds = 2, kLargestDenominator = 12, kLargestCount = 256;
constexpr double kSlack = 1e-4;

// The rows, or the columns.
struct Side {
  ListsView lists;
  std::vector<double> sizes, scale;  // of each entry's weight; 0 while a scale is unknown

  void vote(Index i, const Side& other, std::vector<double>& votes) {
    votes.clear();
    for (Offset k = lists.indptr[i]; k < lists.indptr[i + 1]; ++k) {
      const double known = other.scale[lists.items[k]];
      if (known > 0) votes.push_back(sizes[k] / known);
    }
    if (votes.empty()) return;
    const auto median = votes.begin() + (votes.size() - 1) / 2;
    std::nth_element(votes.begin(), median, votes.end());
    scale[i] = std::clamp(*median, 1e-150, 1e150);
  }
};

void search(Side& rows, Side& columns) {
  std::vector<Index> level, next;
  std::vector<double> votes;
  for (Index start = 0; start < rows.lists.size(); ++start) {
    if (rows.scale[start] > 0) continue;
    rows.scale[start] = 1;
    level.assign(1, start);
    for (Side *from = &rows, *to = &columns; !level.empty(); std::swap(from, to)) {
      next.clear();
      for (Index i : level) {
        for (Index j : from->lists[i]) {
          if (to->scale[j] == 0) to->vote(j, *from, votes), next.push_back(j);
        }
      }
      level.swap(next);
    }
  }
  for (int round = 0; round < kRounds; ++round) {
    for (Index i = 0; i < rows.lists.size(); ++i) rows.vote(i, columns, votes);
    for (Index j = 0; j < columns.lists.size(); ++j) columns.vote(j, rows, votes);
  }
}

}  // namespace

std::vector<int64_t> guess_counts(const Team& team, ListsView rows, Index columns,
                                  Span<double> weights) {
  const Lists by_column = transpose(team, rows, columns);
  Side left = {rows, std::vector<double>(weights.size()), std::vector<double>(rows.size())};
  Side right = {by_column, left.sizes, std::vector<double>(columns)};
  std::vector<Offset> next(by_column.indptr);
  for (Offset k = 0; k < weights.size(); ++k) {
    if (!std::isnormal(weights[k])) return {};
    left.sizes[k] = right.sizes[next[rows.items[k]]++] = std::abs(weights[k]);
  }
  search(left, right);

  std::vector<int64_t> counts(weights.size());
  const auto fits = [&](Index row, int denominator) {
    for (Offset k = rows.indptr[row]; k < rows.indptr[row + 1]; ++k) {
      const double count =
          denominator * left.sizes[k] / left.scale[row] / right.scale[rows.items[k]];
      if (!(count <= kLargestCount && std::abs(count - std::round(count)) < kSlack * count))
        return false;
      counts[k] = std::lround(count);
    }
    return true;
  };
  for (Index row = 0; row < rows.size(); ++row) {
    for (int denominator = 1; !fits(row, denominator); ++denominator) {
      if (denominator == kLargestDenominator) return {};
    }
  }
  return counts;
}

}  // namespace cbm
