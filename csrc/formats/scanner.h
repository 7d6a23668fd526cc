// Rows, fields and numbers in text.
#pragma once

#include <algorithm>
#include <charconv>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace cbm {

using Text = std::string_view;

inline bool is_blank(char c) {
  return c == ' ' || c == '\t' || c == '\f' || c == '\v' || c == '\x1A';
}
inline bool ends_line(char c) { return c == '\n' || c == '\r'; }

[[noreturn]] inline void fail(int64_t line, const std::string& cause) {
  throw std::invalid_argument("line " + std::to_string(line) + ": " + cause);
}

// Fit for a message whatever the file's encoding.
inline std::string quoted(Text field) {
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

}  // namespace cbm
