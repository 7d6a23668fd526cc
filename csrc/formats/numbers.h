// Numbers in text. Each parser takes a whole field or nothing, and no locale has a say.
#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string_view>

namespace cbm {

using Text = std::string_view;

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

inline std::optional<int64_t> parse_integer(Text field) {
  if (field.size() > 1 && field[0] == '+' && field[1] != '-') field.remove_prefix(1);
  int64_t value;
  const auto [end, error] = std::from_chars(field.data(), field.data() + field.size(), value);
  return error == std::errc() && end == field.data() + field.size() ? std::optional(value)
                                                                    : std::nullopt;
}

// Whether it is a decimal number, such as -1.5e3, of any size.
bool is_real(Text field);

// The double nearest to a decimal number, unless that is too large or too small to have one.
std::optional<double> parse_real(Text field);

}  // namespace cbm
