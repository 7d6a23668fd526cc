// The interpreter of block programs: a loop for each instruction. Part of kernels/all_loops.h.
#pragma once

#include "kernels/dense_loops.h"
#include "kernels/mask_loops.h"
#include "kernels/math.h"
#include "kernels/program.h"

namespace cbm {
namespace {

template <class T, int Lanes>
struct ProgramKernels {
  using M = Math<T, Lanes>;
  using V = Vector<T, Lanes>;
  using Dense = DenseKernels<T, Lanes>;
  static constexpr int kAhead = 12;

  // Calls visit(value, gradient) with the function, and with g times its derivative. That takes
  // the argument x or the result y, as torch's does.
#define CBM_FUNCTION(name, value, from, gradient)       \
  case Function::name:                                  \
    return visit([=](V x) CBM_LAMBDA { return value; }, \
                 [=]([[maybe_unused]] V from, V g) CBM_LAMBDA { return gradient; })

  template <class Visit>
  static CBM_INLINE void with_function(Function function, T c, Visit visit) {
    const V zero{};
    switch (function) {
      CBM_FUNCTION(kScale, x * c, x, g * c);
      CBM_FUNCTION(kShift, x + c, x, g);
      CBM_FUNCTION(kDivide, x / c, x, g / c);
      CBM_FUNCTION(kSquare, x * x, x, g * (2 * x));
      CBM_FUNCTION(kPower, M::pow(x, c), x, g * (c * M::pow(x, c - 1)));
      CBM_FUNCTION(kReciprocal, 1 / x, y, -g * (y * y));
      CBM_FUNCTION(kSqrt, M::sqrt(x), y, g / (2 * y));
      CBM_FUNCTION(kNorm, M::sqrt(x), y, y == 0 ? zero : g / (2 * y));
      CBM_FUNCTION(kRsqrt, 1 / M::sqrt(x), y, T(-0.5) * g * (y * y * y));
      CBM_FUNCTION(kAbs, M::abs(x), x, g * (x > 0 ? zero + 1 : x < 0 ? zero - 1 : zero));
      CBM_FUNCTION(kClampMin, M::at_least(x, c), x, x >= c ? g : zero);
      CBM_FUNCTION(kClampMax, M::at_most(x, c), x, x <= c ? g : zero);
      CBM_FUNCTION(kExp, M::exp(x), y, g * y);
      CBM_FUNCTION(kLog, M::log(x), x, g / x);
      CBM_FUNCTION(kSin, M::sin(x, 0), x, g * M::sin(x, 1));
      CBM_FUNCTION(kCos, M::sin(x, 1), x, -g * M::sin(x, 0));
      CBM_FUNCTION(kRelu, M::at_least(x, 0), y, y <= 0 ? zero : g);
      CBM_FUNCTION(kLeakyRelu, x > 0 ? x : x * c, x, x > 0 ? g : g * c);
      CBM_FUNCTION(kElu, x > 0 ? x : c * M::expm1(M::at_most(x, 0)), x,
                   x > 0 ? g : g * c * M::exp(x));
      CBM_FUNCTION(kSigmoid, M::sigmoid(x), y, g * (1 - y) * y);
      CBM_FUNCTION(kTanh, M::tanh(x), y, g * (1 - y * y));
      CBM_FUNCTION(kSilu, x / (1 + M::exp(-x)), x, silu_gradient(x, g));
      CBM_FUNCTION(kSoftplus, x > 20 ? x : M::at_least(x, 0) + M::log1p(M::exp(-M::abs(x))), x,
                   x > 20 ? g : g * M::sigmoid(x));
      CBM_FUNCTION(kGelu, x * M::normal_cdf(x), x,
                   g * (M::normal_cdf(x) + x * (M::exp(x * x / -2) * T(0.3989422804014327))));
      case Function::kCount:
        return;
    }
  }
#undef CBM_FUNCTION

