// A schedule crosses to Python as one tensor: its header, then each array after its length.
#include <cstring>
#include <stdexcept>

#include "schedule/schedule.h"

namespace cbm {
namespace {

constexpr uint64_t kMagic = 0x454C554445484353;

int64_t words_for(size_t bytes) { return ceil_div(bytes, sizeof(int64_t)); }

}  // namespace

Span<int64_t> pack(Schedule schedule, const Allocate& allocate) {
  int64_t total = words_for(sizeof(schedule.header));
  schedule.for_each_array(
      [&](auto array) { total += 1 + words_for(array.size() * sizeof(array[0])); });
  int64_t* const words = allocate(total);
  int64_t* next = words;
  auto append = [&](const void* data, size_t bytes) {
    if (data && bytes > 0) std::memcpy(next, data, bytes);
    next += words_for(bytes);
  };
  schedule.header.magic = kMagic;
  append(&schedule.header, sizeof(schedule.header));
  schedule.for_each_array([&](auto array) {
    *next++ = array.size();
    append(array.begin(), array.size() * sizeof(array[0]));
  });
  return {words, total};
}

Schedule unpack(Span<int64_t> words) {
  Schedule schedule;
  int64_t position = 0;
  auto take = [&](size_t bytes) {
    if (bytes > (words.size() - position) * sizeof(int64_t) || uint64_t(words[0]) != kMagic) {
      throw std::invalid_argument("not a schedule");
    }
    position += words_for(bytes);
    return words.begin() + position - words_for(bytes);
  };
  std::memcpy(&schedule.header, take(sizeof(schedule.header)), sizeof(schedule.header));
  schedule.for_each_array([&](auto& array) {
    array.count = *take(sizeof(int64_t));
    array.first = reinterpret_cast<decltype(array.first)>(take(array.count * sizeof(array[0])));
  });
  return schedule;
}

}  // namespace cbm
