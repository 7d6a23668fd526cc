// Moves data between tensors and the core's plain types, checking it on the way in.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>
#include <torch/headeronly/core/ScalarType.h>

#include <optional>
#include <stdexcept>
#include <string>
#include <tuple>
#include <vector>

#include "core/plan.h"

namespace cbm {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Sizes = torch::headeronly::IntHeaderOnlyArrayRef;

inline void require(bool condition, const char* subject, const char* complaint) {
  if (!condition) throw std::invalid_argument(std::string(subject) + " " + complaint);
}

// From torch 2.16 on, whatever an operator throws is a RuntimeError in Python. So the message names
// the error that is meant, which cbm_torch/_compat/native.py raises.
template <auto Boxed>
void naming_errors(StableIValue* stack, uint64_t arguments, uint64_t results) {
  try {
    Boxed(stack, arguments, results);
  } catch (const std::invalid_argument& error) {
    throw std::runtime_error(std::string("ValueError: ") + error.what());
  } catch (const std::length_error& error) {
    throw std::runtime_error(std::string("ValueError: ") + error.what());
  } catch (const std::bad_alloc&) {
    throw std::runtime_error("MemoryError: there is not enough memory");
  }
}
#define CBM_BOX(function) &naming_errors<&TORCH_BOX(function)>

// An uninitialised contiguous tensor from torch's allocator, on huge pages if it is large.
Tensor empty(Sizes sizes, ScalarType type);

// torch's number of threads.
int usable_threads();

template <class T>
constexpr ScalarType kScalarType = torch::headeronly::CppTypeToScalarType<T>::value;

// The data of a contiguous vector on the CPU.
const void* vector_data(const Tensor& tensor, ScalarType type, const char* name);

template <class T>
Span<T> as_span(const Tensor& tensor, const char* name) {
  return {static_cast<const T*>(vector_data(tensor, kScalarType<T>, name)), tensor.numel()};
}

// torch has no unsigned 64-bit vectors to speak of, so words cross as int64.
inline Span<uint64_t> as_words(const Tensor& tensor) {
  const Span<int64_t> words = as_span<int64_t>(tensor, "words");
  return {reinterpret_cast<const uint64_t*>(words.begin()), words.size()};
}

// A tensor of `As` with the items' bits.
template <class As, class T>
Tensor to_tensor_as(const std::vector<T>& items) {
  static_assert(sizeof(As) == sizeof(T));
  Tensor tensor = empty({int64_t(items.size())}, kScalarType<As>);
  std::copy(items.begin(), items.end(), static_cast<T*>(tensor.mutable_data_ptr()));
  return tensor;
}

template <class T>
Tensor to_tensor(const std::vector<T>& items) {
  return to_tensor_as<T>(items);
}

// The vector that write(allocate) fills, where allocate(count) returns its words.
template <class Write>
Tensor written_words(Write write) {
  std::optional<Tensor> words;
  write([&](int64_t count) {
    return static_cast<int64_t*>(
        words.emplace(empty({count}, ScalarType::Long)).mutable_data_ptr());
  });
  return *words;
}

Index as_index(int64_t value, const char* name);
ListsView as_lists(const Tensor& indptr, const Tensor& items);
// Lists of columns, in any order.
ListsView as_lists_below(const Tensor& indptr, const Tensor& items, int64_t columns);
// Lists that are sorted sets of columns.
ListsView as_rows(const Tensor& indptr, const Tensor& indices, int64_t columns);
// CBM_PLAN names the same arguments in an operator's schema.
#define CBM_PLAN "Tensor indptr, Tensor terms, Tensor parent, int columns"
PlanView as_plan(const Tensor& indptr, const Tensor& terms, const Tensor& parent, int64_t columns);

using Tensors3 = std::tuple<Tensor, Tensor, Tensor>;
Tensors3 to_tensors(const Plan& plan);

// A team that reports to `monitor`: three int64 cells, as in core/team.h.
Team watched_team(const Tensor& monitor);

}  // namespace cbm
