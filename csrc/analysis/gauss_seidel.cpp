#include "analysis/gauss_seidel.h"

#include <cmath>

#include "analysis/extrapolation.h"
#include "core/memory.h"
#include "schedule/schedule.h"

namespace cbm {
namespace {

// More blocks serve more threads, and fewer need fewer passes.
constexpr int64_t kLeastBlockWork = 1 << 17, kMostBlocks = 64, kNodeWork = 6;

struct Totals {
  double change = 0, score = 0, leaked = 0;
};

// A node that has links. It is kept as its share: its score over its degree.
struct Node {
  double gain;  // from the score that arrives to the share
  double leak;  // from the share to the score that jumps, or goes to a node without links
  float degree;
  Index sources;
};

template <class T>
struct Array {
  explicit Array(int64_t size) : memory(size * sizeof(T)) {}
  T& operator[](int64_t i) const { return reinterpret_cast<T*>(memory.data())[i]; }
  Block memory;
};

template <bool Weighted>
class Solver {
 public:
  Solver(const Team& team, const InwardLinks& links, const Surfer& surfer, const double* x)
      : team_(team),
        links_(links),
        surfer_(surfer),
        order_(linked_nodes()),
        count_(order_.size()),
        place_(links.sources.size(), kNone),
        nodes_(count_),
        shares_(2LL * count_),
        terms_(links.sources.total()),
        weights_(Weighted ? links.sources.total() : 0),
        jump_(surfer.jump ? count_ : 0) {
    cut_into_blocks();
    for (Index k = 0; k < count_; ++k) place_[order_[k]] = k, linked_jump_ += jump_to(order_[k]);
    team.for_each(blocks(), 1, [&](Index block, int) { lay_out(block, x); });
    for (Index node = 0; node < links.sources.size(); ++node) {
      if (place_[node] != kNone) continue;
      for_sources(node, [&](Index k, double weight) { nodes_[k].leak += surfer.damping * weight; });
    }
    add_up_leaks();
  }

  bool solve(double tol, int64_t passes) {
    std::vector<Totals> parts(blocks());
    Extrapolation extrapolation;
    for (; passes > 0; --passes) {
      // Any amount may jump, as scores are scaled in the end. This one keeps their total steady.
      jumping_ = linked_jump_ > 0 && totals_.leaked > 0 ? totals_.leaked / linked_jump_ : 1;
      if (blocks() > 1) team_.for_each(blocks(), 1, [&](Index block, int) { publish(block); });
      team_.for_each(blocks(), 1, [&](Index block, int) { parts[block] = pass(block); });
      totals_ = {};
      for (const Totals& part : parts) {
        totals_.change += part.change, totals_.score += part.score, totals_.leaked += part.leaked;
      }
      // Scaling the scores can double their error.
      const double total = jumping_ + surfer_.damping * totals_.score;
      if (2 * totals_.change <= tol * total) return std::isfinite(total);
      if (extrapolation.after_step(totals_.change, &shares_[0], count_)) add_up_leaks();
    }
    return false;
  }

  void write(double* x) const {
    team_.for_each(links_.sources.size(), 4096, [&](Index node, int) {
      if (place_[node] != kNone) {
        x[node] = shares_[place_[node]] * degree_of(node);
        return;
      }
      double arrived = 0;
      for_sources(node, [&](Index k, double weight) { arrived += weight * shares_[k]; });
      x[node] = surfer_.damping * arrived + jumping_ * jump_to(node);
    });
  }

 private:
  Index blocks() const { return first_node_.size() - 1; }
  double jump_to(Index node) const { return surfer_.jump ? surfer_.jump[node] : even_jump_; }
  // Weights are divided by their degree beforehand, so that none is too large or small for a share.
  double degree_of(Index node) const { return Weighted ? 1 : links_.degrees[node]; }

  template <class Visit>
  void for_sources(Index node, Visit visit) const {
    const ListsView& sources = links_.sources;
    for (Offset link = sources.indptr[node]; link < sources.indptr[node + 1]; ++link) {
      const Index source = sources.items[link];
      if (place_[source] == kNone) continue;
      visit(place_[source], Weighted ? links_.weights[link] / links_.degrees[source] : 1);
    }
  }

