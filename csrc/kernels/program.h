// A block program: straight-line code that runs on a few rows at a time, from gathers to scatters.
//
// Its registers hold a block's rows, and stay in cache. cbm_torch/_ops/blocks compiles programs,
// and has the same enums, with a reference in torch for each value.
#pragma once

#include <cstdint>

namespace cbm {

// Registers are flat, so an axis is given by `outer`: the number of groups in each row.
enum class Opcode : int64_t {
  // From memory.
  kLoad,              // tensor[row]
  kBroadcast,         // tensor, the same in each row
  kGather,            // tensor[index[row]]
  kGatherDifference,  // tensor[index[row]] - other_tensor[other_index[row]], from float64
  // On each number.
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kEqual,        // 1 or 0
  kMap,          // function(a)
  kMapGradient,  // b times the derivative, from a: the function's argument or result
  kDropout,      // a · (bit ? number : 0), with the bits in `tensor`
  // Along an axis.
  kRepeat,   // [outer, n] to [outer, times, n]
  kSum,      // [outer, times, n] to [outer, n]
  kMaximum,  // likewise
  kSlice,    // the numbers of each group from `start` on
  kPad,      // the reverse, with zeros
  kJoin,     // each group of a, and then that of b
  kLinear,   // each group times tensor, plus other_tensor; transposed if `start` is 1
  // To memory.
  kStore,           // tensor[row] = a
  kSumRows,         // tensor = the sum of a over all rows
  kWeightGradient,  // tensor = aᵀ b, over all groups of all rows
  kScatterAdd,      // tensor[index[row] - start] += a; the tensor may be float64
  kScatterMax,      // likewise; other_tensor, if any, counts the ties
  kCount,
};

// `number` is the parameter of those that have one.
enum class Function : int64_t {
  kScale,
  kShift,
  kDivide,
  kSquare,
  kPower,
  kReciprocal,
  kSqrt,
  kNorm,  // a square root whose derivative at 0 is 0
  kRsqrt,
  kAbs,
  kClampMin,
  kClampMax,
  kExp,
  kLog,
  kSin,
  kCos,
  kRelu,
  kLeakyRelu,
  kElu,
  kSigmoid,
  kTanh,
  kSilu,
  kSoftplus,
  kGelu,
  kCount,
};

// `offset` counts the numbers in a row of the registers before it. From the program's
// `local_width` on, registers lie in the chunk's buffer, where the scatters find them.
struct Register {
  int64_t offset, width;
};

// As Python encodes it. Tensors are given by their place in the operator's list, or -1.
struct Instruction {
  Opcode opcode;
  Function function;
  Register out, a, b;
  int64_t tensor, index, other_tensor, other_index, outer, start;
  double number;
};

// An instruction with the memory that it names.
struct Step : Instruction {
  void *memory, *other_memory;  // packed for kLinear; the first lane's total for sums over rows
  const int64_t *places, *other_places;
  int64_t lane_bytes;  // from one lane's total to the next
  bool is_wide;        // whether a scatter's tensor is float64
};

// Consecutive rows, whose number in a full block is a multiple of 16.
template <class T>
struct RowBlock {
  int64_t first, count, all_rows;
  int64_t capacity, local_width;
  T* local;
  // The chunk's buffer, its first row, and its capacity.
  T* buffer;
  int64_t chunk_first, chunk_capacity;
  T* panels;  // scratch for kWeightGradient
  int64_t lane;

  T* operator[](Register name) const {
    if (name.offset < local_width) return local + name.offset * capacity;
    return buffer + (name.offset - local_width) * chunk_capacity +
           (first - chunk_first) * name.width;
  }
};

template <class T>
struct ProgramLoops {
  // Runs all steps but the scatters.
  void (*run)(const Step* steps, int64_t count, const RowBlock<T>&);
  // Runs a scatter for these rows of a chunk, which count from its first.
  void (*scatter)(const Step&, const RowBlock<T>& chunk, const int32_t* rows, int64_t count);
};

}  // namespace cbm
