#include "formats/renumber.h"

namespace cbm {

std::vector<int64_t> renumber(const Team& team, Span<Index> sources, Span<Index> targets,
                              Index size) {
  const Span<Index> ends[] = {sources, targets};
  std::vector<uint64_t> occurs[2];
  team.for_each(2, sources.size() < 1 << 16 ? 2 : 1, [&](int64_t end, int) {
    occurs[end].resize(ceil_div(size, 64));
    for (Index id : ends[end]) {
      if (id < 0 || id >= size) throw std::invalid_argument("each id must be below the size");
      occurs[end][id >> 6] |= uint64_t(1) << (id & 63);
    }
  });
  std::vector<int64_t> found;
  std::vector<Index> rank(size);
  for (Index id = 0; id < size; ++id) {
    if (!((occurs[0][id >> 6] | occurs[1][id >> 6]) >> (id & 63) & 1)) continue;
    rank[id] = found.size();
    found.push_back(id);
  }
  if (int64_t(found.size()) == size) return found;
  for (Span<Index> ids : ends) {
    team.for_each(ids.size(), 1 << 16,
                  [&](int64_t k, int) { const_cast<Index&>(ids[k]) = rank[ids[k]]; });
  }
  return found;
}

}  // namespace cbm
