// Operators that parse files, and sort edges into rows.
#include "bindings/tensors.h"
#include "formats/bvgraph.h"
#include "formats/edge_list.h"
#include "formats/matrix_market.h"
#include "formats/metis.h"
#include "formats/renumber.h"

namespace cbm {
namespace {

std::string_view as_text(const Tensor& bytes) {
  const Span<uint8_t> span = as_span<uint8_t>(bytes, "text");
  return {reinterpret_cast<const char*>(span.begin()), size_t(span.size())};
}

// `dialect` lists the members of Dialect that follow the delimiter, in order.
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int64_t, int64_t> read_edges_op(
    Tensor text, int64_t first_line, bool last, Tensor delimiter, std::vector<int64_t> dialect) {
  require(dialect.size() == 11, "dialect", "must have eleven numbers");
  const auto column = [&](int k) {
    return dialect[k] < 0 ? kNone : as_index(dialect[k], "a column");
  };
  const auto flag = [&](int k) { return dialect[k] != 0; };
  const Edges edges =
      read_edges(Team(usable_threads()), as_text(text), first_line, last,
                 {as_text(delimiter), column(0), column(1), column(2), column(3), column(4),
                  flag(5), flag(6), flag(7), flag(8), dialect[9], dialect[10]});
  const std::vector<uint8_t> names(edges.names.begin(), edges.names.end());
  return {to_tensor(edges.sources),
          to_tensor(edges.targets),
          to_tensor(edges.lone),
          to_tensor(edges.weights),
          to_tensor(edges.undirected),
          to_tensor(names),
          edges.consumed,
          edges.next_line};
}

int64_t count_entries_op(Tensor text, int64_t first_line, int64_t integers, int64_t reals) {
  return count_entries(as_text(text), first_line, as_index(integers, "integers"),
                       as_index(reals, "reals"));
}

Tensors3 read_integer_lines_op(Tensor text) {
  const IntegerLines found = read_integer_lines(as_text(text));
  return {to_tensor(found.indptr), to_tensor(found.values), to_tensor(found.lines)};
}

Tensors3 read_bvgraph_op(Tensor bytes, int64_t nodes, int64_t arcs, int64_t window,
                         int64_t shortest_interval, int64_t zeta, Tensor monitor) {
  require(zeta >= 1 && zeta <= 16, "zetak", "must be from 1 to 16");
  const BvProperties properties = {as_index(nodes, "nodes"), arcs, as_index(window, "windowsize"),
                                   as_index(shortest_interval, "minintervallength"), int(zeta)};
  const auto [links, references] =
      read_bvgraph(watched_team(monitor), as_span<uint8_t>(bytes, "bytes"), properties);
  return {to_tensor(links.indptr), to_tensor(links.items), to_tensor(references)};
}

Tensor renumber_op(Tensor sources, Tensor targets, int64_t size) {
  return to_tensor(renumber(Team(usable_threads()), as_span<Index>(sources, "sources"),
                            as_span<Index>(targets, "targets"), as_index(size, "size")));
}

std::tuple<Tensor, Tensor> sort_edges_op(Tensor keys, Tensor values, int64_t groups) {
  const Span<Index> rows = as_span<Index>(keys, "keys");
  require(keys.numel() == values.numel(), "each value", "must have a key");
  const Lists lists = sorted_groups(Team(usable_threads()), rows, as_span<Index>(values, "values"),
                                    as_index(groups, "groups"));
  return {to_tensor(lists.indptr), to_tensor(lists.items)};
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def(
      "read_edges(Tensor text, int first_line, bool last, Tensor delimiter, int[] dialect) -> "
      "(Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int, int)");
  m.def("count_entries(Tensor text, int first_line, int integers, int reals) -> int");
  m.def("read_integer_lines(Tensor text) -> (Tensor, Tensor, Tensor)");
  m.def(
      "read_bvgraph(Tensor bytes, int nodes, int arcs, int window, int shortest_interval, int "
      "zeta, Tensor(a!) monitor) -> (Tensor, Tensor, Tensor)");
  m.def("renumber(Tensor(a!) sources, Tensor(b!) targets, int size) -> Tensor");
  m.def("sort_edges(Tensor keys, Tensor values, int groups) -> (Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CPU, m) {
  m.impl("read_edges", CBM_BOX(&read_edges_op));
  m.impl("count_entries", CBM_BOX(&count_entries_op));
  m.impl("read_integer_lines", CBM_BOX(&read_integer_lines_op));
  m.impl("read_bvgraph", CBM_BOX(&read_bvgraph_op));
  m.impl("renumber", CBM_BOX(&renumber_op));
  m.impl("sort_edges", CBM_BOX(&sort_edges_op));
}

}  // namespace cbm
