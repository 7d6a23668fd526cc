// The operator that runs a schedule.
#include "kernels/product.h"

#include "bindings/loops.h"
#include "bindings/tensors.h"
#include "kernels/ties.h"

namespace cbm {
namespace {

// The `target` that stands for the MKL back end; the others count the supported instruction sets.
constexpr int64_t kMklTarget = -1;

Dtype dtype_of(ScalarType type) {
  switch (type) {
    case ScalarType::Float:
      return Dtype::kFloat32;
    case ScalarType::Double:
      return Dtype::kFloat64;
    case ScalarType::BFloat16:
      return Dtype::kBFloat16;
    case ScalarType::Half:
      return Dtype::kFloat16;
    default:
      throw std::invalid_argument("x must be float32, float64, bfloat16 or float16");
  }
}

const void* optional_vector(const std::optional<Tensor>& tensor, Dtype type, int64_t size,
                            const char* name) {
  if (!tensor) return nullptr;
  require(tensor->numel() == size, name, "has the wrong length");
  return vector_data(*tensor, type == Dtype::kFloat64 ? ScalarType::Double : ScalarType::Float,
                     name);
}

// x is [columns], [columns, width] or [..., columns, width]. The result is written to `unused`, if
// the caller has such a tensor to spare.
std::tuple<Tensor, bool> multiply_op(Tensor words, Tensor x, std::optional<Tensor> left,
                                     std::optional<Tensor> right, std::optional<Tensor> bias,
                                     std::optional<Tensor> weights, int64_t reduce, int64_t target,
                                     std::optional<Tensor> unused) {
  const Schedule schedule = unpack(as_span<int64_t>(words, "schedule"));
  const Sizes sizes = x.sizes(), strides = x.strides();
  require(x.is_cpu() && !sizes.empty(), "x", "must be a vector or matrix on the CPU");
  const size_t row_dim = sizes.size() == 1 ? 0 : sizes.size() - 2;
  const int64_t width = sizes.size() == 1 ? 1 : sizes.back();
  require(sizes[row_dim] == schedule.header.columns, "x",
          "must have a row for each column of the matrix");
  require(width <= 1 || sizes[row_dim] == 0 || x.numel() == 0 || strides.back() == 1, "x",
          "must have contiguous rows");

  const bool has_lists = schedule.header.layout == Layout::kLists;
  require(has_lists ? target != kMklTarget : !weights, "weights", "need lists and the SIMD kernel");

  const ScalarType scalar_type = x.scalar_type();
  const Dtype type = dtype_of(scalar_type);
  require(reduce >= 0 && reduce <= int64_t(Reduce::kOr), "reduce", "is unknown");
  if (Reduce(reduce) != Reduce::kSum) {
    const bool plain =
        !left && !right && !bias && stored_bytes(type) >= (Reduce(reduce) == Reduce::kOr ? 8 : 4);
    require(plain && target != kMklTarget && schedule.header.layout == Layout::kWalk &&
                !schedule.header.subtracts,
            "max and or",
            "need the SIMD kernel, a walk that only adds, full precision and no scales");
  }
  Product product = {type,
                     Reduce(reduce),
                     width,
                     nullptr,
                     strides[row_dim],
                     optional_vector(left, type, schedule.header.rows, "left"),
                     optional_vector(right, type, schedule.header.columns, "right"),
                     optional_vector(bias, type, width, "bias"),
                     optional_vector(weights, type, schedule.header.edge_numbers, "weights"),
                     nullptr};
  std::vector<int64_t> out_sizes(sizes.begin(), sizes.end());
  out_sizes[row_dim] = schedule.header.rows;
  Tensor out = unused ? *unused : empty(out_sizes, scalar_type);
  require(out.is_cpu() && out.is_contiguous() && out.scalar_type() == scalar_type &&
              out.sizes().equals(out_sizes),
          "unused", "must fit the result");

  const int64_t cells = schedule.header.rows * width, bytes = stored_bytes(type);
  const int64_t batches = cells == 0 ? 0 : out.numel() / cells;
  const int threads = usable_threads();
  bool trusted = true;
  for (int64_t batch = 0; batch < batches && trusted; ++batch) {
    int64_t offset = 0;
    for (int64_t dim = row_dim, rest = batch; dim-- > 0; rest /= sizes[dim])
      offset += rest % sizes[dim] * strides[dim];
    product.x = static_cast<const char*>(x.const_data_ptr()) + offset * bytes;
    product.out = static_cast<char*>(out.mutable_data_ptr()) + batch * cells * bytes;
    trusted = target == kMklTarget ? multiply_with_mkl(schedule, product, threads)
                                   : multiply(schedule, product, as_target(target), threads);
  }
  return {out, trusted};
}

Tensor spread_over_ties_op(Tensor words, Tensor x, Tensor v, bool transposed) {
  const Schedule schedule = unpack(as_span<int64_t>(words, "schedule"));
  const int64_t rows = schedule.header.rows, columns = schedule.header.columns;
  require(schedule.header.layout == Layout::kSweep, "the schedule", "must be a sweep");
  for (const Tensor& operand : {x, v}) {
    require(operand.is_cpu() && operand.dim() == 2 && operand.is_contiguous() &&
                operand.scalar_type() == x.scalar_type(),
            "x and v", "must be contiguous CPU matrices of one dtype");
  }
  const int64_t width = x.size(1);
  require(x.size(0) == columns && v.size(0) == (transposed ? rows : columns) && v.size(1) == width,
          "x and v", "must fit the matrix");
  Tensor out = empty({transposed ? columns : rows, width}, x.scalar_type());
  with_real_type(x, [&](auto zero) {
    using T = decltype(zero);
    spread_over_ties(Team(usable_threads()), schedule, width,
                     static_cast<const T*>(x.const_data_ptr()),
                     static_cast<const T*>(v.const_data_ptr()), transposed,
                     static_cast<T*>(out.mutable_data_ptr()));
  });
  return out;
}

int64_t target_count_op() { return supported_targets().size(); }

// As cbm_torch/_ops/direct.py packs them.
struct DirectCall {
  const int64_t* schedule;
  int64_t schedule_words, width, is_double, target;
  const void *x, *left, *right, *bias;
  void* out;
};

}  // namespace

// The sum of a contiguous x, for a caller that has checked all that `multiply_op` does. It spares
// the dispatcher, which takes longer than a small product. If it returns false, ask the operator.
extern "C" __attribute__((visibility("default"))) bool cbm_multiply(const void* packed) noexcept {
  DirectCall call;
  std::memcpy(&call, packed, sizeof(call));
  const Product product = {call.is_double ? Dtype::kFloat64 : Dtype::kFloat32,
                           Reduce::kSum,
                           call.width,
                           call.x,
                           call.width,
                           call.left,
                           call.right,
                           call.bias,
                           nullptr,
                           call.out};
  try {
    return multiply(unpack({call.schedule, call.schedule_words}), product, as_target(call.target),
                    usable_threads());
  } catch (const std::exception&) {
    return false;
  }
}

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def(
      "multiply(Tensor schedule, Tensor x, Tensor? left, Tensor? right, Tensor? bias, Tensor? "
      "weights, int reduce, "
      "int target, Tensor? unused) -> (Tensor, bool)");
  m.def("spread_over_ties(Tensor schedule, Tensor x, Tensor v, bool transposed) -> Tensor");
  m.def("target_count() -> int");
  m.def("has_mkl() -> bool");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CompositeExplicitAutograd, m) {
  m.impl("multiply", CBM_BOX(&multiply_op));
  m.impl("spread_over_ties", CBM_BOX(&spread_over_ties_op));
  m.impl("target_count", CBM_BOX(&target_count_op));
  m.impl("has_mkl", CBM_BOX(&has_mkl));
}

}  // namespace cbm
