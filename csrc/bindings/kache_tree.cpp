// Operators for the kache-tree and its baseline.
#include "bindings/tensors.h"
#include "succinct/algebra.h"
#include "succinct/blocks.h"
#include "succinct/level_order.h"

namespace cbm {
namespace {

// A tree crosses to Python as its words, its index, its number of nodes, and its entries.
using TreeResult = std::tuple<Tensor, Tensor, int64_t, int64_t>;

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
  return {words, to_tensor_as<int16_t>(build_index(bits, nodes)), nodes,
          count_entries(bits, nodes)};
}

TreeResult finished(BitWriter out) {
  const int64_t nodes = out.size() / kSignatureBits;
  return indexed(to_tensor_as<int64_t>(out.finish()), nodes);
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
  return to_tensor_as<int64_t>(level_order_of_cells(as_cells(rows, columns, levels),
                                                    as_cells(columns, rows, levels), levels));
}

Tensor classic_cells(Tensor tree, int64_t height) {
  return to_tensor(level_order_cells(as_words(tree).begin(), as_height(height)));
}

Tensor classic_combine(Tensor a, Tensor b, int64_t height, bool product) {
  const auto operation = product ? level_order_product : level_order_sum;
  return to_tensor_as<int64_t>(
      operation(as_words(a).begin(), as_words(b).begin(), as_height(height)));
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
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("kache_build", CBM_BOX(&kache_build));
  m.impl("kache_check", CBM_BOX(&kache_check));
  m.impl("kache_combine", CBM_BOX(&kache_combine));
  m.impl("kache_transpose", CBM_BOX(&kache_transpose));
  m.impl("kache_find", CBM_BOX(&kache_find));
  m.impl("classic_build", CBM_BOX(&classic_build));
  m.impl("classic_cells", CBM_BOX(&classic_cells));
  m.impl("classic_combine", CBM_BOX(&classic_combine));
}

}  // namespace cbm
