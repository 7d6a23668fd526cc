#include "compress/shared_sums.h"

#include <utility>

#include "compress/identical_rows.h"
#include "compress/prefix_trees.h"
#include "compress/similar_order.h"

namespace cbm {
namespace {

// Taking an item out of a list moves those after it, so long lists are mined in pieces.
constexpr size_t kMaxPiece = 2048;
// Groups of similar lists are mined side by side. Their size keeps each within the caches.
constexpr Offset kGroupEntries = 1 << 22;

// For each column, which of so many ranges with equally many entries it lies in.
std::vector<Index> slices_of_columns(const PlanView& plan, int slices) {
  std::vector<Index> slice(plan.columns);
  if (slices <= 1) return slice;
  for (Index row = 0; row < plan.rows(); ++row) {
    for (Index term : plan.deltas(row)) ++slice[operand_of(term)];
  }
  Offset before = 0;
  for (Index& uses : slice)
    before += std::exchange(uses, before * slices / (plan.terms.total() + 1));
  return slice;
}

// What the rows add, and what they subtract, as separate sets within each slice.
struct Pieces {
  Pieces(const PlanView& plan, int slices) : slice(slices_of_columns(plan, slices)) {
    sets.items.reserve(plan.terms.total());
    for (Index row = 0; row < plan.rows(); ++row) {
      for (bool minus : {false, true}) {
        auto close = [&] { sets.close(), subtracted.push_back(minus); };
        for (Index term : plan.deltas(row)) {
          if (subtracts(term) != minus) continue;
          const size_t length = sets.items.size() - sets.total();
          const bool leaves_slice =
              slices > 1 && length > 0 && slice[sets.items.back()] != slice[operand_of(term)];
          if (length == kMaxPiece || leaves_slice) close();
          sets.items.push_back(operand_of(term));
        }
        if (Offset(sets.items.size()) > sets.total()) close();
      }
      first_of_row.push_back(as_count(subtracted.size()));
    }
  }

  Index slice_of(Index piece) const { return slice[sets[piece][0]]; }

