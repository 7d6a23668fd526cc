#include "succinct/packed.h"

namespace cbm {
namespace {

constexpr int64_t kHeaderWords = 3, kOffsetEvery = 128;
constexpr int64_t kMaxWords = int64_t(1) << 30;
constexpr Word kMaxRadix = Word(1) << kTopBit;
constexpr __uint128_t kWordValues = __uint128_t(1) << kWordBits;

int digits_per_word(Word radix) {
  int digits = 0;
  for (__uint128_t span = radix; span <= kWordValues; span *= radix) ++digits;
  return digits;
}

bool is_power_of_two(Word radix) { return (radix & (radix - 1)) == 0; }
Word digit_mask(Word power_of_two) { return power_of_two - 1; }

Word power(Word radix, int exponent) {
  Word result = 1;
  while (exponent-- > 0) result *= radix;
  return result;
}

void require(bool condition) {
  if (!condition) throw std::invalid_argument("the packed counts are malformed");
}

}  // namespace

std::vector<Word> pack_counts(const Team& team, Codec codec, int64_t size, Span<int64_t> places,
                              Span<int64_t> counts) {
  const bool variable = codec == Codec::kVariable;
  const auto digit = [&](int64_t k) -> Word {
    return variable ? bit_length(counts[k]) : counts[k];
  };
  Word largest = 1;
  require(size >= 0 && places.size() == counts.size());
  for (int64_t k = 0; k < places.size(); ++k) {
    require(counts[k] >= 0 && places[k] < size && places[k] > (k == 0 ? -1 : places[k - 1]));
    largest = std::max(largest, digit(k));
  }
  const Word radix = codec == Codec::kBase ? largest + 1 : Word(1) << bit_length(largest);
  const int per_word = digits_per_word(radix);
  if (size / per_word > kMaxWords)
    throw std::invalid_argument("packing every cell would take over 8 GiB; use the sparse layout");

  std::vector<Word> words = {Word(codec), Word(size), radix}, powers;
  words.resize(kHeaderWords + ceil_div(size, per_word));
  for (int k = 0; k < per_word; ++k) powers.push_back(power(radix, k));
  for (int64_t k = 0; k < places.size(); ++k) {
    team.poll();
    words[kHeaderWords + places[k] / per_word] += digit(k) * powers[places[k] % per_word];
  }
  if (!variable) return words;

  BitWriter values;
  for (int64_t first = 0, k = 0; first < size; first += kOffsetEvery) {
    team.poll();
    words.push_back(values.size());
    for (; k < places.size() && places[k] < first + kOffsetEvery; ++k)
      values.append(counts[k], digit(k));
  }
  words.push_back(values.size());
  for (Word word : values.finish()) words.push_back(word);
  return words;
}

PackedCounts::PackedCounts(Span<Word> words) {
  require(words.size() >= kHeaderWords && words[0] <= Word(Codec::kVariable));
  codec_ = Codec(words[0]), size_ = words[1], radix_ = words[2];
  require(size_ >= 0 && size_ / kWordBits <= words.size() && radix_ >= 2 && radix_ <= kMaxRadix);
  per_word_ = digits_per_word(radix_);
  width_ = is_power_of_two(radix_) ? bit_length(radix_) - 1 : 0;
  digits_ = words.begin() + kHeaderWords;
  int64_t used = kHeaderWords + ceil_div(size_, per_word_);
  if (codec_ == Codec::kVariable) {
    const int64_t offsets = ceil_div(size_, kOffsetEvery) + 1;
    require(width_ >= 1 && width_ <= kWordBitsLog2 && used + offsets <= words.size());
    offsets_ = words.begin() + used;
    values_ = offsets_ + offsets;
    value_bits_ = values_[-1];
    require(value_bits_ / kWordBits <= Word(words.size()));
    used += offsets + words_for_bits(value_bits_);
  }
  require(used == words.size());
}

Word PackedCounts::value_at(Word offset, Word length) const {
  require(offset <= value_bits_ && length <= value_bits_ - offset);
  return bits_at(values_, offset) & low_bits(length);
}

int64_t PackedCounts::operator[](int64_t place) const {
  require(place >= 0 && place < size_);
  if (width_ == 0) return digits_[place / per_word_] / power(radix_, place % per_word_) % radix_;
  const Word digit = digits_[place / per_word_] >> place % per_word_ * width_ & digit_mask(radix_);
  if (codec_ != Codec::kVariable || digit == 0) return digit;
  Word offset = offsets_[place / kOffsetEvery];
  const int64_t first = place / kOffsetEvery * kOffsetEvery;
  for (int64_t word = first / per_word_, k = first % per_word_, left = place - first; left > 0;
       --left) {
    offset += digits_[word] >> k * width_ & digit_mask(radix_);
    if (++k == per_word_) ++word, k = 0;
  }
  return value_at(offset, digit);
}

int64_t PackedCounts::find(int64_t count, int64_t first, int64_t end) const {
  for (int64_t high = end; first < high;) {
    const int64_t middle = first + (high - first) / 2;
    (*this)[middle] < count ? first = middle + 1 : high = middle;
  }
  return first < end && (*this)[first] == count ? first : kNone;
}

void PackedCounts::unpack(const Team& team, std::vector<int64_t>& places,
                          std::vector<int64_t>& counts) const {
  Word offset = 0;
  int64_t checked_offsets = 0;
  for (int64_t first = 0; first < size_; first += per_word_) {
    team.poll();
    int64_t place = first;
    for (Word rest = digits_[first / per_word_]; rest != 0; ++place) {
      const Word digit = width_ ? rest & digit_mask(radix_) : rest % radix_;
      rest = width_ ? rest >> width_ : rest / radix_;
      if (digit == 0) continue;
      require(place < size_ && place < first + per_word_);
      places.push_back(place);
      counts.push_back(offsets_ ? value_at(offset, digit) : digit);
      while (offsets_ && checked_offsets <= place / kOffsetEvery)
        require(offsets_[checked_offsets++] == offset);
      offset += digit;
    }
  }
}

}  // namespace cbm
