#include "formats/metis.h"

#include "formats/scanner.h"

namespace cbm {

IntegerLines read_integer_lines(Text text) {
  IntegerLines result;
  for (Scanner scanner(text, 1, kBlanks, kRemarksAfterPair); scanner.at != scanner.end;
       scanner.pass_line_end()) {
    const bool comment = scanner.at_comment();
    scanner.read_row(false);
    if (comment) continue;
    for (Text field : scanner.fields) {
      const auto value = parse_integer(field);
      if (!value) fail(scanner.line, quoted(field) + " is no integer");
      result.values.push_back(*value);
    }
    result.indptr.push_back(result.values.size());
    result.lines.push_back(scanner.line);
  }
  return result;
}

}  // namespace cbm
