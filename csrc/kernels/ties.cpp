// Each slot holds its maximum and the number of inputs that reach it. A derivative then flows along
// the terms whose maximum equals their step's, so the work follows the compressed size.
#include "kernels/ties.h"

#include <array>

#include "core/memory.h"
#include "kernels/loops.h"
#include "kernels/rows.h"

namespace cbm {
namespace {

template <class T>
class Strip {
 public:
  static constexpr int kLanes = 64 / sizeof(T);

  Strip(const Schedule& schedule, int64_t width, int64_t first)
      : schedule_(schedule),
        columns_(schedule.header.columns),
        width_(width),
        first_(first),
        lanes_(std::min<int64_t>(kLanes, width - first)),
        memory_(3 * schedule.header.slots * sizeof(Row)),
        top_(reinterpret_cast<Row*>(memory_.data())),
        ties_(top_ + schedule.header.slots),
        flow_(ties_ + schedule.header.slots) {}

  void find_maxima(const T* x) {
    for (int64_t input = 0; input < columns_; ++input)
      top_[input] = read(x, input), ties_[input] = filled(1);
    for_steps([&](int64_t slot, Span<Term> terms) {
      Row top = filled(-std::numeric_limits<T>::infinity());
      for (Term term : terms) {
        const Row other = top_[term >> 1];
        for_row([&](auto cell) {
          const auto value = cell(other.data()), old = cell(top.data());
          const auto larger = value > old ? value : old;
          cell.set(top.data(), value == value ? larger : value);  // a NaN wins
        });
      }
      top_[slot] = top;
      ties_[slot] = gathered(ties_, top, terms);
    });
  }

  void forward(const T* v, T* out) {
    for (int64_t input = 0; input < columns_; ++input) flow_[input] = read(v, input);
    for_steps(
        [&](int64_t slot, Span<Term> terms) { flow_[slot] = gathered(flow_, top_[slot], terms); });
    for (int64_t row = 0; row < schedule_.header.rows; ++row) {
      const Index slot = schedule_.result_slot[row];
      write(out, row, slot == kNone ? Row{} : shared_out(flow_[slot], slot));
    }
  }

  void backward(const T* v, T* out) {
    std::fill(flow_, flow_ + schedule_.header.slots, Row{});
    for (int64_t row = 0; row < schedule_.header.rows; ++row) {
      const Index slot = schedule_.result_slot[row];
      if (slot == kNone) continue;
      const Row share = shared_out(read(v, row), slot);
      for (int k = 0; k < kLanes; ++k) flow_[slot][k] += share[k];
    }
    const Term* term = schedule_.terms.end() - kLookAhead;
    for (int64_t step = schedule_.lengths.size(); step-- > 0;) {
      const Row top = top_[columns_ + step], flow = flow_[columns_ + step];
      for (int left = schedule_.lengths[step]; left > 0; --left) {
        const Term slot = *--term >> 1;
        add_times_equal(flow_[slot], flow, top_[slot], top);
      }
    }
    for (int64_t input = 0; input < columns_; ++input) write(out, input, flow_[input]);
  }

 private:
  using Row = std::array<T, kLanes>;

  static Row filled(T value) {
    Row row;
    row.fill(value);
    return row;
  }

  // Calls body on each vector of a row, in the baseline instruction set.
  template <class Body>
  static CBM_INLINE void for_row(Body body) {
    constexpr int kEach = 16 / sizeof(T);
    CBM_UNROLL for (int at = 0; at < kLanes; at += kEach) body(Cell<T, kEach>{at});
  }

  static void add_where_equal(Row& total, const Row part, const Row a, const Row b) {
    for_row([&](auto cell) {
      cell.add(total.data(), cell(a.data()) == cell(b.data()) ? cell(part.data()) : cell.all(0));
    });
  }

  // torch's backward pass multiplies by the mask, so a gradient that is not finite spoils the
  // entries that lost too.
  static void add_times_equal(Row& total, const Row part, const Row a, const Row b) {
    for_row([&](auto cell) {
      const auto mask = cell(a.data()) == cell(b.data()) ? cell.all(1) : cell.all(0);
      cell.add(total.data(), mask * cell(part.data()));
    });
  }

  Row gathered(const Row* values, const Row top, Span<Term> terms) const {
    Row total{};
    for (Term term : terms) add_where_equal(total, values[term >> 1], top_[term >> 1], top);
    return total;
  }

  // torch's scatter starts from zeros, and counts that zero among the ties. PyG's gradients do too.
  // Nothing ties with a NaN, whose derivative is NaN.
  Row shared_out(Row value, Index slot) const {
    for_row([&](auto cell) {
      const auto top = cell(top_[slot].data());
      const auto count = cell(ties_[slot].data()) + (top == 0 ? cell.all(1) : cell.all(0));
      cell.set(value.data(), cell(value.data()) / (top == top ? count : top));
    });
    return value;
  }

  template <class Visit>
  void for_steps(Visit visit) const {
    const Term* terms = schedule_.terms.begin();
    for (int64_t step = 0; step < schedule_.lengths.size(); terms += schedule_.lengths[step++]) {
      visit(columns_ + step, Span<Term>(terms, schedule_.lengths[step]));
    }
  }

  Row read(const T* from, int64_t row) const {
    Row values{};
    std::copy_n(from + row * width_ + first_, lanes_, values.begin());
    return values;
  }

  void write(T* to, int64_t row, const Row& values) const {
    std::copy_n(values.begin(), lanes_, to + row * width_ + first_);
  }

  const Schedule& schedule_;
  const int64_t columns_, width_, first_, lanes_;
  const Block memory_;
  Row *const top_, *const ties_, *const flow_;
};

}  // namespace

template <class T>
void spread_over_ties(const Team& team, const Schedule& schedule, int64_t width, const T* x,
                      const T* v, bool transposed, T* out) {
  constexpr int kLanes = Strip<T>::kLanes;
  team.for_each(ceil_div(width, kLanes), 1, [&](int64_t number, int) {
    Strip<T> strip(schedule, width, number * kLanes);
    strip.find_maxima(x);
    transposed ? strip.backward(v, out) : strip.forward(v, out);
  });
}

template void spread_over_ties(const Team&, const Schedule&, int64_t, const float*, const float*,
                               bool, float*);
template void spread_over_ties(const Team&, const Schedule&, int64_t, const double*, const double*,
                               bool, double*);

}  // namespace cbm
