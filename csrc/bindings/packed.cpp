// Operators for packed counts.
#include "succinct/packed.h"

#include "bindings/tensors.h"

namespace cbm {
namespace {

Tensor packed_build(int64_t codec, int64_t size, Tensor places, Tensor counts, Tensor monitor) {
  require(codec >= 0 && Word(codec) <= Word(Codec::kVariable), "codec", "is unknown");
  return to_tensor_as<int64_t>(pack_counts(watched_team(monitor), Codec(codec), size,
                                           as_span<int64_t>(places, "places"),
                                           as_span<int64_t>(counts, "counts")));
}

std::tuple<Tensor, Tensor, int64_t> packed_unpack(Tensor words, Tensor monitor) {
  const PackedCounts packed(as_words(words));
  std::vector<int64_t> places, counts;
  packed.unpack(watched_team(monitor), places, counts);
  return {to_tensor(places), to_tensor(counts), packed.size()};
}

// Place -1 gives 0.
Tensor packed_read(Tensor words, Tensor places) {
  const PackedCounts packed(as_words(words));
  std::vector<int64_t> counts;
  for (int64_t place : as_span<int64_t>(places, "places"))
    counts.push_back(place == kNone ? 0 : packed[place]);
  return to_tensor(counts);
}

// The place of each cell in packed CSR arrays, or -1.
Tensor packed_find(Tensor indptr, Tensor indices, Tensor rows, Tensor columns) {
  const PackedCounts starts(as_words(indptr)), items(as_words(indices));
  const Span<int64_t> row = as_span<int64_t>(rows, "rows"),
                      column = as_span<int64_t>(columns, "columns");
  require(row.size() == column.size(), "rows and columns", "must be equally many");
  std::vector<int64_t> places;
  for (int64_t k = 0; k < row.size(); ++k) {
    require(row[k] >= 0 && row[k] < starts.size() - 1, "each row", "must be in range");
    places.push_back(items.find(column[k], starts[row[k]], starts[row[k] + 1]));
  }
  return to_tensor(places);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def(
      "packed_build(int codec, int size, Tensor places, Tensor counts, Tensor(a!) monitor) -> "
      "Tensor");
  m.def("packed_unpack(Tensor words, Tensor(a!) monitor) -> (Tensor, Tensor, int)");
  m.def("packed_read(Tensor words, Tensor places) -> Tensor");
  m.def("packed_find(Tensor indptr, Tensor indices, Tensor rows, Tensor columns) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("packed_build", CBM_BOX(&packed_build));
  m.impl("packed_unpack", CBM_BOX(&packed_unpack));
  m.impl("packed_read", CBM_BOX(&packed_read));
  m.impl("packed_find", CBM_BOX(&packed_find));
}

}  // namespace cbm
