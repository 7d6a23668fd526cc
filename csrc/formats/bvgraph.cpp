#include "formats/bvgraph.h"

#include <cstring>
#include <string>

namespace cbm {
namespace {

constexpr int kPeekedBits = 56;

class Decoder {
 public:
  Decoder(Span<uint8_t> bytes, const BvProperties& properties)
      : bytes_(bytes), properties_(properties) {}

  BvGraph read(const Team& team) {
    for (; node_ < properties_.nodes; ++node_) {
      team.poll();
      links_.clear();
      references_.push_back(kNone);
      degree_ = gamma();
      require(degree_ <= std::min<Offset>(properties_.nodes, properties_.arcs - graph_.total()),
              "there are more arcs than stated");
      if (missing() > 0 && properties_.window > 0) read_copies();
      if (missing() > 0 && properties_.shortest_interval > 0) merging([&] { read_intervals(); });
      if (missing() > 0) merging([&] { read_residuals(); });
      require(std::adjacent_find(links_.begin(), links_.end()) == links_.end(),
              "a link is repeated");
      graph_.append(links_);
    }
    require(graph_.total() == properties_.arcs, "there are fewer arcs than stated");
    return {std::move(graph_), std::move(references_)};
  }

 private:
  int64_t missing() const { return degree_ - links_.size(); }

  void require(bool condition, const char* complaint) const {
    if (!condition)
      throw std::invalid_argument("at node " + std::to_string(node_) + ", " + complaint);
  }

  void add(int64_t link) {
    require(missing() > 0 && link >= 0 && link < properties_.nodes,
            "a link is out of range or one too many");
    links_.push_back(link);
  }

  template <class Read>
  void merging(Read read_more) {
    const size_t before = links_.size();
    read_more();
    std::inplace_merge(links_.begin(), links_.begin() + before, links_.end());
  }

  void read_copies() {
    const int64_t back = unary(std::min(node_, properties_.window));
    if (back == 0) return;
    const Span<Index> source = graph_[node_ - back];
    const int64_t blocks = gamma();
    for (int64_t block = 0, first = 0; block <= blocks; ++block) {
      // Only the first block can be empty, and the last is whatever remains.
      const int64_t end = block == blocks ? source.size() : first + gamma() + (block > 0);
      require(end <= source.size(), "a block runs past the list that it copies");
      for (; block % 2 == 0 && first < end; ++first) add(source[first]);
      first = end;
    }
    // Copying saves the links that it brings, and costs those that it must take out again.
    if (2 * int64_t(links_.size()) > source.size()) references_.back() = node_ - back;
  }

  void read_intervals() {
    for (int64_t k = 0, count = gamma(), link = 0; k < count; ++k) {
      link = k == 0 ? near_node(gamma()) : link + 1 + gamma();
      for (int64_t left = gamma() + properties_.shortest_interval; left > 0; --left) add(link++);
    }
  }

  void read_residuals() {
    add(near_node(zeta()));
    while (missing() > 0) add(int64_t(links_.back()) + 1 + zeta());
  }

  // 0, 1, 2, 3, … stand for the differences 0, -1, 1, -2, …
  int64_t near_node(int64_t code) const {
    return node_ + (code % 2 == 0 ? code / 2 : -(code + 1) / 2);
  }

  // The next kPeekedBits at least, from the top down. Zeros follow the end of the file.
  uint64_t peek() const {
    uint64_t word = 0;
    const int64_t first = position_ / 8, left = bytes_.size() - first;
    if (left >= 8) {
      std::memcpy(&word, &bytes_[first], 8);
    } else if (left > 0) {
      std::memcpy(&word, &bytes_[first], left);
    }
    return __builtin_bswap64(word) << position_ % 8;
  }

  void pass(int count) { require((position_ += count) <= 8 * bytes_.size(), "the file ends"); }

  int64_t bits(int count) {
    require(count <= kPeekedBits, "a number is too large");
    const int64_t value = peek() >> 1 >> (63 - count);
    pass(count);
    return value;
  }

  int64_t unary(int64_t most) {
    for (int64_t zeros = 0;;) {
      const int run = __builtin_clzll(peek() | uint64_t(1) << (63 - kPeekedBits));
      pass(run + (run < kPeekedBits));
      require((zeros += run) <= most, "a number is too large");
      if (run < kPeekedBits) return zeros;
    }
  }

  int64_t gamma() {
    const int length = unary(40);
    return (int64_t(1) << length | bits(length)) - 1;
  }

  int64_t zeta() {
    const int low_bits = unary(40 / properties_.zeta) * properties_.zeta;
    const int64_t least = int64_t(1) << low_bits, value = bits(low_bits + properties_.zeta - 1);
    return (value < least ? value + least : 2 * value + bits(1)) - 1;
  }

  const Span<uint8_t> bytes_;
  const BvProperties properties_;
  int64_t position_ = 0, degree_ = 0;
  Index node_ = 0;
  std::vector<Index> links_, references_;
  Lists graph_;
};

}  // namespace

BvGraph read_bvgraph(const Team& team, Span<uint8_t> bytes, const BvProperties& properties) {
  return Decoder(bytes, properties).read(team);
}

}  // namespace cbm
