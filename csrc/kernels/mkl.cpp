// The method of Alves et al.: MKL multiplies the matrix of deltas, and an update stage then adds
// each parent to its children with axpy, branches in parallel.
//
// It runs a walk schedule, so it keeps the same bounds on rounding as the SIMD kernel. A parent
// waits unscaled in a slot, where the paper divides its scale out again.
#include <dlfcn.h>

#include <numeric>
#include <string>

#include "core/memory.h"
#include "kernels/product.h"

namespace cbm {
namespace {

// x86 builds of torch embed MKL, with 32-bit indices. Nothing promises that, so look before use.
template <class Function>
Function* find(const std::string& name) {
  static void* const library = dlopen("libtorch_cpu.so", RTLD_LAZY | RTLD_NOLOAD);
  return library ? reinterpret_cast<Function*>(dlsym(library, name.c_str())) : nullptr;
}

constexpr int kZeroBased = 0, kNotTransposed = 10, kGeneral = 20, kRowMajor = 101;
struct Description {
  int type, mode, diagonal;
};

template <class T>
struct Mkl {
  static const Mkl& get() {
    static const Mkl mkl;
    return mkl;
  }
  bool complete() const { return create && multiply && destroy && axpy && set_threads; }

  const std::string letter = std::is_same_v<T, float> ? "s" : "d";
  using Create = int(void**, int, int, int, int*, int*, int*, T*);
  using Multiply = int(int, T, void*, Description, int, const T*, int, int, T, T*, int);
  using Axpy = void(int, T, const T*, int, T*, int);
  Create* const create = find<Create>("mkl_sparse_" + letter + "_create_csr");
  Multiply* const multiply = find<Multiply>("mkl_sparse_" + letter + "_mm");
  Axpy* const axpy = find<Axpy>("cblas_" + letter + "axpy");
  int (*const destroy)(void*) = find<int(void*)>("mkl_sparse_destroy");
  int (*const set_threads)(int) = find<int(int)>("MKL_Set_Num_Threads_Local");
};

template <class T>
class MklProduct {
 public:
  MklProduct(const Schedule& schedule, const Product& product, int threads)
      : schedule_(schedule), product_(product), team_(threads), width_(product.width) {}

  bool run() {
    // Steps that are no row of the result, such as the pieces of a long row, get rows after it.
    const Index rows = schedule_.header.rows;
    Index extra_rows = 0;
    for (const WalkStep& step : schedule_.steps) {
      row_of_step_.push_back(step.row != kNone ? step.row : rows + extra_rows++);
    }
    build_deltas();
    const Block extra(extra_rows * width_ * sizeof(T));
    const Block slots(schedule_.header.slots * width_ * sizeof(T));
    multiply_deltas(0, rows, static_cast<T*>(product_.out));
    multiply_deltas(rows, extra_rows, reinterpret_cast<T*>(extra.data()));

    std::atomic<bool> trusted{true};
    for_each_task(team_, schedule_, [&](Index task) {
      if (!update(task, reinterpret_cast<T*>(extra.data()), reinterpret_cast<T*>(slots.data()))) {
        trusted = false;
      }
    });
    return trusted;
  }

 private:
  template <class Visit>
  void for_steps(Index task, Visit visit) const {
    const Term* terms = &schedule_.terms[schedule_.tasks[task].first_term];
    const Term* slot_terms = &schedule_.slot_terms[schedule_.tasks[task].first_slot_term];
    for (Offset k = schedule_.tasks[task].first_step; k < schedule_.tasks[task + 1].first_step;
         ++k) {
      const WalkStep& step = schedule_.steps[k];
      visit(step, row_of_step_[k], terms, slot_terms);
      terms += step.inputs;
      slot_terms += step.terms - step.inputs;
    }
  }

