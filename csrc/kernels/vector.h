// Vectors of each stored type, loaded as the type that is summed. Every kernel is written on these.
#pragma once

namespace cbm {
namespace {

#define CBM_INLINE inline __attribute__((always_inline))
#define CBM_UNROLL _Pragma("GCC unroll 16")

// An intrinsic needs registers as wide as its vector. Each has a portable form beside it.
#if defined(__x86_64__) && !defined(CBM_EMULATED_VECTORS)
#define CBM_X86_INTRINSICS
#endif

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};
// The compiler keeps a vector of one lane in the wrong registers, so that is a plain number.
template <class T>
struct VectorOf<T, 1> {
  using type = T;
};
template <class T, int Lanes>
using Vector = typename VectorOf<T, Lanes>::type;

template <class V>
CBM_INLINE V load_bytes(const void* from) {
  V vector;
  std::memcpy(&vector, from, sizeof(V));
  return vector;
}

template <class To, class From>
CBM_INLINE To same_bits(From from) {
  return load_bytes<To>(&from);
}

template <class To, class From>
CBM_INLINE To convert(From from) {
  if constexpr (std::is_arithmetic_v<From>) {
    return To(from);
  } else {
    return __builtin_convertvector(from, To);
  }
}

// A format names the type in memory, the type of sums, and the conversions between them.
template <class T>
struct Plain {
  using Stored = T;
  using Summed = T;

  template <int Lanes>
  static CBM_INLINE Vector<T, Lanes> widen(Vector<T, Lanes> stored) {
    return stored;
  }
  template <int Lanes>
  static CBM_INLINE Vector<T, Lanes> narrow(Vector<T, Lanes> summed) {
    return summed;
  }
};

// The upper half of a float32.
struct BFloat16 {
  using Stored = uint16_t;
  using Summed = float;

  template <int Lanes>
  static CBM_INLINE Vector<float, Lanes> widen(Vector<uint16_t, Lanes> stored) {
    using Words = Vector<uint32_t, Lanes>;
    return same_bits<Vector<float, Lanes>>(convert<Words>(stored) << 16);
  }

  template <int Lanes>
  static CBM_INLINE Vector<uint16_t, Lanes> narrow(Vector<float, Lanes> summed) {
    using Words = Vector<uint32_t, Lanes>;
    using Halves = Vector<uint16_t, Lanes>;
    const Words bits = same_bits<Words>(summed);
    const Words nearest_even = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
    return convert<Halves>(summed == summed ? nearest_even : Words{} + 0x7FC0);
  }
};

// IEEE binary16, whose exponent has a bias 112 below that of a float32.
struct Float16 {
  using Stored = uint16_t;
  using Summed = float;
  static constexpr uint32_t kRebias = 112 << 23;

  template <int Lanes>
  static CBM_INLINE Vector<float, Lanes> widen(Vector<uint16_t, Lanes> stored) {
    using Words = Vector<uint32_t, Lanes>;
    using Floats = Vector<float, Lanes>;
    using Integers = Vector<int32_t, Lanes>;
    const Words bits = convert<Words>(stored);
    const Integers magnitude = same_bits<Integers>(bits & 0x7FFF);
    const Words normal = ((bits & 0x7FFF) << 13) + kRebias;
    const Words subnormal = same_bits<Words>(convert<Floats>(magnitude) * 0x1p-24f);
    const Words finite = magnitude < 0x0400 ? subnormal : normal;
    return same_bits<Floats>((magnitude < 0x7C00 ? finite : normal + kRebias) | (bits & 0x8000)
                                                                                    << 16);
  }

  template <int Lanes>
  static CBM_INLINE Vector<uint16_t, Lanes> narrow(Vector<float, Lanes> summed) {
    using Words = Vector<uint32_t, Lanes>;
    using Floats = Vector<float, Lanes>;
    using Halves = Vector<uint16_t, Lanes>;
    const Words bits = same_bits<Words>(summed) & 0x7FFFFFFF;
    const Floats magnitude = same_bits<Floats>(bits);
    const Words normal = (bits - kRebias + 0x0FFF + (bits >> 13 & 1)) >> 13;
    // Beside one half, a float32 rounds to the very steps of the subnormal numbers.
    const Words subnormal = same_bits<Words>(magnitude + 0.5f) - 0x3F000000;
    const Words finite = magnitude < 0x1p-14f ? subnormal : normal;
    const Words special = summed == summed ? Words{} + 0x7C00 : Words{} + 0x7E00;
    const Words sign = same_bits<Words>(summed) >> 16 & 0x8000;
    return convert<Halves>((magnitude < 0x1p16f ? finite : special) | sign);
  }
};

// Writes a vector past the caches, where the processor can and the address allows it.
template <class V>
CBM_INLINE void stream(void* to, V vector) {
#ifdef CBM_X86_INTRINSICS
  if constexpr (sizeof(V) == 64) {
    if (uintptr_t(to) % 64 == 0)
      return _mm512_stream_si512(static_cast<__m512i*>(to), same_bits<__m512i>(vector));
  }
  if constexpr (sizeof(V) == 32) {
    if (uintptr_t(to) % 32 == 0)
      return _mm256_stream_si256(static_cast<__m256i*>(to), same_bits<__m256i>(vector));
  }
  if constexpr (sizeof(V) >= 16) {
    if (uintptr_t(to) % 16 == 0) {
      for (size_t k = 0; k < sizeof(V) / 16; ++k) {
        _mm_stream_si128(static_cast<__m128i*>(to) + k,
                         load_bytes<__m128i>(reinterpret_cast<char*>(&vector) + 16 * k));
      }
      return;
    }
  }
#endif
  std::memcpy(to, &vector, sizeof(V));
}

CBM_INLINE void finish_streams() {
#ifdef CBM_X86_INTRINSICS
  _mm_sfence();
#endif
}

}  // namespace
}  // namespace cbm
