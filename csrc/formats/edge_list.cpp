#include "formats/edge_list.h"

#include <cmath>
#include <cstring>
#include <unordered_map>

#include "formats/scanner.h"

namespace cbm {
namespace {

constexpr int64_t kLongestPair = 40, kBytesPerThread = 1 << 16;

// Room for the edges that so much text usually holds.
void reserve(Edges& edges, int64_t bytes) {
  edges.sources.reserve(bytes / 8);
  edges.targets.reserve(bytes / 8);
}

// Spreadsheets and NumPy write whole numbers as 7.0 or 7e+00.
std::optional<int64_t> parse_whole(Text field) {
  if (const auto value = parse_integer(field)) return value;
  const auto value = parse_real(field);
  if (value && std::abs(*value) < 0x1p53 && *value == std::floor(*value)) return int64_t(*value);
  return std::nullopt;
}

// Reads up to eight digits with no branch for each, as one little-endian word. Returns how many.
int read_digits(const char* text, uint64_t& value) {
  uint64_t word;
  std::memcpy(&word, text, sizeof(word));
  word ^= 0x3030303030303030;
  const uint64_t others = (word | (word + 0x7676767676767676)) & 0x8080808080808080;
  const int digits = others == 0 ? 8 : __builtin_ctzll(others) / 8;
  if (digits == 0) return 0;
  word <<= 64 - 8 * digits;
  word = (10 * word + (word >> 8)) & 0x00FF00FF00FF00FF;
  word = (100 * word + (word >> 16)) & 0x0000FFFF0000FFFF;
  value = (10000 * word + (word >> 32)) & 0xFFFFFFFF;
  return digits;
}

// Most large files are two plain numbers to a line. Takes such lines for as long as they last and
// start before `stop`, and returns where they end. No line of these is over kLongestPair bytes.
const char* read_plain_pairs(const char* at, const char* stop, const Dialect& dialect,
                             Edges& edges) {
  const uint64_t limit = dialect.id_limit;  // as unsigned, -1 is no limit
  const char delimiter = dialect.delimiter.empty() ? 0 : dialect.delimiter[0];
  const auto number = [&](uint64_t& value) {
    const char* const first = at;
    at += read_digits(at, value);
    for (; at - first < 18 && unsigned(*at - '0') < 10; ++at) value = 10 * value + (*at - '0');
    return at > first && (*first != '0' || at == first + 1) && value < limit;
  };
  for (uint64_t source = 0, target = 0; at < stop; ++at) {
    const char* const line = at;
    if (!number(source) || !(delimiter ? *at == delimiter : is_blank(*at))) return line;
    ++at;
    if (!number(target)) return line;
    at += *at == '\r';
    if (*at != '\n') return line;
    edges.sources.push_back(source);
    edges.targets.push_back(target);
  }
  return at;
}

// The same on all threads, each of which guesses that the lines before its part are plain too.
const char* read_plain_pairs(const Team& team, const char* first, const char* stop,
                             const Dialect& dialect, Edges& edges) {
  struct alignas(64) Part {
    const char *first, *end;
    Edges edges;
  };
  std::vector<Part> parts(std::clamp<int64_t>((stop - first) / kBytesPerThread, 1, team.size()));
  const auto start = [&](size_t k) {
    const char* const cut = first + (stop - first) * k / parts.size();
    return k == 0 ? first : std::min(stop, std::find(cut, stop, '\n') + 1);
  };
  team.for_each(parts.size(), 1, [&](int64_t k, int) {
    Edges& found = k == 0 ? edges : parts[k].edges;
    reserve(found, (stop - first) / parts.size());
    parts[k].first = start(k);
    parts[k].end = read_plain_pairs(parts[k].first, start(k + 1), dialect, found);
  });
  const char* end = parts[0].end;
  for (size_t k = 1; k < parts.size() && parts[k].first == end; end = parts[k++].end) {
    const Edges& more = parts[k].edges;
    edges.sources.insert(edges.sources.end(), more.sources.begin(), more.sources.end());
    edges.targets.insert(edges.targets.end(), more.targets.begin(), more.targets.end());
  }
  return end;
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
    if (dialect_.weight != kNone &&
        (size_t(dialect_.weight) < fields.size() || !dialect_.optional_weight)) {
      edges.weights.resize(edges.sources.size() - 1, 1);
      edges.weights.push_back(weight(field(dialect_.weight, "weight"), line));
    }
    if (dialect_.type != kNone)
      edges.undirected.push_back(is_undirected(field(dialect_.type, "type"), line));
  }

