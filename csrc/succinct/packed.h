// Arrays of counts in the three codecs of Roy, Sahu and Daimary, "Condensed Representation of Graph
// as Adjacency Matrix with parallel edges". All are one run of 64-bit words:
//
//   codec, number of counts, radix, digit words..., and for kVariable: offsets..., value bits...
//
// A digit word holds as many digits of that radix as fit, the first lowest.
//  - kBase: the digits are the counts, and the radix is the largest count plus one.
//  - kFixed: the same with the radix rounded up to a power of two, so that digits are bit fields.
//  - kVariable: the digits are the counts' lengths in bits, and the counts follow each other with
//    no leading zeros. An offset says where every 128th starts, and a last one where they end.
//
// Reading one count takes constant time: for kVariable, it adds up to 127 lengths.
#pragma once

#include "succinct/bits.h"

namespace cbm {

enum class Codec : Word { kBase, kFixed, kVariable };

// An array of `size` counts, which is zero except at the ascending `places`.
std::vector<Word> pack_counts(const Team& team, Codec codec, int64_t size, Span<int64_t> places,
                              Span<int64_t> counts);

class PackedCounts {
 public:
  // Throws unless the parts add up to the words' length.
  explicit PackedCounts(Span<Word> words);

  int64_t size() const { return size_; }
  int64_t operator[](int64_t place) const;

  // The place of `count` among those from `first` up to `end`, which ascend; or kNone.
  int64_t find(int64_t count, int64_t first, int64_t end) const;

  // The places and counts that are not zero. Throws if the offsets disagree with the lengths.
  void unpack(const Team& team, std::vector<int64_t>& places, std::vector<int64_t>& counts) const;

 private:
  Word value_at(Word offset, Word length) const;

  Codec codec_;
  int64_t size_;
  Word radix_;
  int per_word_, width_;  // width_ is 0 unless the radix is a power of two
  const Word *digits_, *offsets_ = nullptr, *values_ = nullptr;
  Word value_bits_ = 0;
};

}  // namespace cbm
