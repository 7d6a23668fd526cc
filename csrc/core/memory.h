// Scratch memory for the kernels, which is kept and used again.
//
// The system hands out big blocks as untouched pages, and faulting those in costs several times
// as much as a compressed product. Blocks here use huge pages, and wait in a pool once freed.
#pragma once

#include <cstddef>
#include <memory>

namespace cbm {

// Smaller blocks come from malloc, which recycles them well by itself.
constexpr size_t kPooledBytes = size_t(1) << 20;

// Uninitialised memory, aligned to a cache line and at least one long.
class Block {
 public:
  explicit Block(size_t bytes);
  ~Block();
  Block(const Block&) = delete;
  Block& operator=(const Block&) = delete;

  char* data() const { return data_; }

 private:
  char* data_;
  size_t mapped_bytes_ = 0;  // 0 for a block from malloc
};

// Sets how much freed memory may wait in the pool, at first none, and gives back the rest.
void keep_idle_blocks(size_t bytes);

// Asks for huge pages behind memory that was allocated elsewhere and is not yet touched.
void advise_huge_pages(void* data, size_t bytes);

}  // namespace cbm
