// Finds each row's nearest rows without forming A Aᵀ.
//
// A row meets others through its columns, the rarest first, until its budget is spent. If that
// covers all its columns, the number of meetings is the exact overlap. Otherwise it is an
// estimate, and only the most promising rows are compared in full. The budget is proportional to
// the row's length, so the whole search is linear in the entries.
//
// The rows of a large clique fill each other's lists, which would leave the clique cut off. So one
// row of each such cluster searches again, for rows outside it.
#include "compress/nearest_rows.h"

#include <memory>
#include <numeric>
#include <utility>

namespace cbm {
namespace {

// Of a column too long for the budget, only this many rows around the searching one are met.
constexpr Offset kWindow = 16;
constexpr int kWindowedColumns = 4;

// The nearest rows that each of `rows` found.
struct Neighbours {
  Neighbours(std::vector<Index> searchers, int places)
      : rows(std::move(searchers)),
        capacity(places),
        edges(rows.size() * places),
        count(rows.size()) {}

  Span<Edge> operator[](Index i) const { return {&edges[size_t(i) * capacity], count[i]}; }
  void assign(Index i, const std::vector<Edge>& found) {
    std::copy(found.begin(), found.end(), &edges[size_t(i) * capacity]);
    count[i] = found.size();
  }

  std::vector<Index> rows;
  int capacity;
  std::vector<Edge> edges;
  std::vector<uint8_t> count;
};

void keep_cheapest(std::vector<Edge>& edges, size_t count) {
  if (edges.size() <= count) return;
  std::nth_element(edges.begin(), edges.begin() + count, edges.end());
  edges.resize(count);
}

// One thread's search.
class alignas(64) Search {
 public:
  Search(ListsView rows, const Lists& columns, const TreeOptions& options)
      : rows_(rows),
        columns_(columns),
        options_(options),
        meetings_(rows.size()),
        met_(size_t(rows.size()) + 1),
        in_row_(columns.size()) {}

  // With `cluster` given, rows in the same one as `row` are passed over.
  const std::vector<Edge>& nearest(Index row, const Index* cluster) {
    found_.clear();
    const Index length = rows_[row].size();
    if (length <= options_.alpha) return found_;
    const auto [scanned, exact] = meet(row);
    const float scale = float(length) / scanned;
    const size_t wanted = exact ? options_.neighbours : 2 * options_.neighbours;
    // An estimate may be too pessimistic, so only an exact distance rules a row out.
    Index limit = exact ? length - options_.alpha : kMaxIndex;
    for (Index k = 0; k < met_count_; ++k) {
      const Index other = met_[k], other_length = rows_[other].size();
      const Index met = std::exchange(meetings_[other], 0);
      const Index overlap = exact ? met : std::min(Index(met * scale), other_length);
      const Index distance = (length - overlap) + (other_length - overlap);
      if (distance >= limit || other == row || (cluster && cluster[other] == cluster[row]))
        continue;
      found_.push_back({distance, other});
      if (found_.size() == 4 * wanted) {
        keep_cheapest(found_, wanted);
        limit = std::max_element(found_.begin(), found_.end())->cost;
      }
    }
    keep_cheapest(found_, wanted);
    if (!exact) measure(row);
    return found_;
  }

 private:
  // Counts the meetings with other rows. Returns the number of columns read, and whether all were.
  std::pair<Index, bool> meet(Index row) {
    const Span<Index> own = rows_[row];
    Offset budget = options_.effort * (own.size() + 16), needed = 0;
    by_rarity_.clear();
    for (Index column : own) {
      by_rarity_.push_back(uint64_t(columns_[column].size()) << 32 | column);
      needed += columns_[column].size();
    }
    const bool exact = needed <= budget;
    if (!exact) std::sort(by_rarity_.begin(), by_rarity_.end());

    met_count_ = 0;
    Index scanned = 0;
    int windows = 0;
    for (uint64_t key : by_rarity_) {
      Span<Index> others = columns_[Index(key)];
      if (others.size() > budget && others.size() > kWindow) {
        if (++windows > kWindowedColumns) break;
        const Offset place = std::lower_bound(others.begin(), others.end(), row) - others.begin();
        const Offset first = std::clamp<Offset>(place - kWindow / 2, 0, others.size() - kWindow);
        others = {others.begin() + first, kWindow};
      }
      budget -= others.size();
      ++scanned;
      Index count = met_count_;
      for (Index other : others) {
        met_[count] = other;
        count += meetings_[other]++ == 0;
      }
      met_count_ = count;
    }
    return {scanned, exact};
  }

