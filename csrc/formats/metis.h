#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace cbm {

// METIS's lines of integers: one list for each line that is no comment, and that line's number.
struct IntegerLines {
  std::vector<int64_t> indptr{0}, values, lines;
};
IntegerLines read_integer_lines(std::string_view text);

}  // namespace cbm
