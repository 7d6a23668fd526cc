// Minimum arborescence in O(E log V), after Tarjan, "Finding optimum branchings".
//
// Each group of nodes takes its cheapest edge from outside. When those edges close a cycle, the
// groups on it merge into one, whose other edges now cost only what they add over the edge they
// would replace. Undoing the merges, last first, gives the tree.
#include "compress/arborescence.h"

#include <numeric>

namespace cbm {
namespace {

// Leftist heaps of nodes, ordered by each node's cheapest edge not yet taken.
class EdgeHeaps {
 public:
  explicit EdgeHeaps(const IncomingEdges& graph) : graph_(graph), nodes_(graph.indptr.size() - 1) {
    for (size_t i = 0; i < nodes_.size(); ++i) {
      nodes_[i].next = graph.indptr[i];
      nodes_[i].cost = graph.edges[graph.indptr[i]].cost;
    }
  }

  Index cost(Index heap) const { return nodes_[heap].cost; }
  Index parent(Index heap) const { return graph_.edges[nodes_[heap].next].parent; }

  void discount(Index heap, Index amount) {
    if (heap == kNone) return;
    nodes_[heap].cost -= amount;
    nodes_[heap].pending += amount;
  }

  Index merge(Index a, Index b) {
    if (a == kNone || b == kNone) return a == kNone ? b : a;
    if (nodes_[b].cost < nodes_[a].cost) std::swap(a, b);
    Node& top = settle(a);
    top.right = merge(top.right, b);
    if (rank(top.left) < rank(top.right)) std::swap(top.left, top.right);
    top.rank = rank(top.right) + 1;
    return a;
  }

  // Drops the cheapest edge, and those after it at the same node for which useless(parent) holds.
  template <class Useless>
  Index pop(Index heap, Useless useless) {
    Node& top = settle(heap);
    const Index dropped = graph_.edges[top.next].cost;
    const Offset end = graph_.indptr[heap + 1];
    while (++top.next < end && useless(graph_.edges[top.next].parent)) continue;
    if (top.next < end && graph_.edges[top.next].cost == dropped) return heap;
    const Index rest = merge(top.left, top.right);
    if (top.next == end) return rest;
    top = {top.next, top.cost + (graph_.edges[top.next].cost - dropped)};
    return merge(rest, heap);
  }

 private:
  struct Node {
    Offset next = 0;
    Index cost = 0;
    Index pending = 0;  // a discount that the children have yet to get
    Index left = kNone, right = kNone;
    Index rank = 1;
  };

  Index rank(Index heap) const { return heap == kNone ? 0 : nodes_[heap].rank; }

  Node& settle(Index heap) {
    Node& node = nodes_[heap];
    if (node.pending != 0) {
      discount(node.left, node.pending);
      discount(node.right, node.pending);
      node.pending = 0;
    }
    return node;
  }

  const IncomingEdges& graph_;
  std::vector<Node> nodes_;
};

enum class State : char { kUnseen, kOnPath, kAttached };

struct Group {
  Index heap;
  Index merged_into = kNone;
  Index child = kNone, parent = kNone;  // the edge that it took
  State state = State::kUnseen;
};

std::vector<Index> undo_merges(const std::vector<Group>& groups, Index nodes) {
  std::vector<Index> parent(nodes);
  std::vector<bool> entered(groups.size());
  for (Index group = groups.size(); group-- > 0;) {
    if (entered[group]) continue;
    parent[groups[group].child] = groups[group].parent;
    for (Index inner = groups[group].child; inner != group; inner = groups[inner].merged_into) {
      entered[inner] = true;
    }
  }
  return parent;
}

}  // namespace

std::vector<Index> minimum_arborescence(const Team& team, const IncomingEdges& graph) {
  const Index nodes = graph.indptr.size() - 1;
  if (nodes > kMaxIndex / 2) throw std::invalid_argument("too many distinct rows for a tree");
  EdgeHeaps heaps(graph);
  std::vector<Group> groups;
  groups.reserve(2 * size_t(nodes));
  for (Index node = 0; node < nodes; ++node) groups.push_back({node});
  std::vector<Index> leader(2 * size_t(nodes));
  std::iota(leader.begin(), leader.end(), 0);
  auto group_of = [&](Index node) {
    if (node == kNone) return kNone;
    while (leader[node] != node) node = leader[node] = leader[leader[node]];
    return node;
  };

  std::vector<Index> path;
  for (Index start = 0; start < nodes; ++start) {
    Index current = group_of(start);
    while (current != kNone && groups[current].state != State::kAttached) {
      team.poll();
      if (groups[current].state == State::kOnPath) {
        const Index cycle = groups.size();
        groups.push_back({kNone});
        while (groups[current].merged_into == kNone) {
          Group& member = groups[path.back()];
          groups[cycle].heap = heaps.merge(groups[cycle].heap, member.heap);
          member.merged_into = leader[path.back()] = cycle;
          path.pop_back();
        }
        current = cycle;
      }
      Group& group = groups[current];
      auto inside = [&](Index parent) { return group_of(parent) == current; };
      while (inside(heaps.parent(group.heap))) group.heap = heaps.pop(group.heap, inside);
      group.child = group.heap;
      group.parent = heaps.parent(group.heap);
      group.state = State::kOnPath;
      heaps.discount(group.heap, heaps.cost(group.heap));
      path.push_back(current);
      current = group_of(group.parent);
    }
    for (Index group : path) groups[group].state = State::kAttached;
    path.clear();
  }
  return undo_merges(groups, nodes);
}

}  // namespace cbm
