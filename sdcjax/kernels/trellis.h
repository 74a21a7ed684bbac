// Forward-backward and Viterbi over the nodes within a beam.
//
// A beam may drop a path that would have won in the end, and nothing in that sweep shows it. A sweep
// from the last frame to the first drops other paths, so the beam widens until the two agree.
// Where the graph does not fit the frames at all, as with a wrong transcript, both can lose the
// best path and still agree. recognition/misfits.py flags such utterances.
#pragma once

#include <cmath>

#include "gaussians.h"

namespace {

constexpr double kNowhere = -__builtin_inf();

// Arcs grouped by the node at one of their ends.
struct Arcs {
  struct Arc {
    int32_t node, slot;  // The other end, and the arc's place among the counts.
    double weight;
  };
  struct Range {
    const Arc *first, *last;
    const Arc* begin() const { return first; }
    const Arc* end() const { return last; }
  };

  Range At(int32_t node) const { return {arcs.data() + starts[node], arcs.data() + starts[node + 1]}; }

  std::vector<int32_t> starts;
  std::vector<Arc> arcs;
};

// A `Graph` with the self-loops folded in. Its counts lie as the fields of `Weights` do.
struct Graph {
  // Lays out the arcs that `list(add)` gives by calling `add(from, to, slot, weight)`.
  template <typename List>
  void Connect(List list) {
    for (int backwards = 0; backwards < 2; ++backwards) {
      auto& [starts, arcs] = onward[backwards];
      starts.assign(nodes + 2, 0);
      list([&, &starts = starts](int32_t from, int32_t to, int32_t, double weight) {
        starts[(backwards ? to : from) + 2] += weight > kNowhere;
      });
      for (int32_t n = 0; n <= nodes; ++n) starts[n + 1] += starts[n];
      arcs.resize(starts.back());
      list([&, &starts = starts, &arcs = arcs](int32_t from, int32_t to, int32_t slot, double weight) {
        if (backwards) std::swap(from, to);
        if (weight > kNowhere) arcs[starts[from + 1]++] = {to, slot, weight};
      });
    }
    const bool dense = onward[0].arcs.size() >= std::max(int64_t{nodes} * nodes / 3, int64_t{16});
    for (auto& each : matrix) each.assign(dense ? int64_t{nodes} * nodes : 0, 0);
    entered.assign(nodes, false);
    for (int64_t from = 0; dense && from < nodes; ++from) {
      for (const auto& [to, slot, weight] : onward[0].At(from)) {
        matrix[1][int64_t{to} * nodes + from] = matrix[0][from * nodes + to] += std::exp(weight);
        entered[to] |= to != from || ends[0][to] > kNowhere;
      }
    }
  }

  bool Dense() const { return !matrix[0].empty(); }

  int32_t nodes;
  const int32_t* columns;
  std::vector<double> ends[2];  // The initial and the final weights.
  Arcs onward[2];               // Forwards in time, and backwards.
  std::vector<double> matrix[2];  // Of a graph that is mostly jumps: probabilities, and transposed.
  std::vector<char> entered;      // Of such a graph: whether a node can be more than padding.
};

// With kSum, the sum over paths; without, the best one.
template <bool kSum>
class Trellis {
 public:
  Trellis(const Graph& graph, Emissions& emissions, int64_t frames)
      : graph_(graph), emissions_(emissions), frames_(frames), peak_(graph.nodes, kNowhere),
        sum_(graph.nodes), touched_(graph.nodes + 1) {}

  // The log-likelihood: -inf if no path fits, and NaN if a score is.
  double Search(double beam) {
    const bool prune = graph_.nodes > kNotWorthPruning && !graph_.Dense();
    for (beam_ = prune ? beam : -kNowhere;; beam_ *= kWidening) {
      const double total = Sweep(false);
      if (std::isnan(total) || !dropped_) return total;
      if (total > kNowhere && std::abs(Sweep(true) - total) < kAgreement + 1e-8 * frames_)
        return total;
    }
  }

