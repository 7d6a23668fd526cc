#include "compress/identical_rows.h"

#include "core/hash.h"

namespace cbm {

std::vector<Index> first_identical(const Team& team, ListsView lists) {
  std::vector<uint64_t> hashes(lists.size());
  team.for_each(lists.size(), 1024, [&](Index i, int) {
    uint64_t hash = 0;
    for (Index item : lists[i]) hash += mix(item);
    hashes[i] = hash;
  });

  size_t buckets = 1;
  while (buckets < 2 * size_t(lists.size())) buckets *= 2;
  std::vector<Index> table(buckets, kNone), first(lists.size());
  for (Index i = 0; i < lists.size(); ++i) {
    size_t bucket = hashes[i] & (buckets - 1);
    while (table[bucket] != kNone && hashes[table[bucket]] != hashes[i]) {
      bucket = (bucket + 1) & (buckets - 1);
    }
    if (table[bucket] == kNone) table[bucket] = i;
    first[i] = table[bucket];
  }

  // A collision of hashes only costs a missed match.
  team.for_each(lists.size(), 1024, [&](Index i, int) {
    if (first[i] == i) return;
    const Span<Index> a = lists[i], b = lists[first[i]];
    if (!std::equal(a.begin(), a.end(), b.begin(), b.end())) first[i] = i;
  });
  return first;
}

}  // namespace cbm
