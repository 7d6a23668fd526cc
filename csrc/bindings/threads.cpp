// The library starts no threads of its own. It borrows torch's, so that it needs no OpenMP from the
// compiler, which Apple's lacks, and no second run time competes with torch's.
#include <dlfcn.h>
#include <torch/csrc/stable/ops.h>

#include "bindings/tensors.h"

namespace cbm {

int usable_threads() { return std::max<int>(1, torch::stable::get_num_threads()); }

void run_on_pool(int threads, void (*call)(const void*, int), const void* work) {
  const auto run = [=](int64_t first, int64_t end) {
    for (int64_t thread = first; thread < end; ++thread) call(work, thread);
  };
  threads > 1 ? torch::stable::parallel_for(0, threads, 1, run) : run(0, threads);
}

namespace {

// Prepares the calling thread's workers for a fork, and says whether that worked.
bool release_threads_op() {
#ifdef __APPLE__
  return true;  // torch has LLVM's OpenMP there, which starts afresh in a child by itself
#else
  // GNU's must end its workers, which start again at need. It may be too old to know how.
  using Pause = int(int);
  constexpr int kSoft = 1;
  const auto pause = reinterpret_cast<Pause*>(dlsym(RTLD_DEFAULT, "omp_pause_resource_all"));
  return pause && pause(kSoft) == 0;
#endif
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) { m.def("release_threads() -> bool"); }

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CompositeExplicitAutograd, m) {
  m.impl("release_threads", CBM_BOX(&release_threads_op));
}

}  // namespace cbm