  // After a search that found a path, calls `visit(time, node, posterior)` from the last frame to
  // the first, and `count(slot, posterior)` for each arc. Without kSum, every posterior is one.
  template <typename Visit, typename Count>
  void Trace(Visit visit, Count count) {
    std::vector<Cell> now, before;
    std::vector<Arcs::Arc> ways;
    for (const Cell& cell : Frame(frames_ - 1))
      ways.push_back({cell.node, graph_.nodes + cell.node, graph_.ends[1][cell.node]});
    now.push_back({-1, 1});
    const bool dense = kSum && graph_.Dense();
    std::vector<double> odds(dense ? graph_.nodes : 0), flows(graph_.matrix[0].size());
    for (int64_t time = frames_ - 1; time >= 0; --time, now.swap(before)) {
      const Cells cells = Frame(time);
      for (const Cell& cell : cells) peak_[cell.node] = cell.score, sum_[cell.node] = 0;
      std::fill(odds.begin(), odds.end(), 0);
      for (const Cell& cell : cells)
        if (dense) odds[cell.node] = Odds(cell.score);
      for (const auto [node, mass] : now) {
        if (dense && node >= 0 && ShareByMatrix(node, mass, odds.data(), flows.data())) continue;
        const Arcs::Range last = {ways.data(), ways.data() + ways.size()};
        Share(node < 0 ? last : graph_.onward[1].At(node), mass, count);
      }
      before.clear();
      double kept = 0;
      for (const Cell& cell : cells) {
        peak_[cell.node] = kNowhere;
        if (sum_[cell.node] < kNegligible) continue;
        before.push_back({cell.node, sum_[cell.node]});
        kept += sum_[cell.node];
      }
      for (Cell& cell : before) visit(time, cell.node, cell.score /= kept);
    }
    for (const auto [node, mass] : now) count(node, mass);
    for (int64_t to = 0; dense && to < graph_.nodes; ++to)
      for (const auto& [from, slot, weight] : graph_.onward[1].At(to))
        count(slot, flows[to * graph_.nodes + from] * std::exp(weight));
  }

 private:
  struct Cell {
    int32_t node;
    double score;
  };
  struct Cells {
    const Cell *first, *last;
    const Cell* begin() const { return first; }
    const Cell* end() const { return last; }
  };
  struct Checkpoint {
    int64_t time;
    std::vector<Cell> cells;
  };
  static constexpr int kNotWorthPruning = 32;
  static constexpr double kWidening = 2, kAgreement = 1e-3;
  // Under a flat model the sweeps are mirror images, and equal beams would lose equal amounts.
  static constexpr double kReverseBeam = 0.9;
  static constexpr double kNegligible = 1e-9, kLogNegligible = -21;
  // Past this many, only a checkpoint is kept and the frames before it are worked out again.
  static constexpr size_t kMaxCells = 1 << 22;

  // A sum of probabilities below this may have lost terms that logarithms would have kept.
  static constexpr double kLeastSum = 1e-100;

  static double Odds(double score) { return score < -300 ? 0 : std::exp(score); }

  // `Share` in probabilities. `flows` gathers each arc's count, but for the factor of its weight.
  bool ShareByMatrix(int64_t node, double mass, const double* odds, double* flows) {
    const int64_t nodes = graph_.nodes;
    const double* into = &graph_.matrix[1][node * nodes];
    double total = 0;
    for (int64_t n = 0; n < nodes; ++n) total += odds[n] * into[n];
    if (total < kLeastSum) return false;
    for (int64_t n = 0; n < nodes; ++n) {
      const double flow = odds[n] * (mass / total);
      flows[node * nodes + n] += flow, sum_[n] += flow * into[n];
    }
    return true;
  }

  // Divides a node's posterior among the arcs into it, by their sources' scores in `peak_`.
  template <typename Count>
  void Share(Arcs::Range arcs, double mass, Count count) {
    const Arcs::Arc* best = arcs.first;
    for (const auto& arc : arcs)
      if (peak_[arc.node] + arc.weight > peak_[best->node] + best->weight) best = &arc;
    if (!kSum) return void(sum_[best->node] = 1);
    const double peak = peak_[best->node] + best->weight;
    double total = 0;
    shares_.clear();
    for (const auto& arc : arcs) {
      const double gap = peak_[arc.node] + arc.weight - peak;
      if (!(gap > kLogNegligible)) continue;
      const double share = gap == 0 ? 1 : std::exp(float(gap));
      if (gap != 0 && share * mass < kNegligible) continue;
      shares_.push_back({arc.node, arc.slot, share});
      total += share;
    }
    for (const auto& [node, slot, share] : shares_) {
      sum_[node] += share * (mass / total);
      count(slot, share * (mass / total));
    }
  }

  double Sweep(bool backwards) {
    std::vector<Cell> cells;
    double total = 0;
    dropped_ = false;
    if (!backwards) checkpoints_.clear();
    for (int64_t step = 0; step < frames_; ++step) {
      total += Advance(backwards, backwards ? frames_ - 1 - step : step, step == 0, cells);
      if (!(total > kNowhere)) return total;
      if (backwards) continue;
      if (step == 0 || stored_.size() > kMaxCells) {
        checkpoints_.push_back({step, cells});
        stored_.clear(), starts_.assign(1, 0);
      }
      Store(cells);
    }
    double peak = kNowhere, sum = 0;
    for (Cell& cell : cells) peak = std::max(peak, cell.score += graph_.ends[!backwards][cell.node]);
    if (!kSum || peak == kNowhere) return total + peak;
    for (const Cell& cell : cells) sum += std::exp(cell.score - peak);
    return total + peak + std::log(sum);
  }

