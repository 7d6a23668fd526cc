#include "compress/shared_sums.h"

#include "compress/identical_rows.h"
#include "compress/similar_order.h"

namespace cbm {
namespace {

// Taking an item out of a list moves those after it, so long lists are mined in pieces.
constexpr size_t kMaxPiece = 2048;
// Groups of similar lists are mined side by side. Their size keeps each within the caches.
constexpr Offset kGroupEntries = 1 << 22;

// What the rows add, and what they subtract, as separate sets.
struct Pieces {
  explicit Pieces(const PlanView& plan) {
    sets.items.reserve(plan.terms.total());
    for (Index row = 0; row < plan.rows(); ++row) {
      for (bool minus : {false, true}) {
        auto close = [&] { sets.close(), subtracted.push_back(minus); };
        for (Index term : plan.deltas(row)) {
          if (subtracts(term) != minus) continue;
          if (sets.items.size() - sets.total() == kMaxPiece) close();
          sets.items.push_back(operand_of(term));
        }
        if (Offset(sets.items.size()) > sets.total()) close();
      }
      first_of_row.push_back(as_count(subtracted.size()));
    }
  }

  Lists sets;
  std::vector<bool> subtracted;
  std::vector<Index> first_of_row{0};
};

Lists cut_into_groups(ListsView sets, const std::vector<Index>& order) {
  Offset total = 0, filled = 0;
  for (Index set : order) total += sets[set].size();
  const Offset share = total / (total / kGroupEntries + 1);
  Lists groups;
  for (Index set : order) {
    groups.items.push_back(set);
    filled += sets[set].size();
    if (filled > share || set == order.back()) groups.close(), filled = 0;
  }
  return groups;
}

// Mines each distinct piece once. The result has the shared sums, and then each piece's operands.
Plan mine_pieces(const Team& team, ListsView sets, Index columns, const MiningOptions& options) {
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
  const Lists groups = cut_into_groups(sets, distinct);
  std::vector<Plan> mined(groups.size());
  team.for_each(groups.size(), 1, [&](Index group, int) {
    mined[group] = mine(team, sets, groups[group], columns, options);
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
  Pieces pieces(plan);
  Lists terms = mine_pieces(team, pieces.sets, plan.columns, options).terms;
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

Plan inline_sums(const Team& team, const PlanView& plan, int min_gain) {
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
    if (!terms.empty() && (int64_t(terms.size()) - 1) * (uses[sum] - 1) - 1 >= min_gain) {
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