  void add_list(const std::vector<Text>& fields, int64_t line) {
    if (fields[0].empty()) fail(line, "the source is missing");
    const int64_t source = id(fields[0], line);
    if (fields.size() == 1) edges.lone.push_back(source);
    for (size_t k = 1; k < fields.size(); ++k) {
      if (fields[k].empty()) fail(line, "a target is missing");
      edges.sources.push_back(source);
      edges.targets.push_back(id(fields[k], line));
    }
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
    const bool padded = field.size() > 1 && field[0] == '0' && is_digit(field[1]);
    if (dialect_.id_limit >= 0 &&
        !(value && *value >= dialect_.first_id && *value < dialect_.id_limit)) {
      fail(line, "the id " + quoted(field) +
                     (dialect_.first_id == 0
                          ? " is no index below num_nodes=" + std::to_string(dialect_.id_limit)
                          : " is not from " + std::to_string(dialect_.first_id) + " to " +
                                std::to_string(dialect_.id_limit - 1)));
    }
    if (!value || (padded && dialect_.id_limit < 0)) {
      fail(line,
           "the id " + quoted(field) +
               " is no plain integer, as the others are; if ids are text, use the option `names`");
    }
    return *value;
  }

  // As in 1,250. In 0,250 or 1234,250 it can only be a decimal comma.
  static bool may_set_off_thousands(Text field, size_t comma) {
    const size_t first = field[0] == '-' || field[0] == '+';
    return field.size() - comma == 4 && comma > first && comma - first <= 3 && field[first] != '0';
  }

  double weight(Text field, int64_t line) const {
    auto value = parse_real(field);
    const size_t comma = field.find(',');
    if (!value && comma != Text::npos && !may_set_off_thousands(field, comma)) {
      value = parse_real(std::string(field).replace(comma, 1, "."));
    }
    if (!value) fail(line, "the weight " + quoted(field) + " is no finite number, or is ambiguous");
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

Edges read_edges(const Team& team, Text text, int64_t first_line, bool last,
                 const Dialect& dialect) {
  EdgeReader reader(dialect);
  const Remarks after_list = dialect.comments ? Remarks{"#", 1} : kNoRemarks;
  Scanner scanner(text, first_line, dialect.delimiter,
                  dialect.lists ? after_list : kRemarksAfterPair);
  const bool plain = !dialect.names && dialect.delimiter.size() < 2 && dialect.first_id == 0 &&
                     dialect.source == 0 && dialect.target == 1 &&
                     (dialect.weight == kNone || dialect.optional_weight) && dialect.type == kNone;
  reserve(reader.edges, text.size());
  const char* const stop = scanner.end - std::min<int64_t>(text.size(), kLongestPair);
  while (true) {
    if (plain) {
      const size_t before = reader.edges.sources.size();
      scanner.at = scanner.at == text.data()
                       ? read_plain_pairs(team, scanner.at, stop, dialect, reader.edges)
                       : read_plain_pairs(scanner.at, stop, dialect, reader.edges);
      scanner.line += reader.edges.sources.size() - before;
    }
    const int64_t line = reader.edges.next_line = scanner.line;
    reader.edges.consumed = scanner.at - text.data();
    if (scanner.at == scanner.end) break;
    const bool comment = scanner.at_comment() && dialect.comments;
    const bool closed = scanner.read_row(!comment);
    if (!last && scanner.end - scanner.at < 2) break;
    if (!closed) fail(line, "a quote is never closed");
    const auto& fields = scanner.fields;
    if (comment && dialect.names && !dialect.lists && fields.size() == size_t(dialect.fields) &&
        fields[0].size() > 1 && fields[0].find(' ') == Text::npos && fields[0] != "//") {
      fail(line, quoted(fields[0]) +
                     " may be a name or start a comment; put a space after the mark, or turn "
                     "`comments` off");
    }
    if (!comment && !fields.empty())
      dialect.lists ? reader.add_list(fields, line) : reader.add(fields, line);
    scanner.pass_line_end();
  }
  return std::move(reader.edges);
}

}  // namespace cbm
