// Operators on the memory that the whole process shares.
#include <cstdlib>
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "bindings/tensors.h"
#include "core/memory.h"

namespace cbm {
namespace {

Tensor empty_op(Tensor like, std::vector<int64_t> sizes) {
  return empty(sizes, like.scalar_type());
}

void keep_scratch_op(int64_t bytes) { keep_idle_blocks(std::max<int64_t>(bytes, 0)); }

// malloc keeps freed blocks of up to 32 MiB for itself, unless it is asked.
void trim_heap_op() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(cbm_native, m) {
  m.def("empty(Tensor like, int[] sizes) -> Tensor");
  m.def("keep_scratch(int bytes) -> ()");
  m.def("trim_heap() -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(cbm_native, CompositeExplicitAutograd, m) {
  m.impl("empty", CBM_BOX(&empty_op));
  m.impl("keep_scratch", CBM_BOX(&keep_scratch_op));
  m.impl("trim_heap", CBM_BOX(&trim_heap_op));
}

}  // namespace cbm
