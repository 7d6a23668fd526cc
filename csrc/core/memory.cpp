#include "core/memory.h"

#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <mutex>
#include <new>
#include <vector>

#include "core/arithmetic.h"

namespace cbm {
namespace {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = size_t(2) << 20;
// From this size on, the system may take an idle block's pages back when memory runs short.
constexpr size_t kReclaimableBytes = size_t(32) << 20;
// A block that this many requests passed over is given back.
constexpr uint64_t kPatience = 64;
constexpr size_t kMaxIdleBlocks = 32;

struct Mapping {
  char* data;
  size_t bytes;
};

Mapping map_huge_pages(size_t bytes) {
  void* mapped =
      mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) return {nullptr, 0};
  char* start = static_cast<char*>(mapped);
  const size_t lead = round_up(uintptr_t(start), kHugePage) - uintptr_t(start);
  if (lead > 0) munmap(start, lead);
  munmap(start + lead + bytes, kHugePage - lead);
  advise_huge_pages(start + lead, bytes);
  return {start + lead, bytes};
}

class Pool {
 public:
  // Never destroyed: another thread may still be at work when static destructors run.
  static Pool& instance() {
    static Pool* pool = new Pool;
    return *pool;
  }

  Mapping take(size_t bytes) {
    std::lock_guard lock(mutex_);
    ++clock_;
    while (!idle_.empty() && idle_.front().since + kPatience < clock_) drop_oldest();
    // The newest block that fits is the likeliest to be in cache.
    for (size_t i = idle_.size(); i-- > 0;) {
      const Mapping found = idle_[i].mapping;
      if (found.bytes < bytes || found.bytes > bytes + bytes / 4) continue;
      idle_.erase(idle_.begin() + i);
      idle_bytes_ -= found.bytes;
      return lend(found);
    }
    // Sizes that keep changing must not pile up: hold at most twice what was ever in use at once.
    const size_t needed = live_bytes_ + bytes;
    while (needed + idle_bytes_ > 2 * std::max(peak_bytes_, needed)) drop_oldest();
    Mapping fresh = map_huge_pages(bytes);
    while (!fresh.data && !idle_.empty()) {
      drop_oldest();
      fresh = map_huge_pages(bytes);
    }
    if (!fresh.data) throw std::bad_alloc();
    return lend(fresh);
  }

  void give_back(Mapping mapping) {
#ifdef MADV_FREE
    if (mapping.bytes >= kReclaimableBytes) madvise(mapping.data, mapping.bytes, MADV_FREE);
#endif
    std::lock_guard lock(mutex_);
    live_bytes_ -= mapping.bytes;
    idle_bytes_ += mapping.bytes;
    idle_.push_back({mapping, clock_});
    while (idle_bytes_ > limit_ || idle_.size() > kMaxIdleBlocks) drop_oldest();
  }

  void set_limit(size_t bytes) {
    std::lock_guard lock(mutex_);
    limit_ = bytes;
    while (idle_bytes_ > limit_) drop_oldest();
  }

 private:
  struct Idle {
    Mapping mapping;
    uint64_t since;
  };

  Pool() {
    idle_.reserve(kMaxIdleBlocks + 1);  // so that giving back cannot throw
    auto unlock = [] { instance().mutex_.unlock(); };
    pthread_atfork([] { instance().mutex_.lock(); }, unlock, unlock);
  }

  Mapping lend(Mapping mapping) {
    live_bytes_ += mapping.bytes;
    peak_bytes_ = std::max(peak_bytes_, live_bytes_);
    return mapping;
  }

  void drop_oldest() {
    munmap(idle_.front().mapping.data, idle_.front().mapping.bytes);
    idle_bytes_ -= idle_.front().mapping.bytes;
    idle_.erase(idle_.begin());
  }

  std::mutex mutex_;
  std::vector<Idle> idle_;
  size_t limit_ = 0, idle_bytes_ = 0, live_bytes_ = 0, peak_bytes_ = 0;
  uint64_t clock_ = 0;
};

}  // namespace

Block::Block(size_t bytes) {
  if (bytes > SIZE_MAX / 4) throw std::bad_alloc();
  if (bytes < kPooledBytes) {
    data_ = static_cast<char*>(std::aligned_alloc(kCacheLine, round_up(bytes + 1, kCacheLine)));
    if (!data_) throw std::bad_alloc();
  } else {
    const Mapping mapping = Pool::instance().take(round_up(bytes, kHugePage));
    data_ = mapping.data;
    mapped_bytes_ = mapping.bytes;
  }
}

Block::~Block() {
  if (mapped_bytes_ == 0) {
    std::free(data_);
  } else {
    Pool::instance().give_back({data_, mapped_bytes_});
  }
}

void keep_idle_blocks(size_t bytes) { Pool::instance().set_limit(bytes); }

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  const uintptr_t first = round_up(uintptr_t(data), kHugePage);
  const uintptr_t last = (uintptr_t(data) + bytes) / kHugePage * kHugePage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

}  // namespace cbm
