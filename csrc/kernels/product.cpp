// Cuts a product into panels and shares the work among threads. None of these choices changes the
// order of any addition.
#include "kernels/product.h"

#include <unistd.h>

#include "core/memory.h"

namespace cbm {
namespace {

// Waking another thread takes as long as reading this many cache lines.
constexpr int64_t kLinesPerThread = 6144;
// Enough reads in flight to hide main memory, and few enough to stay in the nearest cache.
constexpr int64_t kVectorsAhead = 192;

int64_t private_cache_bytes() {
#ifdef _SC_LEVEL2_CACHE_SIZE
  static const int64_t bytes = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (bytes > 0) return bytes;
#endif
  return 1 << 20;
}

const char* advance(const void* pointer, int64_t bytes) {
  return pointer ? static_cast<const char*>(pointer) + bytes : nullptr;
}

class Driver {
 public:
  Driver(const Schedule& schedule, const Product& product, const Target& target)
      : schedule_(schedule), product_(product), target_(target) {
    lanes_ = target.vector_bytes / summed_bytes(product.type);
    while (lanes_ > product.width) lanes_ /= 2;
    vectors_ = ceil_div(product.width, lanes_);
    vector_bytes_ = lanes_ * summed_bytes(product.type);
    int64_t most =
        is_common(stored_bytes(product.type), product.reduce) ? target.max_vectors : kRareVectors;
    if (sweeps()) {
      most = kMaxSweepVectors;
      // Narrow the panels until the slots stay in a core's own cache, but keep whole cache lines.
      const int64_t fits =
          private_cache_bytes() / std::max<int64_t>(1, schedule.header.slots * vector_bytes_);
      most = std::clamp<int64_t>(fits, std::min<int64_t>(most, 128 / vector_bytes_), most);
    }
    panels_ = ceil_div(vectors_, most);
    slot_bytes_ = round_up(schedule.header.slots * ceil_div(vectors_, panels_) * vector_bytes_, 64);
  }

  bool run(int threads) {
    const int64_t reads = schedule_.terms.size() + 2 * schedule_.header.rows;
    const int64_t lines = reads * ceil_div(vectors_ * vector_bytes_, 64);
    threads = std::clamp<int64_t>(lines / kLinesPerThread, 1, threads);
    // Threads that take whole panels share nothing and never wait, at the price of slots each.
    const bool apart = threads == 1 || (sweeps() && panels_ >= 2 * threads &&
                                        slot_bytes_ <= 4 * private_cache_bytes());
    const Block slots(slot_bytes_ * (apart ? threads : 1));
    bool suspect = false;
    if (threads == 1) {
      for (int64_t panel = 0; panel < panels_; ++panel)
        suspect |= run_panel<false>(panel, slots.data());
    } else if (apart) {
      CBM_OMP(omp parallel for schedule(dynamic) num_threads(threads) reduction(| : suspect))
      for (int64_t panel = 0; panel < panels_; ++panel) {
        suspect |= run_panel<false>(panel, slots.data() + thread_number() * slot_bytes_);
      }
    } else {
      CBM_OMP(omp parallel num_threads(threads) reduction(| : suspect))
      for (int64_t panel = 0; panel < panels_; ++panel)
        suspect |= run_panel<true>(panel, slots.data());
    }
    return !(suspect && schedule_.header.subtracts);
  }

 private:
  bool sweeps() const { return schedule_.header.layout == Layout::kSweep; }

  // Together, all threads of the team make this call, and it ends in a barrier.
  template <bool Together, class Body>
  static void share(int64_t first, int64_t end, Body body) {
    if constexpr (Together) {
      CBM_OMP(omp for schedule(dynamic))
      for (int64_t i = first; i < end; ++i) body(i);
    } else {
      for (int64_t i = first; i < end; ++i) body(i);
    }
  }

  template <bool Together, class Body>
  static void share_rows(int64_t rows, Body body) {
    // Equal parts, the same in every call, so that each stays in one core's cache.
    const int64_t parts = Together ? team_size() : 1, part = Together ? thread_number() : 0;
    body(rows * part / parts, rows * (part + 1) / parts);
    if constexpr (Together) {
      CBM_OMP(omp barrier)
    }
  }

  template <bool Together>
  bool run_panel(int64_t number, char* slots) const {
    const int64_t first = vectors_ * number / panels_, end = vectors_ * (number + 1) / panels_;
    const int64_t column = first * lanes_, stored = stored_bytes(product_.type);
    const int64_t row_bytes = product_.width * stored;
    const int64_t panel_bytes = (end - first) * lanes_ * stored;
    const bool cached = schedule_.header.columns * panel_bytes <= private_cache_bytes() / 2;
    const int ahead = cached ? 0 : std::min<int64_t>(kLookAhead, kVectorsAhead / (end - first));
    // A result that outgrows the core's own cache is streamed, or it would only push x out.
    const Panel panel = {
        advance(product_.x, column * stored),
        static_cast<char*>(product_.out) + column * stored,
        product_.x_stride,
        product_.width,
        product_.left,
        product_.right,
        advance(product_.bias, first * vector_bytes_),
        product_.weights,
        slots,
        std::min(end * lanes_, product_.width) - lanes_ - column,
        ahead,
        row_bytes % 16 == 0 && schedule_.header.rows * row_bytes > private_cache_bytes()};
    const PanelKernels kernels =
        target_.kernels(product_.type, product_.reduce, lanes_, end - first);

    if (sweeps()) {
      share_rows<Together>(schedule_.header.columns,
                           [&](Index a, Index b) { kernels.copy_in(panel, a, b); });
    }
    const bool has_lists = schedule_.header.layout == Layout::kLists;
    const auto run_task = sweeps() ? kernels.sweep : has_lists ? kernels.lists : kernels.walk;
    bool suspect = false;
    for (Index stage = 0; stage + 1 < schedule_.stages.size(); ++stage) {
      share<Together>(schedule_.stages[stage], schedule_.stages[stage + 1],
                      [&](Index task) { suspect |= run_task(schedule_, panel, task); });
    }
    if (sweeps()) {
      share_rows<Together>(schedule_.header.rows,
                           [&](Index a, Index b) { kernels.copy_out(schedule_, panel, a, b); });
    }
    return suspect;
  }

  const Schedule& schedule_;
  const Product& product_;
  const Target& target_;
  int64_t lanes_, vectors_, vector_bytes_, panels_, slot_bytes_;
};

std::vector<Target> detect_targets() {
  std::vector<Target> targets = {kBaseline};
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return targets;
  targets.push_back(kAvx2);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq")) {
    targets.push_back(kAvx512);
  }
#endif
  return targets;
}

}  // namespace

const std::vector<Target>& supported_targets() {
  static const std::vector<Target> targets = detect_targets();
  return targets;
}

bool multiply(const Schedule& schedule, const Product& product, const Target& target, int threads) {
  return Driver(schedule, product, target).run(threads);
}

}  // namespace cbm
