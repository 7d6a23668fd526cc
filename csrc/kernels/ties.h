// The derivative of a maximum. PyG splits it evenly among the entries that tie, and so does this.
#pragma once

#include "schedule/schedule.h"

namespace cbm {

// With J the Jacobian at x of the row maxima: out = J v, or Jᵀ v if `transposed`. The schedule is a
// sweep that only adds. All arrays are contiguous and `width` wide.
template <class T>
void spread_over_ties(const Team& team, const Schedule& schedule, int64_t width, const T* x,
                      const T* v, bool transposed, T* out);

}  // namespace cbm