  std::vector<Index> slice;
  Lists sets;
  std::vector<bool> subtracted;
  std::vector<Index> first_of_row{0};
};

Lists cut_into_groups(const Pieces& pieces, std::vector<Index> order) {
  const auto by_slice = [&](Index a, Index b) { return pieces.slice_of(a) < pieces.slice_of(b); };
  if (!std::is_sorted(order.begin(), order.end(), by_slice))
    std::stable_sort(order.begin(), order.end(), by_slice);
  Lists groups;
  for (auto first = order.begin(); first != order.end();) {
    const auto end = std::upper_bound(first, order.end(), *first, by_slice);
    Offset total = 0, filled = 0;
    for (auto set = first; set != end; ++set) total += pieces.sets[*set].size();
    const Offset share = total / (total / kGroupEntries + 1);
    for (; first != end; ++first) {
      groups.items.push_back(*first);
      filled += pieces.sets[*first].size();
      if (filled > share || first + 1 == end) groups.close(), filled = 0;
    }
  }
  return groups;
}

// Mines each distinct piece once. The result has the shared sums, and then each piece's operands.
Plan mine_pieces(const Team& team, const Pieces& pieces, Index columns,
                 const MiningOptions& options) {
  const ListsView sets = pieces.sets;
  std::vector<Index> first = first_identical(team, sets), distinct;
  std::vector<bool> repeated(sets.size());
  for (Index set = 0; set < sets.size(); ++set) {
    if (sets[set].size() < 2) continue;
    if (first[set] == set) distinct.push_back(set);
    if (first[set] != set) repeated[first[set]] = true;
  }
  sort_by_similarity(team, sets, distinct);
  // A repeated piece is a biclique as it stands, and one level has no room for more.
  if (!options.nested) {
    distinct.erase(
        std::remove_if(distinct.begin(), distinct.end(), [&](Index set) { return repeated[set]; }),
        distinct.end());
  }
  const Lists groups = cut_into_groups(pieces, distinct);
  std::vector<Plan> mined(groups.size());
  team.for_each(groups.size(), 1, [&](Index group, int) {
    mined[group] = (options.phases > 0 ? mine_prefix_trees : mine)(team, sets, groups[group],
                                                                   columns, options);
  });

  Plan result = {{}, std::vector<Index>(sets.size(), kNone)};
  std::vector<Span<Index>> rest(sets.size());
  for (Index set = 0; set < sets.size(); ++set) rest[set] = sets[set];
  for (Index group = 0; group < groups.size(); ++group) {
    Lists& terms = mined[group].terms;
    const Index sums = terms.size() - groups[group].size(), earlier = result.terms.size();
    as_count(int64_t(columns) + earlier + sums);
    for (Index& operand : terms.items) operand += operand < columns ? 0 : earlier;
    for (Index sum = 0; sum < sums; ++sum) result.terms.append(terms[sum]);
    for (Index i = 0; i < groups[group].size(); ++i) rest[groups[group][i]] = terms[sums + i];
  }
  std::vector<Index> whole(sets.size());
  for (Index set = 0; set < sets.size(); ++set) {
    if (!repeated[set]) continue;
    whole[set] = as_count(int64_t(columns) + result.terms.size());
    result.terms.append(rest[set]);
    rest[set] = {&whole[set], 1};
  }
  for (Index set = 0; set < sets.size(); ++set) result.terms.append(rest[first[set]]);
  return result;
}

Plan with_all_sums(const Team& team, const PlanView& plan, const MiningOptions& options) {
  Pieces pieces(plan, options.slices);
  Lists terms = mine_pieces(team, pieces, plan.columns, options).terms;
  // The pieces lie in the order of their rows, so they need only their signs and fewer pointers.
  const Index sums = terms.size() - pieces.sets.size();
  for (Index piece = 0; piece < pieces.sets.size(); ++piece) {
    if (!pieces.subtracted[piece]) continue;
    for (Offset k = terms.indptr[sums + piece]; k < terms.indptr[sums + piece + 1]; ++k) {
      terms.items[k] = ~terms.items[k];
    }
  }
  std::vector<Offset> indptr(terms.indptr.begin(), terms.indptr.begin() + sums);
  for (Index piece : pieces.first_of_row) indptr.push_back(terms.indptr[sums + piece]);
  terms.indptr = std::move(indptr);
  return {std::move(terms), {plan.parent.begin(), plan.parent.end()}};
}

}  // namespace

Plan share_sums(const Team& team, const PlanView& plan, const MiningOptions& options) {
  return inline_sums(team, with_all_sums(team, plan, options).view(plan.columns), options.min_gain);
}

Plan inline_sums(const Team& team, const PlanView& plan, int min_gain, Index longest) {
  std::vector<int64_t> uses(plan.sums());
  for (Index list = plan.terms.size(); list-- > 0;) {
    if (list < plan.sums() && uses[list] == 0) continue;
    for (Index term : plan.terms[list]) {
      if (operand_of(term) >= plan.columns) ++uses[operand_of(term) - plan.columns];
    }
  }

  // What each old sum now reads as: one new sum, or its terms.
  Lists spelling;
  Plan result = {{}, {plan.parent.begin(), plan.parent.end()}};
  auto spell = [&](Span<Index> terms, std::vector<Index>& out) {
    for (Index term : terms) {
      if (operand_of(term) < plan.columns) {
        out.push_back(term);
        continue;
      }
      for (Index part : spelling[operand_of(term) - plan.columns])
        out.push_back(subtracts(term) ? ~part : part);
    }
  };
  std::vector<Index> terms;
  for (Index sum = 0; sum < plan.sums(); ++sum) {
    team.poll();
    terms.clear();
    if (uses[sum] > 0) spell(plan.terms[sum], terms);
    const int64_t length = terms.size();
    if (length > longest || (length > 0 && (length - 1) * (uses[sum] - 1) - 1 >= min_gain)) {
      result.terms.append(terms);
      terms.assign(1, plan.columns + result.terms.size() - 1);
    }
    spelling.append(terms);
  }
  for (Index row = 0; row < plan.rows(); ++row) {
    spell(plan.deltas(row), result.terms.items);
    result.terms.close();
  }
  return result;
}

}  // namespace cbm
