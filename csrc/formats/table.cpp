#include "formats/table.h"

#include <charconv>
#include <cmath>
#include <optional>
#include <unordered_map>

namespace cbm {
namespace {

using Text = std::string_view;

bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\f' || c == '\v' || c == '\x1A'; }
bool ends_line(char c) { return c == '\n' || c == '\r'; }

[[noreturn]] void fail(int64_t line, const std::string& cause) {
  throw std::invalid_argument("line " + std::to_string(line) + ": " + cause);
}

// Fit for a message whatever the file's encoding.
std::string quoted(Text field) {
  std::string shown(field.substr(0, 40));
  std::replace_if(shown.begin(), shown.end(), [](char c) { return c < ' ' || c > '~'; }, '?');
  return "'" + shown + "'";
}

template <class T>
std::optional<T> parse(Text field) {
  if (field.size() > 1 && field[0] == '+' && field[1] != '-') field.remove_prefix(1);
  T value;
  const auto [end, error] = std::from_chars(field.data(), field.data() + field.size(), value);
  return error == std::errc() && end == field.data() + field.size() ? std::optional(value)
                                                                    : std::nullopt;
}

// Spreadsheets and NumPy write whole numbers as 7.0 or 7e+00.
std::optional<int64_t> parse_whole(Text field) {
  if (const auto value = parse<int64_t>(field)) return value;
  const auto value = parse<double>(field);
  if (value && std::abs(*value) < 0x1p53 && *value == std::floor(*value)) return int64_t(*value);
  return std::nullopt;
}

// Splits text into rows of trimmed fields, with quotes as in RFC 4180.
class Scanner {
 public:
  Scanner(Text text, int64_t first_line, char delimiter)
      : line(first_line), at(text.data()), end(text.data() + text.size()), delimiter_(delimiter) {}

  bool at_comment() {
    pass_blanks();
    if (at != end && *at == '#') {
      // A spreadsheet's error in the first cell is a broken edge, and must not pass for a remark.
      for (Text error : {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}) {
        if (Text(at, end - at).substr(0, error.size()) == error) return false;
      }
    }
    return at != end && (*at == '#' || *at == '%' || (*at == '/' && end - at > 1 && at[1] == '/'));
  }

  // Returns false if the text ends inside quotes. Empty fields at the row's end are dropped.
  bool read_row(bool obey_quotes) {
    fields.clear();
    while (true) {
      pass_blanks();
      // After its ids, a row of blanks may end in a remark, or in NetworkX's attributes.
      if (!delimiter_ && fields.size() >= 2 && at != end &&
          (*at == '#' || *at == '%' || *at == '{')) {
        at = std::find_if(at, end, ends_line);
      }
      if (at == end || ends_line(*at)) break;
      if (*at == '"' && obey_quotes) {
        if (!read_quoted()) return false;
      } else {
        read_bare();
      }
      if (delimiter_ && at != end && *at == delimiter_) ++at;
    }
    while (!fields.empty() && fields.back().empty()) fields.pop_back();
    return true;
  }

  void pass_line_end() {
    if (at != end && *at++ == '\r' && at != end && *at == '\n') ++at;
    ++line;
  }

  std::vector<Text> fields;
  int64_t line;
  const char *at, *const end;

 private:
  void pass_blanks() {
    while (at != end && is_blank(*at) && *at != delimiter_) ++at;
  }

  void read_bare() {
    const char *first = at, *next = at;
    while (next != end && !ends_line(*next) &&
           !(delimiter_ ? *next == delimiter_ : is_blank(*next)))
      ++next;
    push(first, at = next);
  }

  bool read_quoted() {
    const char* first = ++at;
    for (; at != end && (*at != '"' || (end - at > 1 && at[1] == '"')); at += 1 + (*at == '"')) {
      line += *at == '\n';
    }
    if (at == end) return false;
    push(first, at++);
    const char* after = at;
    pass_blanks();
    if (at != end && !ends_line(*at) && (delimiter_ ? *at != delimiter_ : at == after)) {
      fail(line, "there is text after a closing quote");
    }
    return true;
  }

  void push(const char* first, const char* last) {
    while (first != last && is_blank(*first)) ++first;
    while (first != last && is_blank(last[-1])) --last;
    fields.emplace_back(first, last - first);
  }

  const char delimiter_;
};

// Most large files are two plain numbers to a line. Takes such lines for as long as they last.
void read_plain_pairs(Scanner& scanner, const Dialect& dialect, Edges& edges) {
  const uint64_t limit = dialect.id_limit;  // as unsigned, -1 is no limit
  const char* at = scanner.at;
  const auto number = [&](uint64_t& value) {
    const char* const first = at;
    for (value = 0; at - first < 18 && unsigned(*at - '0') < 10; ++at)
      value = 10 * value + (*at - '0');
    return at > first && (*first != '0' || at == first + 1) && value < limit;
  };
  for (uint64_t source, target; scanner.end - at > 40; scanner.at = ++at, ++scanner.line) {
    if (!number(source) || !(dialect.delimiter ? *at == dialect.delimiter : is_blank(*at))) return;
    ++at;
    if (!number(target)) return;
    at += *at == '\r';
    if (*at != '\n') return;
    edges.sources.push_back(source);
    edges.targets.push_back(target);
  }
}

class EdgeReader {
 public:
  explicit EdgeReader(const Dialect& dialect) : dialect_(dialect) {}