  // The next two list the nodes that `cells` lead to in `touched_`, and give their number. What
  // arrives at a node is peak_ + log(sum_).
  int32_t ArriveByArcs(bool backwards, bool first, const std::vector<Cell>& cells) {
    const Arcs& onward = graph_.onward[backwards];
    double *peaks = peak_.data(), *sums = sum_.data();
    int32_t *touched = touched_.data(), count = 0;
    auto reach = [&](int32_t node, double score) {
      touched[count] = node;
      count += peaks[node] == kNowhere;
      peaks[node] = std::max(peaks[node], score);
    };
    for (int32_t node = 0; first && node < graph_.nodes; ++node)
      if (graph_.ends[backwards][node] > kNowhere) reach(node, graph_.ends[backwards][node]);
    for (const auto [node, score] : cells)
      for (const auto& arc : onward.At(node)) reach(arc.node, score + arc.weight);
    for (int32_t i = 0; kSum && i < count; ++i) sums[touched[i]] = first;
    for (size_t i = 0; kSum && i < cells.size(); ++i) {
      for (const auto& arc : onward.At(cells[i].node)) {
        const double gap = cells[i].score + arc.weight - peaks[arc.node];
        if (gap > kLogNegligible) sums[arc.node] += gap == 0 ? 1 : std::exp(float(gap));
      }
    }
    return count;
  }

  // Gives 0 where the product would not be exact.
  int32_t ArriveByMatrix(const std::vector<Cell>& cells) {
    const int64_t nodes = graph_.nodes;
    std::fill(sum_.begin(), sum_.end(), 0);
    for (const auto [node, score] : cells) {
      const double odds = Odds(score), *from = &graph_.matrix[0][node * nodes];
      for (int64_t n = 0; n < nodes; ++n) sum_[n] += odds * from[n];
    }
    for (int32_t n = 0; n < nodes; ++n)
      if (graph_.entered[n] && sum_[n] < kLeastSum) return 0;
    int32_t count = 0;
    for (int32_t n = 0; n < nodes; ++n)
      if (graph_.entered[n]) peak_[touched_[count++] = n] = 0;
    return count;
  }

  // Moves `cells` on to `time`. Gives the best score there, from which the cells' are measured.
  double Advance(bool backwards, int64_t time, bool first, std::vector<Cell>& cells) {
    int32_t count = kSum && graph_.Dense() && !backwards && !first ? ArriveByMatrix(cells) : 0;
    if (count == 0) count = ArriveByArcs(backwards, first, cells);
    double *peaks = peak_.data(), *sums = sum_.data();
    const int32_t* touched = touched_.data();
    emissions_.Seek(time);
    double best = kNowhere;
    bool broken = false;
    cells.resize(count);
    for (int32_t i = 0; i < count; ++i) {
      const int32_t node = touched[i];
      double score = std::exchange(peaks[node], kNowhere) + emissions_(graph_.columns[node]);
      if (kSum && sums[node] != 1) score += std::log(sums[node]);
      cells[i] = {node, score};
      best = std::max(best, score), broken |= !(score < -kNowhere);
    }
    const double least = best - beam_ * (backwards ? kReverseBeam : 1);
    size_t kept = 0;
    for (int32_t i = 0; i < count; ++i) {
      const auto [node, score] = cells[i];
      const bool alive = score > least;
      cells[kept] = {node, score - best};
      kept += alive, dropped_ |= !alive && score > kNowhere;
    }
    cells.resize(kept);
    return broken ? __builtin_nan("") : best;
  }

  void Store(const std::vector<Cell>& cells) {
    stored_.insert(stored_.end(), cells.begin(), cells.end());
    starts_.push_back(stored_.size());
  }

  // The forward sweep's cells at `time`, which may only fall from call to call.
  Cells Frame(int64_t time) {
    if (time < checkpoints_.back().time) {
      checkpoints_.pop_back();
      std::vector<Cell> cells = checkpoints_.back().cells;
      stored_.clear(), starts_.assign(1, 0), Store(cells);
      for (int64_t t = checkpoints_.back().time + 1; t <= time; ++t)
        Advance(false, t, false, cells), Store(cells);
    }
    const size_t* start = &starts_[time - checkpoints_.back().time];
    return {stored_.data() + start[0], stored_.data() + start[1]};
  }

  const Graph& graph_;
  Emissions& emissions_;
  const int64_t frames_;
  double beam_;
  bool dropped_;
  std::vector<double> peak_, sum_;  // By node. Between steps, every peak is kNowhere.
  std::vector<int32_t> touched_;
  std::vector<Cell> stored_;
  std::vector<size_t> starts_;
  std::vector<Checkpoint> checkpoints_;
  std::vector<Arcs::Arc> shares_;
};

}  // namespace
