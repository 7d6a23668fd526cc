// The product kernel, written once with the compiler's vector types. Each file that includes this
// one has first chosen an instruction set. Everything here has internal linkage, so that the
// linker cannot hand one set's code to another.
//
// Sums stay unscaled in their slots, and `left` and `bias` apply on the way out, so nothing is
// ever divided by a scale. The sign of a term is the lowest bit of its index.
#pragma once

#include "kernels/vector.h"

namespace cbm {
namespace {

#define CBM_UNROLL _Pragma("GCC unroll 16")

template <class Format, int Lanes, int Vectors>
class Kernel {
  using Stored = typename Format::Stored;
  using T = typename Format::Summed;
  using V = Vector<T, Lanes>;
  using Mask = decltype(V{} == V{});

  static constexpr T kSign[2] = {1, -1};
  static constexpr int kPrefetch = 8;

  // One row of a panel. A slot holds exactly this.
  struct Row {
    V v[Vectors];

    CBM_INLINE void add(T factor, const Row& other) {
      CBM_UNROLL for (int k = 0; k < Vectors; ++k) v[k] += factor * other.v[k];
    }
    // Infinity and NaN are the values that differ from themselves by something other than 0.
    CBM_INLINE void mark_if_not_finite(Mask& marks) const {
      CBM_UNROLL for (int k = 0; k < Vectors; ++k) marks |= same_bits<Mask>(v[k] - v[k]);
    }
    CBM_INLINE void copy_to(Row& other) const {
      CBM_UNROLL for (int k = 0; k < Vectors; ++k) other.v[k] = v[k];
    }
  };

  // A panel with its types restored, by value so that stores cannot seem to change it.
  struct Operands {
    const Stored* x;
    Stored* out;
    int64_t x_stride, out_stride, last_column;
    const T *left, *right, *bias;
    Row* slots;
    bool streams;

    CBM_INLINE explicit Operands(const Panel& panel)
        : x(static_cast<const Stored*>(panel.x)),
          out(static_cast<Stored*>(panel.out)),
          x_stride(panel.x_stride),
          out_stride(panel.out_stride),
          last_column(panel.last_column),
          left(static_cast<const T*>(panel.left)),
          right(static_cast<const T*>(panel.right)),
          bias(static_cast<const T*>(panel.bias)),
          slots(static_cast<Row*>(panel.slots)),
          streams(panel.stream) {}

    CBM_INLINE int64_t column(int k) const { return k == Vectors - 1 ? last_column : k * Lanes; }
    CBM_INLINE T right_scale(int64_t input) const { return right ? right[input] : 1; }

    CBM_INLINE Row read(int64_t input) const {
      Row row;
      CBM_UNROLL for (int k = 0; k < Vectors; ++k) {
        const Stored* from = x + input * x_stride + column(k);
        row.v[k] = Format::template widen<Lanes>(load_bytes<Vector<Stored, Lanes>>(from));
      }
      return row;
    }

    CBM_INLINE void prefetch(int64_t input) const {
      const char* from = reinterpret_cast<const char*>(x + input * x_stride);
      CBM_UNROLL for (size_t byte = 0; byte < Vectors * Lanes * sizeof(Stored); byte += 64) {
        __builtin_prefetch(from + byte);
      }
    }

    // A row without entries is 0 whatever its scale, as in CSR.
    CBM_INLINE void write(int64_t row, const Row& sum, bool empty) const {
      const T scale = left && !empty ? left[row] : 1;
      CBM_UNROLL for (int k = 0; k < Vectors; ++k) {
        const V offset = bias ? load_bytes<V>(bias + column(k)) : V{};
        const Vector<Stored, Lanes> result =
            Format::template narrow<Lanes>(scale * sum.v[k] + offset);
        Stored* to = out + row * out_stride + column(k);
        if (streams) {
          stream(to, result);
        } else {
          std::memcpy(to, &result, sizeof(result));
        }
      }
    }
  };

  static CBM_INLINE bool any(Mask marks) {
    bool found = false;
    for (int lane = 0; lane < Lanes; ++lane) found |= marks[lane] != 0;
    return found;
  }

