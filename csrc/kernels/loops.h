// The kernels besides the product: loops over edges or over dense rows, for widths of any size.
//
// Like the product's, they are written once and compiled for each instruction set. A call runs one
// task on one thread; the operators share the tasks out.
#pragma once

#include <cmath>

#include "kernels/panel.h"

namespace cbm {

// Features are contiguous, of shape [nodes, heads, width]. Weights have shape [edges, heads].
struct Heads {
  int64_t heads, width;

  int64_t row() const { return heads * width; }
};

// The largest of sign · weight · x over each row's edges. Features have one head.
template <class T>
struct Extrema {
  int64_t width;
  T sign;
  const T *weights, *x;  // the weights may be null
  T* top;                // [rows, width]
};

template <class T>
struct EdgeLoops {
  // out[row, h] = the sum of weights[edge, h] · x[column, h]
  void (*weigh)(const Schedule&, Index task, Heads, const T* weights, const T* x, T* out);
  // out[edge, h] = by_row[row, h] · by_column[column, h]
  void (*dots)(const Schedule&, Index task, Heads, const T* by_row, const T* by_column, T* out);
  // Writes `top`, and if it is not null, the first edge that reaches it, or kNone.
  void (*find_top)(const Schedule&, Index task, Extrema<T>, Index* winner);
  // Divides the gradient of each top among its ties. The weights' gradient may be null.
  void (*share_ties)(const Schedule&, Index task, Extrema<T>, const T* grad, T* share,
                     T* weights_grad);
  // On the transposed lists: adds up the shares that reach each input.
  void (*collect_ties)(const Schedule&, Index task, Extrema<T>, const T* share, T* x_grad);
};

template <class T>
struct TypedLoops {
  EdgeLoops<T> edges;
};

struct TargetLoops {
  TypedLoops<float> single;
  TypedLoops<double> twice;

  template <class T>
  const TypedLoops<T>& of() const {
    if constexpr (std::is_same_v<T, float>) {
      return single;
    } else {
      return twice;
    }
  }
};

extern const TargetLoops kBaselineLoops, kAvx2Loops, kAvx512Loops;

}  // namespace cbm
