#pragma once

#include <cstdint>

namespace cbm {

// For a ≥ 0 and b > 0. Unlike (a + b - 1) / b, it cannot overflow.
constexpr int64_t ceil_div(int64_t a, int64_t b) { return a / b + (a % b != 0); }
constexpr int64_t round_up(int64_t value, int64_t unit) { return ceil_div(value, unit) * unit; }

}  // namespace cbm
