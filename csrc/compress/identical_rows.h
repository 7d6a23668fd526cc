#pragma once

#include <vector>

#include "core/lists.h"

namespace cbm {

// For each list, the first list with the same items. That is itself if none comes before it.
std::vector<Index> first_identical(const Team& team, ListsView lists);

}  // namespace cbm