  static CBM_INLINE V silu_gradient(V x, V g) {
    const V s = M::sigmoid(x);
    return g * s * (1 + x * (1 - s));
  }

  // Registers are padded to whole vectors.
  template <class Combine>
  static CBM_INLINE void each(const T* a, const T* b, int64_t count, T* out, Combine combine) {
    _Pragma("GCC unroll 4") for (int64_t at = 0; at < count; at += Lanes) {
      const Cell<T, Lanes> cell{at};
      cell.set(out, combine(cell(a), cell(b)));
    }
  }

  static CBM_ONE_COPY void map(const Step& step, const T* a, const T* b, int64_t count, T* out) {
    with_function(step.function, T(step.number), [&](auto value, auto gradient) CBM_LAMBDA {
      if (step.opcode == Opcode::kMapGradient) return each(a, b, count, out, gradient);
      each(a, a, count, out, [&](V x, V) CBM_LAMBDA { return value(x); });
    });
  }

  // Four vectors at a time, since these bodies cost no more than a loop's own step.
  template <class Body>
  static CBM_INLINE void for_row(int64_t width, Body body) {
    int64_t at = 0;
    for (; at + 4 * Lanes <= width; at += 4 * Lanes) {
      CBM_UNROLL for (int k = 0; k < 4; ++k) body(Cell<T, Lanes>{at + k * Lanes});
    }
    for_cells<T, Lanes>(width, body, at);
  }

  static CBM_INLINE void copy(const T* from, int64_t count, T* to) {
    for_row(count, [&](auto cell) CBM_LAMBDA { cell.set(to, cell(from)); });
  }

  // Copies `count` numbers from each of so many groups.
  static void copy_groups(const T* from, int64_t from_step, T* to, int64_t to_step, int64_t count,
                          int64_t groups) {
    for (int64_t k = 0; k < groups; ++k) copy(from + k * from_step, count, to + k * to_step);
  }

  static void gather(const Step& step, const RowBlock<T>& block, T* out) {
    const int64_t width = step.out.width, last = block.all_rows - 1;
    const T* const table = static_cast<const T*>(step.memory);
    for (int64_t row = block.first; row < block.first + block.count; ++row, out += width) {
      prefetch_row(table + step.places[std::min(row + kAhead, last)] * width, width);
      copy(table + step.places[row] * width, width, out);
    }
  }

  static void gather_difference(const Step& step, const RowBlock<T>& block, T* out) {
    const int64_t width = step.out.width, last = block.all_rows - 1;
    const double *first = static_cast<const double*>(step.memory),
                 *second = static_cast<const double*>(step.other_memory);
    for (int64_t row = block.first; row < block.first + block.count; ++row, out += width) {
      const int64_t ahead = std::min(row + kAhead, last);
      prefetch_row(first + step.places[ahead] * width, width);
      prefetch_row(second + step.other_places[ahead] * width, width);
      const double *a = first + step.places[row] * width,
                   *b = second + step.other_places[row] * width;
#pragma omp simd
      for (int64_t i = 0; i < width; ++i) out[i] = T(a[i] - b[i]);
    }
  }

  static void repeat(const T* a, int64_t groups, int64_t times, int64_t n, T* out) {
    for (int64_t k = 0; k < groups; ++k, a += n, out += times * n) {
      if (n == 1) {
        const T value = *a;
        for_row(times, [&](auto cell) CBM_LAMBDA { cell.set(out, cell.all(value)); });
      } else {
        copy_groups(a, 0, out, n, n, times);
      }
    }
  }

  static CBM_ONE_COPY void sum(const T* a, int64_t groups, int64_t times, int64_t n, T* out) {
    for (int64_t k = 0; k < groups; ++k, a += times * n, out += n) {
      if (n == 1) {
        *out = sum_cells<T, Lanes>(times, [&](auto cell) CBM_LAMBDA { return cell(a); });
        continue;
      }
      for_cells<T, Lanes>(n, [&](auto cell) CBM_LAMBDA {
        auto total = cell(a);
        for (int64_t i = 1; i < times; ++i) total += cell(a + i * n);
        cell.set(out, total);
      });
    }
  }

