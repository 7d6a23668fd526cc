// Strings of bits in 64-bit words, lowest bit first. One spare word follows the last, so that any
// field can be read or written as part of two whole words.
#pragma once

#include <cstdint>
#include <vector>

#include "core/lists.h"

namespace cbm {

using Word = uint64_t;

inline Word low_bits(int width) { return width >= 64 ? ~Word(0) : (Word(1) << width) - 1; }
inline int bit_length(Word value) { return value == 0 ? 0 : 64 - __builtin_clzll(value); }
inline int64_t words_for_bits(int64_t bits) { return (bits >> 6) + 2; }

// Without the instruction, the compiler's builtin is a call.
inline int count_bits(Word word) {
  word -= word >> 1 & 0x5555555555555555;
  word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
  return ((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56;
}
inline int count_nibble(unsigned nibble) { return 0x4332322132212110 >> 4 * nibble & 7; }

// The 64 bits that start at `position`.
inline Word bits_at(const Word* words, int64_t position) {
  const Word* first = words + (position >> 6);
  return first[0] >> (position & 63) | first[1] << 1 << (63 - (position & 63));
}

class BitWriter {
 public:
  int64_t size() const { return size_; }
  const Word* data() const { return words_.data(); }

  void reserve(int64_t bits) {
    words_.resize(std::max<size_t>(words_.size(), words_for_bits(bits)));
  }

  // `value` has no bits beyond `width`.
  void append(Word value, int width) {
    make_room(width);
    // Only zeros follow the last bit, so the next word need not be read.
    words_[size_ >> 6] |= value << (size_ & 63);
    words_[(size_ >> 6) + 1] = value >> 1 >> (63 - (size_ & 63));
    size_ += width;
  }

  void copy(const Word* words, int64_t first, int64_t end) {
    for (; end - first >= 64; first += 64) append(bits_at(words, first), 64);
    append(bits_at(words, first) & low_bits(end - first), end - first);
  }

  // Sets bits that were appended as zeros.
  void fill(int64_t position, Word value) {
    words_[position >> 6] |= value << (position & 63);
    words_[(position >> 6) + 1] |= value >> 1 >> (63 - (position & 63));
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