  std::vector<Index> linked_nodes() const {
    std::vector<Index> linked;
    for (Index node = 0; node < links_.sources.size(); ++node) {
      if (links_.degrees[node] > 0) linked.push_back(node);
    }
    std::vector<Index> order =
        nearby_by_length(linked.size(), [&](Index k) { return links_.sources[linked[k]].size(); });
    for (Index& k : order) k = linked[k];
    return order;
  }

  void cut_into_blocks() {
    int64_t work = kNodeWork * count_, blocks = 1;
    for (Index node : order_) work += links_.sources[node].size();
    while (2 * blocks <= std::min(kMostBlocks, work / kLeastBlockWork)) blocks *= 2;
    Offset terms = 0;
    for (Index k = 0; k < count_; terms += links_.sources[order_[k++]].size()) {
      if ((terms + kNodeWork * k) * blocks < work * int64_t(first_node_.size())) continue;
      first_node_.push_back(k);
      first_term_.push_back(terms);
    }
    first_node_.push_back(count_);
  }

  // The share of a node in another block is read from its copy, `count_` places further on.
  void lay_out(Index block, const double* x) {
    const Index first = first_node_[block], end = first_node_[block + 1];
    Offset term = first_term_[block];
    for (Index k = first; k < end; ++k) {
      const Offset first_term = term;
      double loop = 0;
      for_sources(order_[k], [&](Index source, double weight) {
        terms_[term] = uint32_t(source) + (source < first || source >= end ? count_ : 0);
        if (Weighted) weights_[term] = weight;
        loop += source == k ? weight : 0;
        term += source != k;
      });
      const double degree = degree_of(order_[k]), damping = surfer_.damping;
      nodes_[k] = {1 / (degree - damping * loop), (1 - damping) * degree, float(degree),
                   Index(term - first_term)};
      shares_[k] = x[order_[k]] / degree;
      if (surfer_.jump) jump_[k] = jump_to(order_[k]);
    }
  }

  void add_up_leaks() {
    double leaked = 0;
    for (Index k = 0; k < count_; ++k) leaked += shares_[k] * nodes_[k].leak;
    totals_.leaked = leaked;
  }

  void publish(Index block) {
    const Index first = first_node_[block];
    std::copy_n(&shares_[first], first_node_[block + 1] - first, &shares_[count_] + first);
  }

  Totals pass(Index block) {
    double* const shares = &shares_[0];
    const uint32_t* const terms = &terms_[0];
    const double* const weights = &weights_[0];
    const double* const jump = surfer_.jump ? &jump_[0] : nullptr;
    const double damping = surfer_.damping, jumping = jumping_ * (jump ? 1 : even_jump_);
    const auto read = [&](Offset k) { return (Weighted ? weights[k] : 1) * shares[terms[k]]; };
    Totals totals;
    Offset term = first_term_[block];
    for (Index k = first_node_[block], last = first_node_[block + 1]; k < last; ++k) {
      const Node node = nodes_[k];
      const Offset end = term + node.sources;
      double arrived = 0;
      for (; end - term >= 4; term += 4) {
        arrived += (read(term) + read(term + 1)) + (read(term + 2) + read(term + 3));
      }
      for (; term != end; ++term) arrived += read(term);
      const double share = (damping * arrived + (jump ? jumping * jump[k] : jumping)) * node.gain;
      totals.change += std::abs(share - shares[k]) * node.degree;
      totals.score += share * node.degree;
      totals.leaked += share * node.leak;
      shares[k] = share;
    }
    return totals;
  }

  const Team& team_;
  const InwardLinks& links_;
  const Surfer& surfer_;
  const double even_jump_ = 1.0 / links_.sources.size();
  const std::vector<Index> order_;  // of the nodes that have links
  const Index count_;
  std::vector<Index> place_, first_node_;
  std::vector<Offset> first_term_;
  Array<Node> nodes_;
  Array<double> shares_;
  Array<uint32_t> terms_;
  Array<double> weights_, jump_;
  double linked_jump_ = 0, jumping_ = 1;
  Totals totals_;
};

}  // namespace

bool gauss_seidel(const Team& team, const InwardLinks& links, const Surfer& surfer, double tol,
                  int64_t passes, double* x) {
  const auto run = [&](auto&& solver) {
    const bool solved = solver.solve(tol, passes);
    if (solved) solver.write(x);
    return solved;
  };
  return links.weights ? run(Solver<true>(team, links, surfer, x))
                       : run(Solver<false>(team, links, surfer, x));
}

}  // namespace cbm