  static void maximum(const T* a, int64_t groups, int64_t times, int64_t n, T* out) {
    for (int64_t k = 0; k < groups; ++k, a += times * n, out += n) {
      for_cells<T, Lanes>(n, [&](auto cell) CBM_LAMBDA {
        auto top = cell(a);
        for (int64_t i = 1; i < times; ++i)
          top = choose(cell(a + i * n) > top, cell(a + i * n), top);
        cell.set(out, top);
      });
    }
  }

  static CBM_ONE_COPY void multiply(Strided<T> a, const T* panels, int64_t width, const T* bias,
                                    bool add, T* out) {
    Dense::multiply(a, panels, width, bias, add, false, out);
  }

  static void linear(const Step& step, const T* a, int64_t groups, T* out) {
    const int64_t depth = step.a.width / step.outer, width = step.out.width / step.outer;
    const Strided<T> all = {a, groups, depth, depth, 1};
    for (int64_t k = 0; k < depth; k += kDenseDepth) {
      multiply(all.part(0, k, groups, kDenseDepth),
               static_cast<const T*>(step.memory) + k * round_up(width, Lanes), width,
               k ? nullptr : static_cast<const T*>(step.other_memory), k > 0, out);
    }
  }

  static void weight_gradient(const Step& step, const T* a, const T* b, int64_t groups, T* panels,
                              T* total) {
    const int64_t depth = step.a.width / step.outer, width = step.b.width / step.outer;
    Dense::pack({b, groups, width, width, 1}, panels);
    multiply({a, depth, groups, 1, depth}, panels, width, nullptr, true, total);
  }

  static void sum_rows(const T* a, int64_t rows, int64_t width, T* scratch, double* total) {
    sum(a, 1, rows, width, scratch);
    for (int64_t i = 0; i < width; ++i) total[i] += scratch[i];
  }

  static void run(const Step* steps, int64_t count, const RowBlock<T>& block) {
    for (const Step* step = steps; step != steps + count; ++step) run_step(*step, block);
  }

  static CBM_INLINE void run_step(const Step& step, const RowBlock<T>& block) {
    const T *const a = block[step.a], *const b = block[step.b];
    T *const out = block[step.out], *const memory = static_cast<T*>(step.memory);
    const int64_t width = step.out.width, size = block.count * width;
    const int64_t groups = block.count * step.outer;
    const int64_t n = width / step.outer, a_n = step.a.width / step.outer;
    const auto total = [&] {
      return static_cast<char*>(step.memory) + block.lane * step.lane_bytes;
    };
    switch (step.opcode) {
      case Opcode::kLoad:
        return copy(memory + block.first * width, size, out);
      case Opcode::kBroadcast:
        return repeat(memory, 1, block.count, width, out);
      case Opcode::kGather:
        return gather(step, block, out);
      case Opcode::kGatherDifference:
        return gather_difference(step, block, out);
      case Opcode::kAdd:
        return each(a, b, size, out, [&](V x, V y) CBM_LAMBDA { return x + y; });
      case Opcode::kSubtract:
        return each(a, b, size, out, [&](V x, V y) CBM_LAMBDA { return x - y; });
      case Opcode::kMultiply:
        return each(a, b, size, out, [&](V x, V y) CBM_LAMBDA { return x * y; });
      case Opcode::kDivide:
        return each(a, b, size, out, [&](V x, V y) CBM_LAMBDA { return x / y; });
      case Opcode::kEqual:
        return each(a, b, size, out, [&](V x, V y) CBM_LAMBDA { return x == y ? V{} + 1 : V{}; });
      case Opcode::kMap:
      case Opcode::kMapGradient:
        return map(step, a, b, size, out);
      case Opcode::kDropout:
        return MaskKernels<T, Lanes>::apply(
            static_cast<const uint8_t*>(step.memory) + block.first * width / 8, a, size,
            T(step.number), false, false, out);
      case Opcode::kRepeat:
        return repeat(a, groups, n / a_n, a_n, out);
      case Opcode::kSum:
        return sum(a, groups, a_n / n, n, out);
      case Opcode::kMaximum:
        return maximum(a, groups, a_n / n, n, out);
      case Opcode::kSlice:
        return copy_groups(a + step.start, a_n, out, n, n, groups);
      case Opcode::kPad:
        std::fill_n(out, size, T(0));
        return copy_groups(a, a_n, out + step.start, n, a_n, groups);
      case Opcode::kJoin:
        copy_groups(a, a_n, out, n, a_n, groups);
        return copy_groups(b, n - a_n, out + a_n, n, n - a_n, groups);
      case Opcode::kLinear:
        return linear(step, a, groups, out);
      case Opcode::kStore:
        return copy(a, block.count * step.a.width, memory + block.first * step.a.width);
      case Opcode::kSumRows:
        return sum_rows(a, block.count, step.a.width, block.panels,
                        reinterpret_cast<double*>(total()));
      case Opcode::kWeightGradient:
        return weight_gradient(step, a, b, groups, block.panels, reinterpret_cast<T*>(total()));
      case Opcode::kScatterAdd:
      case Opcode::kScatterMax:
      case Opcode::kCount:
        return;
    }
  }

