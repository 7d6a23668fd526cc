#pragma once

#include <vector>

#include "core/lists.h"

namespace cbm {

// Sorts the chosen rows by two MinHash values, which brings similar ones together.
void sort_by_similarity(const Team& team, ListsView rows, std::vector<Index>& chosen);

}  // namespace cbm
