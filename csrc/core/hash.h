#pragma once

#include <cstdint>

namespace cbm {

// Scatters the bits of a number. Fixed constants keep every plan repeatable.
inline uint64_t mix(uint64_t value) {
  value = (value + 1) * 0x9E3779B97F4A7C15ULL;
  value = (value ^ (value >> 32)) * 0xD6E8FEB86659FD93ULL;
  return value ^ (value >> 32);
}

}  // namespace cbm
