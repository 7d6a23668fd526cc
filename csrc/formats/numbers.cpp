#include "formats/numbers.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdlib>
#include <string>

namespace cbm {
namespace {

constexpr uint64_t kTooLarge = 10'000'000'000'000'000'000u;  // the least number of twenty digits
// No text is long enough for its digits to make up for such an exponent.
constexpr uint64_t kVastExponent = uint64_t(1) << 50;
// All that fit in 63 bits.
constexpr auto kPowersOfFive = [] {
  std::array<uint64_t, 28> powers{1};
  for (size_t k = 1; k < powers.size(); ++k) powers[k] = 5 * powers[k - 1];
  return powers;
}();

// Stands for whole.fraction × 10^exponent.
struct Decimal {
  bool negative;
  Text whole, fraction;
  int64_t exponent = 0;
};

bool take(Text& text, char letter) {
  const bool found = !text.empty() && text[0] == letter;
  text.remove_prefix(found);
  return found;
}

bool take_minus(Text& text) { return !take(text, '+') && take(text, '-'); }

Text take_digits(Text& text) {
  size_t count = 0;
  while (count < text.size() && is_digit(text[count])) ++count;
  const Text digits(text.data(), count);
  text.remove_prefix(count);
  return digits;
}

// The number that goes on from `value` with these digits, or else kTooLarge.
uint64_t extended(uint64_t value, Text digits) {
  for (char digit : digits) value = value < kTooLarge / 10 ? 10 * value + (digit - '0') : kTooLarge;
  return value;
}

// digits × 5^power × 2^power, with one rounding: that of an integer to a double.
double scaled(uint64_t digits, int power) {
  if (power >= 0) return std::ldexp(double(__uint128_t(digits) * kPowersOfFive[power]), power);
  const int shift = 64 + __builtin_clzll(digits);
  const __uint128_t dividend = __uint128_t(digits) << shift;
  const __uint128_t quotient = dividend / kPowersOfFive[-power];
  // The quotient has more bits than a double keeps, so its last can stand for the remainder.
  const bool inexact = quotient * kPowersOfFive[-power] != dividend;
  return std::ldexp(double(quotient | inexact), power - shift);
}

std::optional<Decimal> split(Text field) {
  Decimal number;
  number.negative = take_minus(field);
  number.whole = take_digits(field);
  if (take(field, '.')) number.fraction = take_digits(field);
  if (number.whole.empty() && number.fraction.empty()) return std::nullopt;
  if (take(field, 'e') || take(field, 'E')) {
    const int sign = take_minus(field) ? -1 : 1;
    const Text digits = take_digits(field);
    if (digits.empty()) return std::nullopt;
    number.exponent = sign * int64_t(std::min(extended(0, digits), kVastExponent));
  }
  return field.empty() ? std::optional(number) : std::nullopt;
}

}  // namespace

bool is_real(Text field) { return split(field).has_value(); }

// std::from_chars would do, but libc++ has none for double.
std::optional<double> parse_real(Text field) {
  const auto number = split(field);
  if (!number) return std::nullopt;
  const Text fraction = number->fraction.substr(0, number->fraction.find_last_not_of('0') + 1);
  const int64_t power = number->exponent - int64_t(fraction.size());
  const uint64_t digits = extended(extended(0, number->whole), fraction);
  double value;
  if (digits == 0 || (digits < kTooLarge && power == 0)) {
    value = double(digits);
  } else if (digits < kTooLarge && std::abs(power) < int64_t(kPowersOfFive.size())) {
    value = scaled(digits, int(power));
  } else {
    // Only the decimal point depends on the locale, so strtod is given a number without one.
    thread_local std::string plain;
    plain.assign(number->whole).append(fraction).append("e").append(std::to_string(power));
    value = std::strtod(plain.c_str(), nullptr);
    if (std::isinf(value) || value == 0) return std::nullopt;
  }
  return number->negative ? -value : value;
}

}  // namespace cbm