  // Calls body(from, at) with each row's message, and the offset of its row in the target.
  template <class Target, class Body>
  static CBM_INLINE void for_messages(const Step& step, const RowBlock<T>& chunk,
                                      const int32_t* rows, int64_t count, Body body) {
    const int64_t width = step.a.width, *const places = step.places + chunk.first;
    const T* const messages = chunk[step.a];
    const auto prefetch = [&](int64_t k) CBM_LAMBDA {
      prefetch_row(static_cast<Target*>(step.memory) + (places[rows[k]] - step.start) * width,
                   width);
      if (chunk.chunk_capacity > chunk.capacity) prefetch_row(messages + rows[k] * width, width);
    };
    for (int64_t k = 0; k < std::min<int64_t>(kAhead, count); ++k) prefetch(k);
    for (int64_t k = 0; k < count; ++k) {
      if (k + kAhead < count) prefetch(k + kAhead);
      body(messages + rows[k] * width, (places[rows[k]] - step.start) * width);
    }
  }

  static void scatter(const Step& step, const RowBlock<T>& chunk, const int32_t* rows,
                      int64_t count) {
    const int64_t width = step.a.width;
    T *const target = static_cast<T*>(step.memory), *const ties =
                                                        static_cast<T*>(step.other_memory);
    if (step.opcode == Opcode::kScatterMax) {
      for_messages<T>(step, chunk, rows, count, [&](const T* from, int64_t at) CBM_LAMBDA {
        for_cells<T, Lanes>(width, [&](auto cell) CBM_LAMBDA {
          const auto term = cell(from), top = cell(target + at), one = cell.all(1);
          if (ties) {
            const auto before = choose(term > top, cell.all(0), cell(ties + at));
            cell.set(ties + at, choose(term >= top, before + one, before));
          }
          cell.set(target + at, choose(term == term, choose(term > top, term, top), term));
        });
      });
    } else if (step.is_wide) {
      for_messages<double>(step, chunk, rows, count, [&](const T* from, int64_t at) CBM_LAMBDA {
        double* const to = static_cast<double*>(step.memory) + at;
#pragma omp simd
        for (int64_t i = 0; i < width; ++i) to[i] += from[i];
      });
    } else {
      for_messages<T>(step, chunk, rows, count, [&](const T* from, int64_t at) CBM_LAMBDA {
        for_row(width, [&](auto cell) CBM_LAMBDA { cell.add(target + at, cell(from)); });
      });
    }
  }

  static constexpr ProgramLoops<T> kLoops = {run, scatter};
};

}  // namespace
}  // namespace cbm
