#include "compress/similar_order.h"

#include "core/hash.h"

namespace cbm {

void sort_by_similarity(const Team& team, ListsView rows, std::vector<Index>& chosen) {
  std::vector<std::pair<uint64_t, Index>> keyed(chosen.size());
  team.for_each(chosen.size(), 1024, [&](Index i, int) {
    uint32_t high = UINT32_MAX, low = UINT32_MAX;
    for (Index column : rows[chosen[i]]) {
      const uint64_t hash = mix(column);
      high = std::min<uint32_t>(high, hash >> 32);
      low = std::min<uint32_t>(low, hash);
    }
    keyed[i] = {uint64_t(high) << 32 | low, chosen[i]};
  });
  std::sort(keyed.begin(), keyed.end());
  for (size_t i = 0; i < chosen.size(); ++i) chosen[i] = keyed[i].second;
}

}  // namespace cbm
