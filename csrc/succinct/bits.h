// Strings of bits in 64-bit words, lowest bit first. One spare word follows the last, so that any
// field can be read or written as part of two whole words.
#pragma once

#include <cstdint>
#include <vector>

#include "core/lists.h"

namespace cbm {

using Word = uint64_t;
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are also read by the byte");

constexpr int kNibbleBits = 4, kByteBits = 8, kWordBitsLog2 = 6, kWordBits = 1 << kWordBitsLog2;
constexpr int kTopBit = kWordBits - 1;
// Every other run of 1, 2, 4, 8, 16 and 32 bits, starting with the lowest.
constexpr Word kEvenBits = 0x5555555555555555;
constexpr Word kEvenPairs = 0x3333333333333333;
constexpr Word kEvenNibbles = 0x0F0F0F0F0F0F0F0F;
constexpr Word kEvenBytes = 0x00FF00FF00FF00FF;
constexpr Word kEvenQuarters = 0x0000FFFF0000FFFF;
constexpr Word kLowHalf = 0x00000000FFFFFFFF;
constexpr Word kLowBitOfEachByte = 0x0101010101010101;

// The word that holds a position, and its place there.
inline int64_t word_of(int64_t position) { return position >> kWordBitsLog2; }
inline int bit_of(int64_t position) { return position & kTopBit; }
constexpr bool has_bit(unsigned bits, int place) { return bits >> place & 1; }

inline Word low_bits(int width) { return width >= kWordBits ? ~Word(0) : (Word(1) << width) - 1; }
inline int bit_length(Word value) { return value == 0 ? 0 : kWordBits - __builtin_clzll(value); }
inline int64_t words_for_bits(int64_t bits) { return word_of(bits) + 2; }

// Without the instruction, the compiler's builtin is a call.
inline int count_bits(Word word) {
  constexpr int kTopByte = kWordBits - kByteBits;
  word -= word >> 1 & kEvenBits;
  word = (word & kEvenPairs) + (word >> 2 & kEvenPairs);
  return ((word + (word >> kNibbleBits)) & kEvenNibbles) * kLowBitOfEachByte >> kTopByte;
}
inline int count_nibble(unsigned nibble) {
  constexpr int64_t kCountOfEachNibble = 0x4332322132212110, kCountMask = 7;
  return kCountOfEachNibble >> kNibbleBits * nibble & kCountMask;
}

// The 64 bits that start at `position`.
inline Word bits_at(const Word* words, int64_t position) {
  const Word* first = words + word_of(position);
  return first[0] >> bit_of(position) | first[1] << 1 << (kTopBit - bit_of(position));
}

class BitWriter {
 public:
  BitWriter() = default;
  // Only zeros may follow the first `size` bits.
  BitWriter(std::vector<Word> words, int64_t size) : words_(std::move(words)), size_(size) {}

  int64_t size() const { return size_; }
  const Word* data() const { return words_.data(); }

  void reserve(int64_t bits) {
    words_.resize(std::max<size_t>(words_.size(), words_for_bits(bits)));
  }

  // `value` has no bits beyond `width`.
  void append(Word value, int width) {
    make_room(width);
    // Only zeros follow the last bit, so the next word need not be read.
    words_[word_of(size_)] |= value << bit_of(size_);
    words_[word_of(size_) + 1] = value >> 1 >> (kTopBit - bit_of(size_));
    size_ += width;
  }

  void copy(const Word* words, int64_t first, int64_t end) {
    for (; end - first >= kWordBits; first += kWordBits) append(bits_at(words, first), kWordBits);
    append(bits_at(words, first) & low_bits(end - first), end - first);
  }

  // Sets bits that were appended as zeros.
  void fill(int64_t position, Word value) {
    words_[word_of(position)] |= value << bit_of(position);
    words_[word_of(position) + 1] |= value >> 1 >> (kTopBit - bit_of(position));
  }

  // Takes back bits that are still zero.
  void drop(int width) { size_ -= width; }

  void shrink_to_fit() {
    words_.resize(words_for_bits(size_));
    words_.shrink_to_fit();
  }

  std::vector<Word> finish() {
    words_.resize(words_for_bits(size_));
    return std::move(words_);
  }

 private:
  void make_room(int width) {
    const size_t needed = words_for_bits(size_ + width);
    if (__builtin_expect(words_.size() < needed, false)) words_.resize(needed + needed / 4);
  }

  std::vector<Word> words_ = {0, 0};
  int64_t size_ = 0;
};

}  // namespace cbm
