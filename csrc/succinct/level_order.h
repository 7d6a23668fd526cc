// The classic k²-tree of Brisaboa, Ladra and Navarro, with k = 2: 4-bit signatures level by level,
// and rank to find a child. It is the kache-tree's baseline in benchmarks and its second opinion
// in tests, shares no tree code with it, and runs on one thread.
#pragma once

#include "succinct/bits.h"

namespace cbm {

// One array: the number of nodes, their signatures, then the rank before each fourth word.
using LevelOrder = std::vector<Word>;

LevelOrder level_order_of_cells(Span<Index> rows, Span<Index> columns, int height);
// The row and the column of each entry, in Z order.
std::vector<Index> level_order_cells(const Word* tree, int height);
LevelOrder level_order_sum(const Word* a, const Word* b, int height);
LevelOrder level_order_product(const Word* a, const Word* b, int height);

}  // namespace cbm