  void build_deltas() {
    indptr_.resize(row_of_step_.size() + 1);
    for (size_t k = 0; k < row_of_step_.size(); ++k)
      indptr_[row_of_step_[k] + 1] = schedule_.steps[k].inputs;
    std::partial_sum(indptr_.begin(), indptr_.end(), indptr_.begin());
    columns_.resize(indptr_.back());
    values_.resize(indptr_.back());
    const T* right = static_cast<const T*>(product_.right);
    team_.for_each(schedule_.tasks.size() - 1, 1, [&](Index task, int) {
      for_steps(task, [&](const WalkStep& step, Index row, const Term* terms, const Term*) {
        for (int k = 0; k < step.inputs; ++k) {
          const T scale = right ? right[terms[k] >> 1] : 1;
          columns_[indptr_[row] + k] = terms[k] >> 1;
          values_[indptr_[row] + k] = terms[k] & 1 ? -scale : scale;
        }
      });
    });
  }

  void multiply_deltas(Index first_row, Index rows, T* out) {
    std::vector<int> indptr(indptr_.begin() + first_row, indptr_.begin() + first_row + rows + 1);
    const int first = indptr[0];
    if (indptr.back() == first) return std::fill(out, out + rows * width_, T(0));
    for (int& offset : indptr) offset -= first;

    void* matrix = nullptr;
    int status = mkl_.create(&matrix, kZeroBased, rows, schedule_.header.columns, &indptr[0],
                             &indptr[1], &columns_[first], &values_[first]);
    if (status == 0) {
      const int threads_before = mkl_.set_threads(team_.size());
      status = mkl_.multiply(kNotTransposed, 1, matrix, {kGeneral, 0, 0}, kRowMajor,
                             static_cast<const T*>(product_.x), width_, product_.x_stride, 0, out,
                             width_);
      mkl_.set_threads(threads_before);
      mkl_.destroy(matrix);
    }
    if (status != 0) throw std::runtime_error("MKL failed with status " + std::to_string(status));
  }

  bool update(Index task, T* extra, T* slots) const {
    const T* left = static_cast<const T*>(product_.left);
    const T* bias = static_cast<const T*>(product_.bias);
    const int64_t width = width_;
    int suspects = 0;
    for_steps(task, [&](const WalkStep& step, int64_t row, const Term*, const Term* terms) {
      T* sum = step.row != kNone ? static_cast<T*>(product_.out) + row * width
                                 : extra + (row - schedule_.header.rows) * width;
      for (int k = 0; k < step.terms - step.inputs; ++k) {
        mkl_.axpy(width, terms[k] & 1 ? -1 : 1, slots + (terms[k] >> 1) * width, 1, sum, 1);
      }
      if (schedule_.header.subtracts) {
        for (int64_t k = 0; k < width; ++k) suspects |= sum[k] - sum[k] != 0;
      }
      if (step.slot != kNone) std::copy(sum, sum + width, slots + step.slot * width);
      if (step.row == kNone) return;
      if (left && step.terms > 0) {
        const T scale = left[row];
        for (int64_t k = 0; k < width; ++k) sum[k] *= scale;
      }
      if (bias) mkl_.axpy(width, 1, bias, 1, sum, 1);
    });
    return suspects == 0;
  }

  const Mkl<T>& mkl_ = Mkl<T>::get();
  const Schedule& schedule_;
  const Product& product_;
  const Team team_;
  const int64_t width_;
  std::vector<Index> row_of_step_;
  std::vector<int> indptr_, columns_;
  std::vector<T> values_;
};

}  // namespace

bool has_mkl() { return Mkl<float>::get().complete() && Mkl<double>::get().complete(); }

bool multiply_with_mkl(const Schedule& schedule, const Product& product, int threads) {
  if (!has_mkl()) throw std::runtime_error("this build of torch has no MKL");
  if (schedule.header.layout != Layout::kWalk || stored_bytes(product.type) < 4) {
    throw std::invalid_argument("MKL runs walk schedules in float32 and float64");
  }
  const int64_t tallest = std::max(schedule.steps.size(), schedule.header.columns);
  if (schedule.terms.size() > kMaxIndex ||
      tallest > kMaxIndex / std::max(product.x_stride, product.width)) {
    throw std::invalid_argument("this product exceeds MKL's 32-bit indices; use backend=\"simd\"");
  }
  return product.type == Dtype::kFloat32 ? MklProduct<float>(schedule, product, threads).run()
                                         : MklProduct<double>(schedule, product, threads).run();
}

}  // namespace cbm
