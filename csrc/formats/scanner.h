// Rows and fields in text.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

#include "formats/numbers.h"

namespace cbm {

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

// The delimiter that stands for any run of blanks.
constexpr Text kBlanks;

// In a row of blanks, a field that starts with one of the marks ends the row, after so many others.
struct Remarks {
  Text marks;
  size_t after;
};
constexpr Remarks kNoRemarks{"", SIZE_MAX};
constexpr Remarks kRemarksAfterPair{"#%{", 2};  // a brace opens NetworkX's attributes

// Splits text into rows of trimmed fields, with quotes as in RFC 4180.
class Scanner {
 public:
  Scanner(Text text, int64_t first_line, Text delimiter, Remarks remarks)
      : line(first_line),
        at(text.data()),
        end(text.data() + text.size()),
        delimiter_(delimiter),
        remarks_(remarks) {}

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
      if (delimiter_.empty() && fields.size() >= remarks_.after && at != end &&
          remarks_.marks.find(*at) != Text::npos) {
        at = std::find_if(at, end, ends_line);
      }
      if (at == end || ends_line(*at)) break;
      if (*at == '"' && obey_quotes) {
        if (!read_quoted()) return false;
      } else {
        read_bare();
      }
      if (is_delimiter(at)) at += delimiter_.size();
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
  bool is_delimiter(const char* place) const {
    return !delimiter_.empty() && place != end && *place == delimiter_[0] &&
           (delimiter_.size() == 1 ||
            Text(place, end - place).substr(0, delimiter_.size()) == delimiter_);
  }

  void pass_blanks() {
    while (at != end && is_blank(*at) && !is_delimiter(at)) ++at;
  }

  void read_bare() {
    const char *first = at, *next = at;
    if (delimiter_.empty()) {
      while (next != end && !ends_line(*next) && !is_blank(*next)) ++next;
    } else {
      while (next != end && !ends_line(*next) && !is_delimiter(next)) ++next;
    }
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
    if (at != end && !ends_line(*at) && (delimiter_.empty() ? at == after : !is_delimiter(at))) {
      fail(line, "there is text after a closing quote");
    }
    return true;
  }

  void push(const char* first, const char* last) {
    while (first != last && is_blank(*first)) ++first;
    while (first != last && is_blank(last[-1])) --last;
    fields.emplace_back(first, last - first);
  }

  const Text delimiter_;
  const Remarks remarks_;
};

}  // namespace cbm