  // Replaces the estimates with exact distances, and keeps the nearest rows that can be parents.
  void measure(Index row) {
    const Index length = rows_[row].size();
    for (const Edge& edge : found_) __builtin_prefetch(rows_[edge.parent].begin());
    for (Index column : rows_[row]) in_row_[column] = 1;
    size_t kept = 0;
    for (const Edge& edge : found_) {
      const Span<Index> other = rows_[edge.parent];
      Index overlap = 0;
      for (Index column : other) overlap += in_row_[column];
      const Index distance = (length - overlap) + (other.size() - overlap);
      if (options_.allows(length, distance)) found_[kept++] = {distance, edge.parent};
    }
    for (Index column : rows_[row]) in_row_[column] = 0;
    found_.resize(kept);
    keep_cheapest(found_, options_.neighbours);
  }

  ListsView rows_;
  const Lists& columns_;
  const TreeOptions& options_;
  std::vector<Index> meetings_, met_;
  Index met_count_ = 0;
  std::vector<uint8_t> in_row_;
  std::vector<uint64_t> by_rarity_;
  std::vector<Edge> found_;
};

// Joins each row to its nearest, and names each cluster after one of its rows.
std::vector<Index> clusters_of(const Neighbours& nearest) {
  std::vector<Index> cluster(nearest.rows);
  auto find = [&](Index row) {
    while (cluster[row] != row) row = cluster[row] = cluster[cluster[row]];
    return row;
  };
  for (Index row : nearest.rows) {
    if (nearest[row].empty()) continue;
    const Index other = find(std::min_element(nearest[row].begin(), nearest[row].end())->parent);
    cluster[find(row)] = other;
  }
  for (Index row : nearest.rows) cluster[row] = find(row);
  return cluster;
}

// From each cluster, the first row whose list is full of that cluster's rows.
std::vector<Index> enclosed_rows(const Neighbours& nearest, const std::vector<Index>& cluster) {
  std::vector<Index> chosen;
  std::vector<bool> served(cluster.size());
  for (Index row : nearest.rows) {
    auto inside = [&](Edge edge) { return cluster[edge.parent] == cluster[row]; };
    if (served[cluster[row]] ||
        std::count_if(nearest[row].begin(), nearest[row].end(), inside) < nearest.capacity)
      continue;
    served[cluster[row]] = true;
    chosen.push_back(row);
  }
  return chosen;
}

// Each row's own finds, the rows that found it, and the virtual root.
IncomingEdges both_ways(const Team& team, ListsView rows, const std::vector<Neighbours>& rounds,
                        const TreeOptions& options) {
  auto for_edges = [&](auto visit) {
    for (Index row = 0; row < rows.size(); ++row) visit(row, Edge{Index(rows[row].size()), kNone});
    for (const Neighbours& nearest : rounds) {
      for (size_t i = 0; i < nearest.rows.size(); ++i) {
        team.poll();
        const Index row = nearest.rows[i];
        for (const Edge& edge : nearest[i]) {
          visit(row, edge);
          if (options.allows(rows[edge.parent].size(), edge.cost)) {
            visit(edge.parent, Edge{edge.cost, row});
          }
        }
      }
    }
  };
  IncomingEdges graph;
  graph.indptr.assign(size_t(rows.size()) + 1, 0);
  for_edges([&](Index row, Edge) { ++graph.indptr[row + 1]; });
  std::partial_sum(graph.indptr.begin(), graph.indptr.end(), graph.indptr.begin());
  graph.edges.resize(graph.indptr.back());
  std::vector<Offset> next(graph.indptr);
  for_edges([&](Index row, Edge edge) { graph.edges[next[row]++] = edge; });
  team.for_each(rows.size(), 256, [&](Index row, int) {
    std::sort(graph.edges.begin() + graph.indptr[row], graph.edges.begin() + graph.indptr[row + 1]);
  });
  return graph;
}

}  // namespace

IncomingEdges candidate_parents(const Team& team, ListsView rows, Index columns,
                                const TreeOptions& options) {
  std::vector<Neighbours> rounds;
  {
    const Lists by_column = transpose(team, rows, columns);
    std::vector<std::unique_ptr<Search>> searches(team.size());
    auto search = [&](std::vector<Index> searchers, const Index* cluster) {
      Neighbours& found = rounds.emplace_back(std::move(searchers), options.neighbours);
      team.for_each(found.rows.size(), 32, [&](Index i, int thread) {
        if (!searches[thread])
          searches[thread] = std::make_unique<Search>(rows, by_column, options);
        found.assign(i, searches[thread]->nearest(found.rows[i], cluster));
      });
    };
    std::vector<Index> all(rows.size());
    std::iota(all.begin(), all.end(), 0);
    search(std::move(all), nullptr);
    const std::vector<Index> cluster = clusters_of(rounds[0]);
    search(enclosed_rows(rounds[0], cluster), cluster.data());
  }
  return both_ways(team, rows, rounds, options);
}

}  // namespace cbm