  static bool walk(const Schedule& schedule, const Panel& panel, Index task) {
    const Operands operands(panel);
    const Term* term = &schedule.terms[schedule.tasks[task].first_term];
    const WalkStep* step = schedule.steps.begin() + schedule.tasks[task].first_step;
    const WalkStep* const last_step = schedule.steps.begin() + schedule.tasks[task + 1].first_step;
    Mask marks{};
    for (; step != last_step; ++step) {
      Row sum{};
      const Term* const end = term + step->terms;
      for (const Term* const inputs_end = term + step->inputs; term != inputs_end; ++term) {
        operands.prefetch(term[kPrefetch] >> 1);
        sum.add(kSign[*term & 1] * operands.right_scale(*term >> 1), operands.read(*term >> 1));
      }
      for (; term != end; ++term) sum.add(kSign[*term & 1], operands.slots[*term >> 1]);
      sum.mark_if_not_finite(marks);
      if (step->slot != kNone) sum.copy_to(operands.slots[step->slot]);
      if (step->row != kNone) operands.write(step->row, sum, step->terms == 0);
    }
    if (operands.streams) finish_streams();
    return any(marks);
  }

  static void copy_in(const Panel& panel, Index first_column, Index end) {
    const Operands operands(panel);
    for (int64_t input = first_column; input < end; ++input) {
      Row scaled{};
      scaled.add(operands.right_scale(input), operands.read(input));
      scaled.copy_to(operands.slots[input]);
    }
  }

  template <bool Subtracts>
  static CBM_INLINE bool sweep_steps(const Schedule& schedule, const Panel& panel, Index task) {
    const Row* const slots = static_cast<Row*>(panel.slots);
    const Term* term = &schedule.terms[schedule.tasks[task].first_term];
    const uint8_t* length = schedule.lengths.begin() + schedule.tasks[task].first_step;
    const uint8_t* const last = schedule.lengths.begin() + schedule.tasks[task + 1].first_step;
    Row* to =
        static_cast<Row*>(panel.slots) + schedule.header.columns + schedule.tasks[task].first_step;
    Mask marks{};
    for (; length != last; ++length, ++to) {
      // Two sums, so that narrow rows do not wait for each addition in turn.
      Row even{}, odd{};
      const Term* const end = term + *length;
      if (*length % 2 == 1) {
        odd.add(Subtracts ? kSign[*term & 1] : 1, slots[*term >> 1]);
        ++term;
      }
      for (; term != end; term += 2) {
        even.add(Subtracts ? kSign[term[0] & 1] : 1, slots[term[0] >> 1]);
        odd.add(Subtracts ? kSign[term[1] & 1] : 1, slots[term[1] >> 1]);
      }
      even.add(1, odd);
      if (Subtracts) even.mark_if_not_finite(marks);
      even.copy_to(*to);
    }
    return any(marks);
  }

  static bool sweep(const Schedule& schedule, const Panel& panel, Index task) {
    return schedule.header.subtracts ? sweep_steps<true>(schedule, panel, task)
                                     : sweep_steps<false>(schedule, panel, task);
  }

  static void copy_out(const Schedule& schedule, const Panel& panel, Index first_row, Index end) {
    static constexpr Row kZero{};
    const Operands operands(panel);
    const Index* const result_slot = schedule.result_slot.begin();
    for (int64_t row = first_row; row < end; ++row) {
      const Index slot = result_slot[row];
      operands.write(row, slot == kNone ? kZero : operands.slots[slot], slot == kNone);
    }
    if (operands.streams) finish_streams();
  }

 public:
  static constexpr PanelKernels kFunctions = {walk, copy_in, sweep, copy_out};
};

// Rows narrower than a register take one or two shorter vectors.
template <class Format, int Lanes, int Vectors>
PanelKernels find_shape(int lanes, int vectors) {
  if constexpr (Lanes > 1) {
    if (lanes < Lanes) return find_shape<Format, Lanes / 2, (Lanes > 2 ? 2 : 1)>(lanes, vectors);
  }
  if constexpr (Vectors > 1) {
    if (vectors < Vectors) return find_shape<Format, Lanes, Vectors - 1>(lanes, vectors);
  }
  return Kernel<Format, Lanes, Vectors>::kFunctions;
}

template <int VectorBytes>
PanelKernels find_kernels(Dtype type, int lanes, int vectors) {
  switch (type) {
    case Dtype::kFloat32:
      return find_shape<Plain<float>, VectorBytes / 4, kMaxVectors>(lanes, vectors);
    case Dtype::kFloat64:
      return find_shape<Plain<double>, VectorBytes / 8, kMaxVectors>(lanes, vectors);
    case Dtype::kBFloat16:
      return find_shape<BFloat16, VectorBytes / 4, kMaxVectors>(lanes, vectors);
    default:
      return find_shape<Float16, VectorBytes / 4, kMaxVectors>(lanes, vectors);
  }
}

}  // namespace
}  // namespace cbm
