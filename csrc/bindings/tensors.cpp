#include "bindings/tensors.h"

#include <torch/csrc/stable/ops.h>

#include "core/memory.h"

namespace cbm {
namespace {

struct Contiguous {
  Contiguous(Sizes sizes, ScalarType type)
      : dtype(torch::stable::detail::to<int32_t>(torch::stable::detail::from(type))),
        strides(sizes.size()),
        bytes(aoti_torch_dtype_element_size(dtype)) {
    int64_t stride = 1;
    for (size_t k = sizes.size(); k-- > 0;) {
      strides[k] = stride;
      const bool overflows =
          __builtin_mul_overflow(stride, std::max<int64_t>(sizes[k], 1), &stride) ||
          __builtin_mul_overflow(bytes, sizes[k], &bytes);
      require(sizes[k] >= 0 && !overflows, "the result", "is too large to address");
    }
  }

  int32_t dtype;
  std::vector<int64_t> strides;
  int64_t bytes;
};

}  // namespace

Tensor empty(Sizes sizes, ScalarType type) {
  const Contiguous layout(sizes, type);
  AtenTensorHandle handle;
  if (aoti_torch_empty_strided(sizes.size(), sizes.data(), layout.strides.data(), layout.dtype,
                               aoti_torch_device_type_cpu(), 0, &handle) != AOTI_TORCH_SUCCESS) {
    throw std::bad_alloc();
  }
  Tensor tensor(handle);
  if (size_t(layout.bytes) >= kPooledBytes)
    advise_huge_pages(tensor.mutable_data_ptr(), layout.bytes);
  return tensor;
}

const void* vector_data(const Tensor& tensor, ScalarType type, const char* name) {
  require(tensor.is_cpu() && tensor.dim() == 1 && tensor.is_contiguous(), name,
          "must be a contiguous vector on the CPU");
  require(tensor.scalar_type() == type, name, "has the wrong dtype");
  return tensor.const_data_ptr();
}

Index as_index(int64_t value, const char* name) {
  require(value >= 0 && value < kMaxIndex, name, "must be at least 0 and below 2^31 - 1");
  return value;
}

ListsView as_lists(const Tensor& indptr, const Tensor& items) {
  const Span<Offset> pointers = as_span<Offset>(indptr, "indptr");
  const Span<Index> values = as_span<Index>(items, "indices");
  const ListsView lists = {pointers.begin(), values.begin(),
                           as_index(pointers.size() - 1, "the number of rows")};
  check_pointers(lists, values.size());
  return lists;
}

ListsView as_lists_below(const Tensor& indptr, const Tensor& items, int64_t columns) {
  const uint32_t limit = as_index(columns, "the number of columns");
  uint32_t outside = 0;
  for (Index item : as_span<Index>(items, "indices")) outside |= uint32_t(item) >= limit;
  require(!outside, "each index", "must be from 0 to below the number of columns");
  return as_lists(indptr, items);
}

ListsView as_rows(const Tensor& indptr, const Tensor& indices, int64_t columns) {
  const ListsView rows = as_lists(indptr, indices);
  as_index(columns, "the number of columns");
  for (Index i = 0; i < rows.size(); ++i) {
    const Span<Index> row = rows[i];
    if (row.empty()) continue;
    bool rises = true;
    for (int64_t k = 1; k < row.size(); ++k) rises &= row[k - 1] < row[k];
    require(rises && row[0] >= 0 && row[row.size() - 1] < columns, "each row's indices",
            "must rise and stay below the number of columns");
  }
  return rows;
}

PlanView as_plan(const Tensor& indptr, const Tensor& terms, const Tensor& parent, int64_t columns) {
  as_index(parent.numel(), "the number of rows");
  const PlanView plan = {as_lists(indptr, terms), as_span<Index>(parent, "parent"),
                         as_index(columns, "the number of columns")};
  check_plan(plan);
  return plan;
}

Tensors3 to_tensors(const Plan& plan) {
  return {to_tensor(plan.terms.indptr), to_tensor(plan.terms.items), to_tensor(plan.parent)};
}

Team watched_team(const Tensor& monitor) {
  require(as_span<int64_t>(monitor, "monitor").size() * sizeof(int64_t) == sizeof(Monitor),
          "monitor", "must have three cells");
  return Team(usable_threads(), static_cast<Monitor*>(monitor.mutable_data_ptr()));
}

}  // namespace cbm
