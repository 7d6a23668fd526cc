// Arithmetic on rows whose width is known only at run time. Part of kernels/all_loops.h.
#pragma once

#include "kernels/vector.h"

namespace cbm {
namespace {

#define CBM_LAMBDA __attribute__((always_inline))

// All callers share one copy of the machine code. Two copies may round differently, as the compiler
// chooses in each which products to fuse with a sum.
#ifdef __clang__
#define CBM_ONE_COPY __attribute__((noinline))
#else
#define CBM_ONE_COPY __attribute__((noinline, noclone))
#endif

// A place in a row, at which a vector of type V is read or written.
template <class T, int Lanes>
struct Cell {
  using V = Vector<T, Lanes>;
  int64_t at;

  CBM_INLINE V operator()(const T* row) const { return load_bytes<V>(row + at); }
  CBM_INLINE void set(T* row, V value) const { std::memcpy(row + at, &value, sizeof(V)); }
  CBM_INLINE void add(T* row, V value) const { set(row, (*this)(row) + value); }
  CBM_INLINE void set(T* row, V value, bool streams) const {
    streams ? stream(row + at, value) : set(row, value);
  }
  static CBM_INLINE V all(T value) { return value - V{}; }
};

// condition ? a : b, without the branch that a plain number would get and the processor mispredict.
template <class Condition, class V>
CBM_INLINE V choose(Condition condition, V a, V b) {
  if constexpr (std::is_arithmetic_v<V>) {
    using Bits = std::conditional_t<sizeof(V) == 4, int32_t, int64_t>;
    const Bits mask = -Bits(condition);
    return same_bits<V>((same_bits<Bits>(a) & mask) | (same_bits<Bits>(b) & ~mask));
  } else {
    return condition ? a : b;
  }
}

// a · b, rounded before it joins a sum, as a message is in torch. Opposite terms then cancel to
// zero, where a fused multiply-add would leave the rounding of the first. It fuses with this 0.
template <class A, class B>
CBM_INLINE auto rounded_product(A a, B b) {
  return a * b + 0;
}

// Covers a row with full vectors, and its end with shorter ones.
template <class T, int Lanes, class Body>
CBM_INLINE void for_cells(int64_t width, Body body, int64_t at = 0) {
  for (; at + Lanes <= width; at += Lanes) body(Cell<T, Lanes>{at});
  if constexpr (Lanes > 1) {
    if (at < width) for_cells<T, (Lanes > 4 ? Lanes / 2 : 1)>(width, body, at);
  }
}

template <class T, class V>
CBM_INLINE T sum_of_lanes(V vector) {
  constexpr int kLanes = sizeof(V) / sizeof(T);
  if constexpr (kLanes == 1) {
    return vector;
  } else {
    using Half = Vector<T, kLanes / 2>;
    const char* const bytes = reinterpret_cast<const char*>(&vector);
    return sum_of_lanes<T>(load_bytes<Half>(bytes) + load_bytes<Half>(bytes + sizeof(Half)));
  }
}

// The sum of term(cell) over a row. A wide one is added up in pieces, to limit rounding.
template <class T, int Lanes, class Term>
CBM_INLINE T sum_cells(int64_t width, Term term) {
  using Full = Cell<T, Lanes>;
  constexpr int kPiece = 8 * Lanes;
  typename Full::V even{}, odd{};
  int64_t at = 0;
  while (__builtin_expect(width - at > kPiece, 0)) {
    typename Full::V piece{};
    for (const int64_t end = at + kPiece; at < end; at += 2 * Lanes) {
      piece += term(Full{at}) + term(Full{at + Lanes});
    }
    even += piece;
  }
  for (; at + 2 * Lanes <= width; at += 2 * Lanes) {
    even += term(Full{at}), odd += term(Full{at + Lanes});
  }
  if (at + Lanes <= width) even += term(Full{at}), at += Lanes;
  T total = sum_of_lanes<T>(even + odd);
  if (at < width) {
    for_cells<T, Lanes / 2>(
        width, [&](auto cell) CBM_LAMBDA { total += sum_of_lanes<T>(term(cell)); }, at);
  }
  return total;
}

// A bit for each lane of a comparison's result.
template <class M>
CBM_INLINE uint32_t bits_of(M mask) {
  constexpr int kLanes = sizeof(M) / sizeof(mask[0]);
#ifdef CBM_X86_INTRINSICS
  if constexpr (sizeof(M) == 64) {
    const __m512i lanes = same_bits<__m512i>(mask);
    return kLanes == 16 ? _mm512_movepi32_mask(lanes) : _mm512_movepi64_mask(lanes);
  } else if constexpr (sizeof(M) == 32) {
    return kLanes == 8 ? _mm256_movemask_ps(same_bits<__m256>(mask))
                       : _mm256_movemask_pd(same_bits<__m256d>(mask));
  } else {
    return kLanes == 4 ? _mm_movemask_ps(same_bits<__m128>(mask))
                       : _mm_movemask_pd(same_bits<__m128d>(mask));
  }
#else
  uint32_t bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= uint32_t(mask[lane] & 1) << lane;
  return bits;
#endif
}

// Replaces each number, none of which is positive, by its exponential.
template <class T, int Lanes>
CBM_INLINE void exponentiate(T* values, int64_t count) {
  if constexpr (sizeof(T) == 8) {
    for (int64_t i = 0; i < count; ++i) values[i] = std::exp(values[i]);
  } else {
    // x = n ln 2 + r, with ln 2 in two parts; then Taylor's series in r, and n goes to the
    // exponent.
    using V = Vector<float, Lanes>;
    using Words = Vector<uint32_t, Lanes>;
    constexpr float kRounder = 0x1.8p23f, kUnderflow = -87;
    constexpr float kLog2E = 1.44269504f, kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;
    // The buffer is padded to whole vectors.
    for (int64_t at = 0; at < count; at += Lanes) {
      const V x = load_bytes<V>(values + at);
      const V shifted = x * kLog2E + kRounder, n = shifted - kRounder;
      const V r = x - n * kLn2High - n * kLn2Low;
      V series = r * (1.0f / 5040) + 1.0f / 720;
      CBM_UNROLL for (float term : {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f}) {
        series = series * r + term;
      }
      const V result = series * same_bits<V>((same_bits<Words>(shifted) + 127) << 23);
      Cell<float, Lanes>{at}.set(values, x < kUnderflow ? V{} : result);
    }
  }
}

template <class T>
CBM_INLINE void prefetch_row(const T* row, int64_t width) {
  constexpr int64_t kLine = 64 / sizeof(T), kMostLines = 8;
  for (int64_t at = 0; at < std::min(width, kMostLines * kLine); at += kLine) {
    __builtin_prefetch(row + at);
  }
}

// Calls body(row, first, end) with the range of terms of each of a task's lists.
template <class Body>
CBM_INLINE void for_lists(const Schedule& lists, Index task, Body body) {
  for (Offset i = lists.tasks[task].first_step; i < lists.tasks[task + 1].first_step; ++i) {
    body(int64_t(lists.list_rows[i]), lists.list_starts[i], lists.list_starts[i + 1]);
  }
}

}  // namespace
}  // namespace cbm
