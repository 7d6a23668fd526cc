// Operators for the kache-tree, its baseline, and packed counts.
#include "ops/tensors.h"
#include "succinct/algebra.h"
#include "succinct/blocks.h"
#include "succinct/level_order.h"
#include "succinct/packed.h"

namespace cbm {
namespace {

// A tree crosses to Python as its words, its index, its number of nodes, and its entries.
using TreeResult = std::tuple<Tensor, Tensor, int64_t, int64_t>;

Span<Word> as_words(const Tensor& tensor) {
  const Span<int64_t> words = as_span<int64_t>(tensor, "words");
  return {reinterpret_cast<const Word*>(words.begin()), words.size()};
}

template <class As, class T>
Tensor tensor_of(const std::vector<T>& items) {
  static_assert(sizeof(As) == sizeof(T));
  Tensor tensor = unpooled_empty({int64_t(items.size())}, kScalarType<As>);
  std::copy(items.begin(), items.end(), static_cast<T*>(tensor.mutable_data_ptr()));
  return tensor;
}

int as_height(int64_t height) {
  require(height >= kBlockLevel && height <= 31, "height", "must be from 3 to 31");
  return height;
}

KacheTree without_index(const Tensor& words, int64_t nodes, int64_t height) {
  const bool fits = nodes >= 0 && nodes / 13 <= words.numel() &&
                    words_for_bits(nodes * kSignatureBits) == words.numel();
  require(fits, "the kache-tree's words", "do not match its number of nodes");
  return {as_words(words).begin(), nodes, as_height(height), nullptr};
}

KacheTree as_tree(const Tensor& words, const Tensor& index, int64_t nodes, int64_t height) {
  KacheTree tree = without_index(words, nodes, height);
  require(index.numel() == index_size(nodes), "the index", "is not this tree's");
  tree.index = reinterpret_cast<const Excess*>(as_span<int16_t>(index, "index").begin());
  return tree;
}

TreeResult indexed(const Tensor& words, int64_t nodes) {
  const Word* bits = as_words(words).begin();
  return {words, tensor_of<int16_t>(build_index(bits, nodes)), nodes, count_entries(bits, nodes)};
}

TreeResult finished(BitWriter out) {
  const int64_t nodes = out.size() / kSignatureBits;
  return indexed(tensor_of<int64_t>(out.finish()), nodes);
}

Span<Index> as_cells(const Tensor& tensor, const Tensor& other, int height) {
  const Span<Index> cells = as_span<Index>(tensor, "cells");
  const auto outside = [&](Index value) { return value >> height != 0; };
  require(tensor.numel() == other.numel() && std::none_of(cells.begin(), cells.end(), outside),
          "the cells", "must fit the tree");
  return cells;
}

TreeResult kache_build(Tensor rows, Tensor columns, int64_t height, Tensor monitor) {
  const int levels = as_height(height);
  return finished(tree_of_cells(watched_team(monitor), as_cells(rows, columns, levels),
                                as_cells(columns, rows, levels), levels));
}

TreeResult kache_check(Tensor words, int64_t nodes, int64_t height, int64_t rows, int64_t columns,
                       Tensor monitor) {
  check_tree(watched_team(monitor), without_index(words, nodes, height), rows, columns);
  return indexed(words, nodes);
}

// Operations 0 to 2 are those of SetOperation, and 3 is the product.
TreeResult kache_combine(Tensor words, Tensor index, int64_t nodes, int64_t height, Tensor words2,
                         Tensor index2, int64_t nodes2, int64_t height2, int64_t operation,
                         int64_t result_height, Tensor monitor) {
  const KacheTree a = as_tree(words, index, nodes, height),
                  b = as_tree(words2, index2, nodes2, height2);
  if (operation == 3)
    return finished(boolean_product(watched_team(monitor), a, b, as_height(result_height)));
  require(operation >= 0 && operation < 3 && height == height2, "the trees",
          "cannot be combined so");
  return finished(combine(watched_team(monitor), a, b, SetOperation(operation)));
}

TreeResult kache_transpose(Tensor words, Tensor index, int64_t nodes, int64_t height,
                           Tensor monitor) {
  return finished(transposed(watched_team(monitor), as_tree(words, index, nodes, height)));
}

// `ranges` holds four numbers for each query. List k of the result has row and column by turns.
std::tuple<Tensor, Tensor> kache_find(Tensor words, Tensor index, int64_t nodes, int64_t height,
                                      Tensor ranges, Tensor monitor) {
  const KacheTree tree = as_tree(words, index, nodes, height);
  const Span<int64_t> ends = as_span<int64_t>(ranges, "ranges");
  const Team team = watched_team(monitor);
  const Lists found =
      build_lists(team, as_count(ends.size() / 4), [&](int64_t k, std::vector<Index>& cells, int) {
        find_entries(team, tree, {ends[4 * k], ends[4 * k + 1], ends[4 * k + 2], ends[4 * k + 3]},
                     cells);
      });
  return {to_tensor(found.indptr), to_tensor(found.items)};
}

Tensor classic_build(Tensor rows, Tensor columns, int64_t height) {
  const int levels = as_height(height);
  return tensor_of<int64_t>(level_order_of_cells(as_cells(rows, columns, levels),
                                                 as_cells(columns, rows, levels), levels));
}

Tensor classic_cells(Tensor tree, int64_t height) {
  return to_tensor(level_order_cells(as_words(tree).begin(), as_height(height)));
}

Tensor classic_combine(Tensor a, Tensor b, int64_t height, bool product) {
  const auto operation = product ? level_order_product : level_order_sum;
  return tensor_of<int64_t>(operation(as_words(a).begin(), as_words(b).begin(), as_height(height)));
}

Tensor packed_build(int64_t codec, int64_t size, Tensor places, Tensor counts, Tensor monitor) {
  require(codec >= 0 && Word(codec) <= Word(Codec::kVariable), "codec", "is unknown");
  return tensor_of<int64_t>(pack_counts(watched_team(monitor), Codec(codec), size,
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
    int64_t low = starts[row[k]];
    const int64_t end = starts[row[k] + 1];
    for (int64_t high = end; low < high;) {
      const int64_t middle = low + (high - low) / 2;
      items[middle] < column[k] ? low = middle + 1 : high = middle;
    }
    places.push_back(low < end && items[low] == column[k] ? low : kNone);
  }
  return to_tensor(places);
}

}  // namespace

#define CBM_TREE "Tensor words, Tensor index, int nodes, int height, "
#define CBM_WATCHED_TREE "Tensor(a!) monitor) -> (Tensor, Tensor, int, int)"

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def("kache_build(Tensor rows, Tensor columns, int height, " CBM_WATCHED_TREE);
  m.def(
      "kache_check(Tensor words, int nodes, int height, int rows, int columns, " CBM_WATCHED_TREE);
  m.def("kache_combine(" CBM_TREE
        "Tensor words2, Tensor index2, int nodes2, int height2, int operation, int "
        "result_height, " CBM_WATCHED_TREE);
  m.def("kache_transpose(" CBM_TREE CBM_WATCHED_TREE);
  m.def("kache_find(" CBM_TREE "Tensor ranges, Tensor(a!) monitor) -> (Tensor, Tensor)");
  m.def("classic_build(Tensor rows, Tensor columns, int height) -> Tensor");
  m.def("classic_cells(Tensor tree, int height) -> Tensor");
  m.def("classic_combine(Tensor a, Tensor b, int height, bool product) -> Tensor");
  m.def(
      "packed_build(int codec, int size, Tensor places, Tensor counts, Tensor(a!) monitor) -> "
      "Tensor");
  m.def("packed_unpack(Tensor words, Tensor(a!) monitor) -> (Tensor, Tensor, int)");
  m.def("packed_read(Tensor words, Tensor places) -> Tensor");
  m.def("packed_find(Tensor indptr, Tensor indices, Tensor rows, Tensor columns) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("kache_build", TORCH_BOX(&kache_build));
  m.impl("kache_check", TORCH_BOX(&kache_check));
  m.impl("kache_combine", TORCH_BOX(&kache_combine));
  m.impl("kache_transpose", TORCH_BOX(&kache_transpose));
  m.impl("kache_find", TORCH_BOX(&kache_find));
  m.impl("classic_build", TORCH_BOX(&classic_build));
  m.impl("classic_cells", TORCH_BOX(&classic_cells));
  m.impl("classic_combine", TORCH_BOX(&classic_combine));
  m.impl("packed_build", TORCH_BOX(&packed_build));
  m.impl("packed_unpack", TORCH_BOX(&packed_unpack));
  m.impl("packed_read", TORCH_BOX(&packed_read));
  m.impl("packed_find", TORCH_BOX(&packed_find));
}

}  // namespace cbm
