// Elementary functions of whole vectors. Part of kernels/all_loops.h.
//
// In float32 each is a short series after the usual range reduction, and errs by a few roundings.
// In float64, where accuracy counts for more than speed, they are the C library's.
#pragma once

#include "kernels/rows.h"

namespace cbm {
namespace {

template <class T, int Lanes>
struct Math {
  using V = Vector<T, Lanes>;
  using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  using Integers = Vector<Integer, Lanes>;
  static constexpr bool kIsDouble = sizeof(T) == 8;
  static constexpr Integer kSign = std::numeric_limits<Integer>::min();
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  static constexpr T kRounder = 0x1.8p23, kLn2High = 0.693359375, kLn2Low = -2.12194440e-4;

  static CBM_INLINE V all(T value) { return value - V{}; }
  static CBM_INLINE Integers bits(V x) { return same_bits<Integers>(x); }
  static CBM_INLINE V abs(V x) { return same_bits<V>(bits(x) & ~kSign); }
  static CBM_INLINE V with_sign_of(V x, V y) { return same_bits<V>(bits(x) ^ (bits(y) & kSign)); }
  // These keep a NaN.
  static CBM_INLINE V at_least(V x, T bound) { return x < bound ? all(bound) : x; }
  static CBM_INLINE V at_most(V x, T bound) { return x > bound ? all(bound) : x; }

  template <class Scalar>
  static CBM_INLINE V by_lane(V x, Scalar function) {
    T lanes[Lanes];
    std::memcpy(lanes, &x, sizeof(V));
    for (T& lane : lanes) lane = function(lane);
    return load_bytes<V>(lanes);
  }

  // The highest power's coefficient comes first.
  template <class... Rest>
  static CBM_INLINE V polynomial(V x, double first, Rest... rest) {
    V sum = all(T(first));
    ((sum = sum * x + T(rest)), ...);
    return sum;
  }

  static CBM_INLINE V sqrt(V x) {
#ifdef CBM_X86_INTRINSICS
    if constexpr (!kIsDouble) {
      for (size_t k = 0; k < sizeof(V); k += 16) {
        const __m128 roots = _mm_sqrt_ps(load_bytes<__m128>(reinterpret_cast<char*>(&x) + k));
        std::memcpy(reinterpret_cast<char*>(&x) + k, &roots, 16);
      }
      return x;
    }
#endif
    return by_lane(x, [&](T lane) { return std::sqrt(lane); });
  }

  static CBM_INLINE V pow(V x, T exponent) {
    return by_lane(x, [=](T lane) { return std::pow(lane, exponent); });
  }

  // For x = n ln 2 + r, gives e^r - 1.
  static CBM_INLINE V reduced_expm1(V x, Integers& n) {
    const V shifted = x * T(1.44269504) + kRounder, whole = shifted - kRounder;
    const V r = x - whole * kLn2High - whole * kLn2Low;
    n = (bits(shifted) & 0xFFF) - (bits(shifted) & 0x800) * 2;
    return r + r * r * polynomial(r, 1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, .5);
  }
  static CBM_INLINE V two_to(Integers n) {
    using Words = Vector<std::make_unsigned_t<Integer>, Lanes>;
    return same_bits<V>(same_bits<Words>(n + 127) << 23);
  }

  static CBM_INLINE V exp(V x) {
    if constexpr (kIsDouble) return by_lane(x, [&](T lane) { return std::exp(lane); });
    Integers n;
    const V rest = reduced_expm1(at_most(at_least(x, -104), 89), n) + 1;
    return rest * two_to(n >> 1) * two_to(n - (n >> 1));  // 2^n alone may be out of range
  }

  // For x ≤ 0.
  static CBM_INLINE V expm1(V x) {
    if constexpr (kIsDouble) return by_lane(x, [&](T lane) { return std::expm1(lane); });
    Integers n;
    const V rest = reduced_expm1(at_least(x, -30), n);
    return rest * two_to(n) + (two_to(n) - 1);
  }

  // log((1 + s) / (1 - s)), for |s| ≤ 1/3.
  static CBM_INLINE V twice_atanh(V s) {
    return 2 * s * polynomial(s * s, 1. / 13, 1. / 11, 1. / 9, 1. / 7, 1. / 5, 1. / 3, 1.);
  }

  // For x in [0, 1].
  static CBM_INLINE V log1p(V x) {
    if constexpr (kIsDouble) return by_lane(x, [&](T lane) { return std::log1p(lane); });
    return twice_atanh(x / (x + 2));
  }

  static CBM_INLINE V log(V x) {
    if constexpr (kIsDouble) return by_lane(x, [&](T lane) { return std::log(lane); });
    constexpr Integer kRootOfHalf = 0x3F3504F3;
    const auto is_subnormal = x < std::numeric_limits<T>::min();
    const Integers shifted = bits(abs(is_subnormal ? x * T(0x1p24) : x)) - kRootOfHalf;
    const V m = same_bits<V>((shifted & 0x7FFFFF) + kRootOfHalf);
    const V n = convert<V>(shifted >> 23) - (is_subnormal ? all(24) : all(0));
    const V result = n * kLn2High + (twice_atanh((m - 1) / (m + 1)) + n * kLn2Low);
    const V special = x == 0 ? all(-kInfinity) : all(std::numeric_limits<T>::quiet_NaN());
    return x > 0 ? (x < kInfinity ? result : x) : special;
  }

  // sin(x + quarters · π/2), for 0 or 1 quarters.
  static CBM_INLINE V sin(V x, int quarters) {
    if (kIsDouble || bits_of(abs(x) > 4096)) {
      const V exact =
          by_lane(x, [=](T lane) { return quarters ? std::cos(lane) : std::sin(lane); });
      return kIsDouble ? exact : abs(x) > 4096 ? exact : sin_of_small(x, quarters);
    }
    return sin_of_small(x, quarters);
  }
  static CBM_ONE_COPY V sin_of_small(V x, int quarters) {
    const V shifted = x * T(0.636619772) + kRounder, n = shifted - kRounder;
    const V r = x - n * T(1.5703125) - n * T(4.837512969970703e-4) - n * T(7.549789954891882e-8);
    const V square = r * r;
    const V sine = r + r * square * polynomial(square, 1. / 362880, -1. / 5040, 1. / 120, -1. / 6);
    const V cosine = polynomial(square, -1. / 3628800, 1. / 40320, -1. / 720, 1. / 24, -.5, 1.);
    const Integers quadrant = (bits(shifted) & 3) + quarters;
    const V result = (quadrant & 1) == 0 ? sine : cosine;
    return (quadrant & 2) == 0 ? result : -result;
  }

  static CBM_INLINE V sigmoid(V x) { return 1 / (1 + exp(-x)); }

  static CBM_INLINE V tanh(V x) {
    const V less_one = expm1(-2 * abs(x));
    return with_sign_of(abs(less_one) / (less_one + 2), x);
  }

  // The standard normal distribution function. In float32, from formula 7.1.26 of Abramowitz and
  // Stegun, "Handbook of Mathematical Functions".
  static CBM_INLINE V normal_cdf(V x) {
    const V z = x * T(0.7071067811865476);
    if constexpr (kIsDouble) return by_lane(z, [&](T lane) { return (1 + std::erf(lane)) / 2; });
    const V t = 1 / (1 + T(0.3275911) * abs(z));
    const V tail =
        polynomial(t, 1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592) * t *
        exp(-z * z) / 2;
    return z < 0 ? tail : 1 - tail;
  }
};

}  // namespace
}  // namespace cbm
