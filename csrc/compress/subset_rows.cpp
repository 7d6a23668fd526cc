// A row that contains another has that row's rarest column. So each row is filed under its rarest
// column alone, and a search reads the files of its own columns, longest rows first. Most rows in
// them fail on one of their next rarest columns, which are filed with them.
//
// A search stops once its budget is spent, which keeps the time linear in the entries.
#include "compress/subset_rows.h"

#include <array>
#include <numeric>
#include <tuple>

namespace cbm {
namespace {

constexpr int kProbes = 6;
// Looking a column up costs this many times less than meeting a row does in nearest_rows.cpp.
constexpr int kLookUpsPerMeeting = 8;

struct Candidate {
  Index row, length;
  std::array<Index, kProbes> rarest;  // a short row repeats its last
};

// Candidates by their rarest column, and then longest first.
class Files {
 public:
  Files(const Team& team, ListsView rows, Index columns)
      : candidates_(rows.size()), starts_(size_t(columns) + 1) {
    std::vector<Index> uses(columns);
    for (Index row = 0; row < rows.size(); ++row) {
      for (Index column : rows[row]) ++uses[column];
    }
    const auto rarer = [&](Index a, Index b) {
      return std::tie(uses[a], a) < std::tie(uses[b], b);
    };
    team.for_each(rows.size(), 256, [&](Index row, int) {
      Candidate& one = candidates_[row] = {row, Index(rows[row].size()), {}};
      const auto end = std::partial_sort_copy(rows[row].begin(), rows[row].end(),
                                              one.rarest.begin(), one.rarest.end(), rarer);
      std::fill(end, one.rarest.end(), end[-1]);
    });
    std::sort(candidates_.begin(), candidates_.end(), [](const Candidate& a, const Candidate& b) {
      return std::tie(a.rarest[0], b.length, a.row) < std::tie(b.rarest[0], a.length, b.row);
    });
    for (const Candidate& one : candidates_) ++starts_[one.rarest[0] + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  }

  Span<Candidate> shorter_than(Index length, Index column) const {
    const Candidate* const end = candidates_.data() + starts_[column + 1];
    const Candidate* const first =
        std::partition_point(candidates_.data() + starts_[column], end,
                             [&](const Candidate& one) { return one.length >= length; });
    return {first, end - first};
  }

 private:
  std::vector<Candidate> candidates_;
  std::vector<Index> starts_;
};

// One row's search. `in_row` marks the columns of `own`.
struct Search {
  ListsView rows;
  const Files& files;
  Span<Index> own;
  const uint8_t* in_row;
  Index alpha;
  Offset budget;

  // Checking only the winner in full is enough, unless it fails.
  Index best() {
    const Index likely = longest([](Index) { return true; });
    if (likely == kNone || contains(likely)) return likely;
    return longest([&](Index row) { return contains(row); });
  }

  bool contains(Index row) {
    const Span<Index> other = rows[row];
    const Index* const missing =
        std::find_if_not(other.begin(), other.end(), [&](Index item) { return in_row[item]; });
    budget -= missing - other.begin();
    return missing == other.end();
  }

  template <class Accept>
  Index longest(Accept accept) {
    Index found = kNone, length = alpha;
    for (Index column : own) {
      for (const Candidate& one : files.shorter_than(own.size(), column)) {
        if (one.length <= length) break;
        if ((budget -= kProbes) < 0) return found;
        uint8_t plausible = 1;
        for (Index probe : one.rarest) plausible &= in_row[probe];
        if (plausible && accept(one.row)) found = one.row, length = one.length;
      }
    }
    return found;
  }
};

}  // namespace

std::vector<Index> largest_subsets(const Team& team, ListsView rows, Index columns,
                                   const TreeOptions& options) {
  const Files files(team, rows, columns);
  std::vector<Index> parent(rows.size());
  std::vector<std::vector<uint8_t>> marks(team.size());
  team.for_each(rows.size(), 64, [&](Index row, int thread) {
    std::vector<uint8_t>& in_row = marks[thread];
    in_row.resize(columns);
    for (Index column : rows[row]) in_row[column] = 1;
    const Offset budget = Offset(kLookUpsPerMeeting) * options.effort * (rows[row].size() + 16);
    parent[row] = Search{rows, files, rows[row], in_row.data(), options.alpha, budget}.best();
    for (Index column : rows[row]) in_row[column] = 0;
  });
  return parent;
}

}  // namespace cbm
