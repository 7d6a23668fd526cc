// The threads that a piece of work may use, and the line to whoever watches it.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <stdexcept>

#include "core/arithmetic.h"

#ifdef _OPENMP
#include <omp.h>
#define CBM_OMP(...) _Pragma(#__VA_ARGS__)
#else
#define CBM_OMP(...)
#endif

namespace cbm {

inline int thread_number() {
#ifdef _OPENMP
  return omp_get_thread_num();
#else
  return 0;
#endif
}

inline int team_size() {
#ifdef _OPENMP
  return omp_get_num_threads();
#else
  return 1;
#endif
}

// Shared with the Python thread that waits for a long build.
struct Monitor {
  std::atomic<int64_t> stop, done, total;
};

class Team {
 public:
  explicit Team(int threads, Monitor* monitor = nullptr) : threads_(threads), monitor_(monitor) {}

  int size() const { return threads_; }

  // Throws if the watcher asked to stop. Long serial loops call this now and then.
  void poll() const {
    if (monitor_ && monitor_->stop.load(std::memory_order_relaxed)) {
      throw std::runtime_error("interrupted");
    }
  }

  // Calls body(i, thread) for each i below `count`, handing out `grain` at a time. An exception
  // must not leave an OpenMP region, so the first is carried out of it and thrown again.
  template <class Body>
  void for_each(int64_t count, int64_t grain, Body body) const {
    const int64_t chunks = ceil_div(count, grain);
    if (monitor_) monitor_->done = 0, monitor_->total = chunks;
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
    CBM_OMP(omp parallel for schedule(dynamic) num_threads(threads_) if (chunks > 1))
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      if (failed) continue;
      try {
        poll();
        const int thread = thread_number();
        const int64_t end = std::min(count, (chunk + 1) * grain);
        for (int64_t i = chunk * grain; i < end; ++i) body(i, thread);
        if (monitor_) ++monitor_->done;
      } catch (...) {
        if (!failed.exchange(true)) failure = std::current_exception();
      }
    }
    if (failure) std::rethrow_exception(failure);
  }

 private:
  int threads_;
  Monitor* monitor_;
};

}  // namespace cbm
