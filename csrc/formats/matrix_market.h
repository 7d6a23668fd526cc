#pragma once

#include <cstdint>
#include <string_view>

namespace cbm {

// Counts the lines of a Matrix Market file's body, each of which must be blank or else hold just
// so many integers and then so many reals. Throws std::invalid_argument with the line and the
// cause.
int64_t count_entries(std::string_view text, int64_t first_line, int integers, int reals);

}  // namespace cbm
