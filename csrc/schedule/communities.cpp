// After Arai et al., "Rabbit Order: Just-in-Time Parallel Reordering for Fast Graph Analysis".
// From the lowest degree up, each vertex merges into the neighbour that raises modularity most.
// The order of a walk over the merges then keeps communities of every size together.
//
// The vertices are a plan's operands and its trees of rows, and the edges are its terms.
#include "schedule/communities.h"

#include <iterator>
#include <utility>

#include "core/hash.h"

namespace cbm {
namespace {

// A few terms of a long list tell its community, so the time follows the rows of a dense graph.
constexpr int64_t kSampledTerms = 16;
// A merged vertex hands its edges on, until each has been read so many times on average.
constexpr int64_t kReadsPerEdge = 8;
// Three caches, each of which holds an operand for so many reads.
constexpr int64_t kCachedReads[] = {1 << 10, 1 << 13, 1 << 16};
constexpr double kClearlyFewer = 0.9;

Index operands_of(const PlanView& plan) { return plan.columns + plan.sums(); }

int64_t cache_misses(const PlanView& plan, Span<Index> rows) {
  std::vector<int64_t> last_read(operands_of(plan), -kCachedReads[2]);
  int64_t reads = 0, misses = 0;
  for (Index row : rows) {
    for (Index term : plan.deltas(row)) {
      const int64_t age = reads - std::exchange(last_read[operand_of(term)], reads);
      for (int64_t limit : kCachedReads) misses += age >= limit;
      ++reads;
    }
  }
  return misses;
}

// `rows` are in depth-first order. Vertex operands + k is the tree of the k-th root.
Lists graph_of(const Team& team, const PlanView& plan, Span<Index> rows) {
  std::vector<Index> ends, other_ends;
  const auto link = [&](Index vertex, Span<Index> terms) {
    const int64_t sampled = std::min(terms.size(), kSampledTerms);
    // Each list starts its sample elsewhere, or similar lists would all pick the same columns.
    const int64_t offset = terms.size() > sampled ? mix(vertex) % terms.size() : 0;
    for (int64_t k = 0; k < sampled; ++k) {
      const Index operand = operand_of(terms[(k * terms.size() + offset) / sampled]);
      ends.insert(ends.end(), {vertex, operand});
      other_ends.insert(other_ends.end(), {operand, vertex});
    }
  };
  for (Index sum = 0; sum < plan.sums(); ++sum) link(plan.columns + sum, plan.terms[sum]);
  Index vertices = operands_of(plan);
  for (Index row : rows) {
    vertices += plan.parent[row] == kNone;
    link(vertices - 1, plan.deltas(row));
  }
  return sorted_groups(team, ends, other_ends, vertices);
}

class Merger {
 public:
  explicit Merger(const Lists& graph)
      : graph_(graph), vertices_(graph.size()), budget_(kReadsPerEdge * graph.total()) {
    for (Index v = 0; v < graph.size(); ++v) vertices_[v] = {v, 0, float(graph[v].size())};
    inherited_.resize(graph.size());
  }

  std::vector<Index> order(const Team& team) {
    constexpr int64_t kHub = 1024;
    std::vector<Index> degrees(graph_.size()), merged_into(graph_.size());
    for (Index v = 0; v < graph_.size(); ++v) degrees[v] = std::min(graph_[v].size(), kHub);
    const std::vector<Index> turns = group_by(degrees, kHub + 1).items;
    std::vector<Index> turn_of(graph_.size());
    for (Index turn = 0; turn < graph_.size(); ++turn) turn_of[turns[turn]] = turn;
    // By turns, so that the children of each vertex come in the order in which they merged.
    for (Index turn = 0; turn < graph_.size(); ++turn) {
      team.poll();
      const Index v = turns[turn], best = best_neighbour(v);
      merged_into[turn] = best == kNone ? kNone : turn_of[best];
      if (best != kNone) merge(v, best, turn_of[best] > turn);
    }

    const Lists children = group_by(merged_into, graph_.size());
    std::vector<Index> order, stack = roots_of(merged_into);
    while (!stack.empty()) {
      const Span<Index> next = children[stack.back()];
      order.push_back(turns[stack.back()]);
      stack.pop_back();
      stack.insert(stack.end(), std::reverse_iterator(next.end()),
                   std::reverse_iterator(next.begin()));
    }
    return order;
  }

 private:
  struct Vertex {
    Index leader;
    float shared, degree;  // the first is its community's edges to the vertex whose turn it is
  };
  struct Edge {
    Index to;
    float weight;
  };

  Index leader_of(Index v) {
    while (vertices_[v].leader != v)
      v = vertices_[v].leader = vertices_[vertices_[v].leader].leader;
    return v;
  }

  // Leaves the edges from v's community to the others in edges_.
  Index best_neighbour(Index v) {
    edges_.clear();
    const auto meet = [&](Index other, float weight) {
      other = leader_of(other);
      if (other == v) return;
      if (vertices_[other].shared == 0) edges_.push_back({other, 0});
      vertices_[other].shared += weight;
    };
    for (Index other : graph_[v]) meet(other, 1);
    for (const Edge& edge : std::exchange(inherited_[v], {})) meet(edge.to, edge.weight);

    const float share = vertices_[v].degree / graph_.total();
    Index best = kNone;
    float most = 0;
    for (Edge& edge : edges_) {
      edge.weight = std::exchange(vertices_[edge.to].shared, 0);
      const float gain = edge.weight - share * vertices_[edge.to].degree;
      if (gain > most) most = gain, best = edge.to;
    }
    return best;
  }

  void merge(Index v, Index into, bool awaits_turn) {
    vertices_[v].leader = into;
    vertices_[into].degree += vertices_[v].degree;
    if (awaits_turn && (budget_ -= edges_.size()) > 0) {
      inherited_[into].insert(inherited_[into].end(), edges_.begin(), edges_.end());
    }
  }

  const Lists& graph_;
  std::vector<Vertex> vertices_;
  std::vector<std::vector<Edge>> inherited_;
  std::vector<Edge> edges_;
  int64_t budget_;
};

}  // namespace

std::vector<Index> roots_by_community(const Team& team, const PlanView& plan) {
  const std::vector<Index> roots = roots_of(plan.parent);
  const std::vector<Index> rows = depth_first_order(plan.parent, roots);
  const Index operands = operands_of(plan);
  // In any order, each operand misses each cache once.
  const double enough = kClearlyFewer * cache_misses(plan, rows);
  if (enough <= 3.0 * operands || operands + int64_t(roots.size()) >= kMaxIndex) return roots;

  std::vector<Index> ordered;
  const Lists graph = graph_of(team, plan, rows);
  for (Index vertex : Merger(graph).order(team)) {
    if (vertex >= operands) ordered.push_back(roots[vertex - operands]);
  }
  return cache_misses(plan, depth_first_order(plan.parent, ordered)) < enough ? ordered : roots;
}

}  // namespace cbm
