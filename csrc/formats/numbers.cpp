#include "formats/numbers.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <string>

namespace cbm {
namespace {

// The integers and the powers of ten that a double holds exactly.
constexpr int64_t kLargestExact = int64_t(1) << 53, kLastPower = 22;
constexpr double kPowers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                              1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                              1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
// No text is long enough for its digits to make up for such an exponent.
constexpr int64_t kVastExponent = int64_t(1) << 50;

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

// The number that goes on from `value` with these digits, or `cap` if that is less.
int64_t extended(int64_t value, Text digits, int64_t cap) {
  for (char digit : digits) value = std::min(10 * value + (digit - '0'), cap);
  return value;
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
    number.exponent = sign * extended(0, digits, kVastExponent);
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
  const int64_t digits =
      extended(extended(0, number->whole, kLargestExact), fraction, kLargestExact);
  double value;
  if (digits < kLargestExact && std::abs(power) <= kLastPower) {
    // One operation on exact operands rounds correctly (Clinger, 1990).
    value = power < 0 ? double(digits) / kPowers[-power] : double(digits) * kPowers[power];
  } else {
    // Only the decimal point depends on the locale, so strtod is given a number without one.
    thread_local std::string plain;
    plain.assign(number->whole).append(fraction).append("e").append(std::to_string(power));
    value = std::strtod(plain.c_str(), nullptr);
    if (std::isinf(value) || (value == 0 && digits != 0)) return std::nullopt;
  }
  return number->negative ? -value : value;
}

}  // namespace cbm