  void add(const std::vector<Text>& fields, int64_t line) {
    const auto field = [&](int column, const char* what) {
      if (size_t(column) >= fields.size() || fields[column].empty())
        fail(line, std::string("the ") + what + " is missing");
      return fields[column];
    };
    if (fields.size() > size_t(dialect_.fields)) {
      fail(line, "it has " + std::to_string(fields.size()) + " fields, where other rows have " +
                     std::to_string(dialect_.fields));
    }
    edges.sources.push_back(id(field(dialect_.source, "source"), line));
    edges.targets.push_back(id(field(dialect_.target, "target"), line));
    if (dialect_.weight != kNone)
      edges.weights.push_back(weight(field(dialect_.weight, "weight"), line));
    if (dialect_.type != kNone)
      edges.undirected.push_back(is_undirected(field(dialect_.type, "type"), line));
  }

  Edges edges;

 private:
  int64_t id(Text field, int64_t line) {
    if (dialect_.names) {
      const auto [place, added] = places_.try_emplace(field, places_.size());
      if (added && field.find_first_of(Text("\0\r\n", 3)) != Text::npos) {
        fail(line,
             "the id " + quoted(field) + " holds a line end or a zero byte; is a quote missing?");
      }
      if (added) edges.names.append(field).push_back(0);
      return place->second;
    }
    const auto value = parse_whole(field);
    const bool padded = field.size() > 1 && field[0] == '0' && field[1] >= '0' && field[1] <= '9';
    if (dialect_.id_limit >= 0 && !(value && *value >= 0 && *value < dialect_.id_limit)) {
      fail(line, "the id " + quoted(field) +
                     " is no index below num_nodes=" + std::to_string(dialect_.id_limit));
    }
    if (!value || (padded && dialect_.id_limit < 0)) {
      fail(line,
           "the id " + quoted(field) +
               " is no plain integer, as the others are; if ids are text, use the option `names`");
    }
    return *value;
  }

  double weight(Text field, int64_t line) const {
    auto value = parse<double>(field);
    const size_t comma = field.find(',');
    // A decimal comma, unless it could as well set off thousands.
    if (!value && comma != Text::npos && (field.size() - comma != 4 || field[0] == '0')) {
      value = parse<double>(std::string(field).replace(comma, 1, "."));
    }
    if (!value || !std::isfinite(*value))
      fail(line, "the weight " + quoted(field) + " is no finite number, or is ambiguous");
    return *value;
  }

  static bool is_undirected(Text field, int64_t line) {
    std::string word(field);
    for (char& letter : word) letter |= 32;
    if (word != "directed" && word != "undirected")
      fail(line, "the type " + quoted(field) + " is neither Directed nor Undirected");
    return word == "undirected";
  }

  const Dialect& dialect_;
  std::unordered_map<Text, int64_t> places_;
};

}  // namespace

Edges read_edges(Text text, int64_t first_line, bool last, const Dialect& dialect) {
  EdgeReader reader(dialect);
  Scanner scanner(text, first_line, dialect.delimiter);
  const bool plain = !dialect.names && dialect.source == 0 && dialect.target == 1 &&
                     dialect.weight == kNone && dialect.type == kNone;
  reader.edges.sources.reserve(text.size() / 8);
  reader.edges.targets.reserve(text.size() / 8);
  while (true) {
    if (plain) read_plain_pairs(scanner, dialect, reader.edges);
    const int64_t line = reader.edges.next_line = scanner.line;
    reader.edges.consumed = scanner.at - text.data();
    if (scanner.at == scanner.end) break;
    const bool comment = scanner.at_comment() && dialect.comments;
    const bool closed = scanner.read_row(!comment);
    if (!last && scanner.end - scanner.at < 2) break;
    if (!closed) fail(line, "a quote is never closed");
    const auto& fields = scanner.fields;
    if (comment && dialect.names && fields.size() == size_t(dialect.fields) &&
        fields[0].size() > 1 && fields[0].find(' ') == Text::npos && fields[0] != "//") {
      fail(line, quoted(fields[0]) +
                     " may be a name or start a comment; put a space after the mark, or turn "
                     "`comments` off");
    }
    if (!comment && !fields.empty()) reader.add(fields, line);
    scanner.pass_line_end();
  }
  return std::move(reader.edges);
}

IntegerLines read_integer_lines(Text text) {
  IntegerLines result;
  for (Scanner scanner(text, 1, 0); scanner.at != scanner.end; scanner.pass_line_end()) {
    const bool comment = scanner.at_comment();
    scanner.read_row(false);
    if (comment) continue;
    for (Text field : scanner.fields) {
      const auto value = parse<int64_t>(field);
      if (!value) fail(scanner.line, quoted(field) + " is no integer");
      result.values.push_back(*value);
    }
    result.indptr.push_back(result.values.size());
    result.lines.push_back(scanner.line);
  }
  return result;
}

}  // namespace cbm
