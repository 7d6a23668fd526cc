// The body of a text table of edges. Python has already worked out its dialect from the top.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "core/lists.h"

namespace cbm {

struct Dialect {
  std::string_view delimiter;        // empty for runs of blanks
  int fields;                        // a row may have no more
  int source, target, weight, type;  // the columns; the last two may be kNone
  bool optional_weight;              // whether a row may end before its weight, which is then 1
  bool lists;                        // whether a row is instead a source and all its targets
  bool names;                        // whether ids are text rather than integers
  bool comments;                     // whether lines that start with #, % or // are passed over
  int64_t first_id, id_limit;        // unless the limit is negative, ids lie in [first, limit)
};

struct Edges {
  std::vector<int64_t> sources, targets;  // with names: their places in `names`
  std::vector<int64_t> lone;              // the sources of empty lists
  std::vector<double> weights;            // up to the last edge that has one
  std::vector<uint8_t> undirected;
  std::string names;  // each followed by a zero byte
  int64_t consumed = 0, next_line;
};

// Unless the text is the file's `last` piece, a row that may go on is left unconsumed.
// Throws std::invalid_argument with the line and the cause.
Edges read_edges(const Team& team, std::string_view text, int64_t first_line, bool last,
                 const Dialect& dialect);

}  // namespace cbm
