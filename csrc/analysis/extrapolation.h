// Aitken's extrapolation, for an iteration whose error ends up shrinking at one steady rate: the
// rest of the way is then a geometric series. It only makes a better guess, which later steps
// check.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

namespace cbm {

class Extrapolation {
 public:
  // To be called after each step, with how much that changed x. Returns whether it moved x.
  bool after_step(double change, double* x, int64_t size) {
    if (++steps_ % kPeriod == kPeriod - kStride)
      earlier_.assign(x, x + size), earlier_change_ = change;
    if (steps_ % kPeriod != 0) return false;
    // Round a cycle the error turns as it shrinks, and a leap can do harm. Then one is left out.
    const double rate = change / earlier_change_;
    const bool did_harm = change > expected_;
    expected_ = did_harm ? INFINITY : change * std::pow(rate, double(kPeriod) / kStride);
    if (did_harm || !(rate < kSlowest)) return false;
    const double rest = rate / (1 - rate);
    for (int64_t i = 0; i < size; ++i) x[i] = std::max(0.0, x[i] + rest * (x[i] - earlier_[i]));
    return true;
  }

 private:
  // Errors that go round cycles of two, three and six nodes are back after a stride.
  static constexpr int kPeriod = 10, kStride = 6;
  static constexpr double kSlowest = 0.8;

  int64_t steps_ = 0;
  std::vector<double> earlier_;
  double earlier_change_ = 1, expected_ = INFINITY;
};

}  // namespace cbm
