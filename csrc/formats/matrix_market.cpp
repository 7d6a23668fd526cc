#include "formats/matrix_market.h"

#include "formats/scanner.h"

namespace cbm {

int64_t count_entries(Text text, int64_t first_line, int integers, int reals) {
  int64_t count = 0;
  for (Scanner scanner(text, first_line, kBlanks, kNoRemarks); scanner.at != scanner.end;
       scanner.pass_line_end()) {
    scanner.read_row(false);
    const int64_t found = scanner.fields.size(), wanted = int64_t(integers) + reals;
    if (found == 0) continue;
    if (found != wanted) {
      fail(scanner.line, std::string("it has ") + (found > wanted ? "more" : "fewer") +
                             " than the " + std::to_string(wanted) + " numbers of an entry");
    }
    for (int k = 0; k < found; ++k) {
      const Text field = scanner.fields[k];
      if (k < integers && !parse_integer(field)) {
        fail(scanner.line, (k < 2 && wanted > 1 ? "the index " : "the value ") + quoted(field) +
                               " is no integer");
      }
      if (k >= integers && !is_real(field))
        fail(scanner.line, "the value " + quoted(field) + " is no number");
    }
    ++count;
  }
  return count;
}

}  // namespace cbm
