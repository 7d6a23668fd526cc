// The operators of fused attention. They write into tensors that the caller gives.
#include "bindings/loops.h"

namespace cbm {
namespace {

using Optional = std::optional<Tensor>;

// `lists` is grouped by target.
template <class T>
Attention<T> attention_of(const Schedule& lists, int64_t score, double slope, const Tensor& sources,
                          const Tensor& targets, const Optional& extra, const Tensor& values,
                          const Optional& kept, double kept_scale, const Tensor& softmax_stats) {
  const Heads shape = heads_of(values);
  require(shape.row() > 0 && score >= 0 && score <= int64_t(Score::kGatv2), "attention",
          "needs features and a known score");
  require(extra || Score(score) != Score::kGatv2, "a GATv2 score", "needs its vector");
  const int64_t senders = lists.header.columns, receivers = lists.header.rows;
  const int64_t scores = lists.header.edge_numbers * shape.heads;
  const bool is_gat = Score(score) == Score::kGat;
  const int64_t each = is_gat ? shape.heads : shape.row();
  return {shape,
          Score(score),
          T(slope),
          cells<const T>(sources, senders * each, "sources"),
          cells<const T>(targets, receivers * each, "targets"),
          cells<const T>(extra, is_gat ? scores : shape.row(), "extra"),
          cells<const T>(values, senders * shape.row(), "values"),
          cells<const uint8_t>(kept, mask_bytes(scores), "kept"),
          T(kept_scale),
          cells<T>(softmax_stats, receivers * 2 * shape.heads, "softmax_stats")};
}

void attend_op(Tensor words, int64_t score, double slope, Tensor sources, Tensor targets,
               Optional extra, Tensor values, Optional kept, double kept_scale,
               Tensor softmax_stats, Tensor out, int64_t target) {
  const Schedule lists = as_edge_lists(words);
  with_real_type(values, [&](auto zero) {
    using T = decltype(zero);
    const Attention<T> problem = attention_of<T>(lists, score, slope, sources, targets, extra,
                                                 values, kept, kept_scale, softmax_stats);
    T* const to = cells<T>(out, lists.header.rows * problem.shape.row(), "out");
    const auto forward = loops_for(target).of<T>().attention.forward;
    for_tasks(lists, 8 + problem.shape.row(),
              [&](Index task) { forward(lists, task, problem, to); });
  });
}

// `shares` is scratch. `row_sums` gets the sum of `scores_grad` over each target's edges.
void attend_backward_op(Tensor words, Tensor transposed, int64_t score, double slope,
                        Tensor sources, Tensor targets, Optional extra, Tensor values,
                        Optional kept, double kept_scale, Tensor softmax_stats, Tensor grad,
                        Tensor shares, Tensor values_grad, Tensor scores_grad, Optional row_sums,
                        int64_t target) {
  const Schedule lists = as_edge_lists(words), back = as_transpose_of(lists, transposed);
  with_real_type(values, [&](auto zero) {
    using T = decltype(zero);
    const Attention<T> problem = attention_of<T>(lists, score, slope, sources, targets, extra,
                                                 values, kept, kept_scale, softmax_stats);
    const int64_t heads = problem.shape.heads, scores = lists.header.edge_numbers * heads;
    const T* const from = cells<const T>(grad, lists.header.rows * problem.shape.row(), "grad");
    T* const to_shares = cells<T>(shares, scores, "shares");
    T* const to_values = cells<T>(values_grad, values.numel(), "values_grad");
    T* const to_scores = cells<T>(scores_grad, scores, "scores_grad");
    T* const to_sums = cells<T>(row_sums, lists.header.rows * heads, "row_sums");
    const AttentionLoops<T>& loops = loops_for(target).of<T>().attention;
    for_tasks(back, 8 + problem.shape.row(), [&](Index task) {
      loops.backward(back, task, problem, from, to_values, to_shares, to_scores);
    });
    for_tasks(lists, 8 + heads, [&](Index task) {
      loops.softmax_backward(lists, task, heads, problem.slope, to_shares, to_scores, to_sums);
    });
  });
}

void sum_edges_op(Tensor words, Tensor by_edge, Tensor out, int64_t target) {
  const Schedule lists = as_edge_lists(words);
  require(by_edge.dim() == 2, "by_edge", "must be a matrix");
  const int64_t width = by_edge.size(1);
  with_real_type(by_edge, [&](auto zero) {
    using T = decltype(zero);
    const T* const from = cells<const T>(by_edge, lists.header.edge_numbers * width, "by_edge");
    T* const to = cells<T>(out, lists.header.rows * width, "out");
    const auto sum = loops_for(target).of<T>().attention.sum_edges;
    for_tasks(lists, width, [&](Index task) { sum(lists, task, width, from, to); });
  });
}

// Returns each task's part of the gradient of `extra`, if that is wanted.
Tensor gatv2_backward_op(Tensor words, double slope, Tensor others, Tensor own, Tensor extra,
                         Tensor scores_grad, Tensor out, bool for_extra, int64_t target) {
  const Schedule lists = as_edge_lists(words);
  const Heads shape = heads_of(own);
  Tensor parts = empty({for_extra ? lists.tasks.size() - 1 : 0, shape.row()}, own.scalar_type());
  with_real_type(own, [&](auto zero) {
    using T = decltype(zero);
    const Attention<T> problem = {
        shape,
        Score::kGatv2,
        T(slope),
        cells<const T>(others, lists.header.columns * shape.row(), "others"),
        cells<const T>(own, lists.header.rows * shape.row(), "own"),
        cells<const T>(extra, shape.row(), "extra"),
        nullptr,
        nullptr,
        0,
        nullptr};
    const T* const from =
        cells<const T>(scores_grad, lists.header.edge_numbers * shape.heads, "scores_grad");
    T *const to = cells<T>(out, own.numel(), "out"), *const to_extra =
                                                         cells<T>(parts, parts.numel(), "parts");
    const auto gatv2_backward = loops_for(target).of<T>().attention.gatv2_backward;
    for_tasks(lists, shape.row(), [&](Index task) {
      gatv2_backward(lists, task, problem, from, to,
                     for_extra ? to_extra + task * shape.row() : nullptr);
    });
  });
  return parts;
}

}  // namespace

#define CBM_ATTENTION                                                                      \
  "int score, float slope, Tensor sources, Tensor targets, Tensor? extra, Tensor values, " \
  "Tensor? kept, float kept_scale"

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def("attend(Tensor lists, " CBM_ATTENTION
        ", Tensor(a!) softmax_stats, Tensor(b!) out, int target) -> ()");
  m.def("attend_backward(Tensor lists, Tensor transposed, " CBM_ATTENTION
        ", Tensor softmax_stats, Tensor grad, Tensor(a!) shares, Tensor(b!) values_grad, "
        "Tensor(c!) scores_grad, Tensor(d!)? row_sums, int target) -> ()");
  m.def("sum_edges(Tensor lists, Tensor by_edge, Tensor(a!) out, int target) -> ()");
  m.def(
      "gatv2_backward(Tensor lists, float slope, Tensor others, Tensor own, Tensor extra, Tensor "
      "scores_grad, Tensor(a!) out, bool for_extra, int target) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CompositeExplicitAutograd, m) {
  m.impl("attend", CBM_BOX(&attend_op));
  m.impl("attend_backward", CBM_BOX(&attend_backward_op));
  m.impl("sum_edges", CBM_BOX(&sum_edges_op));
  m.impl("gatv2_backward", CBM_BOX(&gatv2_backward_op));
}

}  // namespace cbm
