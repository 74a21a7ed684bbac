// The E-step and alignment of a batch on the CPU, scoring only the states that are alive.
// passes.py calls this file, and has checked the types and shapes.

#include "collector.h"
#include "trellis.h"

namespace {

// The arguments of a search. The leaves of a `Batch` are the last ten.
enum {
  kSelfLoop = 5, kBeam, kFeatures, kLengths, kStates,
  kColumns, kInitial, kFinal, kAdvance, kJumpFrom, kJumpTo, kJump
};

struct Batch {
  explicit Batch(Call call)
      : call(call), model(call), beam(*(const float*)call.Argument(kBeam)),
        rows(call.Argument(kFeatures).Size(0)), frames(call.Argument(kFeatures).Size(1)),
        selected(call.Argument(kStates).Size(1)), nodes(call.Argument(kColumns).Size(1)),
        jumps(call.Argument(kJump).Size(1)), emissions(model) {}

  // Makes `row` the present utterance, and says whether all its values are in range.
  bool Load(int64_t row) {
    auto floats = [&](int i, int64_t size) { return (const float*)call.Argument(i) + row * size; };
    auto ints = [&](int i, int64_t size) { return (const int32_t*)call.Argument(i) + row * size; };
    auto below = [](const int32_t* values, int64_t size, int64_t limit) {
      return std::all_of(values, values + size, [&](int32_t i) { return 0 <= i && i < limit; });
    };
    features = floats(kFeatures, frames * model.dims), length = *ints(kLengths, 1);
    states = ints(kStates, selected), final = floats(kFinal, nodes);
    graph.nodes = nodes, graph.columns = ints(kColumns, nodes);
    const float *self_loop = call.Argument(kSelfLoop), *initial = floats(kInitial, nodes);
    const float *advance = floats(kAdvance, nodes), *jump = floats(kJump, jumps);
    const int32_t *from = ints(kJumpFrom, jumps), *to = ints(kJumpTo, jumps);
    if (!(beam > 0 && 0 <= length && length <= frames && below(states, selected, model.states) &&
          below(graph.columns, nodes, selected) && below(from, jumps, nodes) &&
          below(to, jumps, nodes)))
      return false;
    if (length == 0) return true;

    std::vector<double> stay(selected), leave(selected);
    for (int64_t c = 0, used = *std::max_element(graph.columns, graph.columns + nodes); c <= used; ++c) {
      const double p = self_loop[states[c]];
      stay[c] = std::log(p), leave[c] = std::log1p(-p);
    }
    const int32_t* column = graph.columns;
    bool valid = true;
    graph.ends[0].assign(initial, initial + nodes), graph.ends[1].resize(nodes);
    for (int32_t n = 0; n < nodes; ++n) {
      graph.ends[1][n] = Stops(n) ? 0 : final[n] + leave[column[n]];
      valid &= initial[n] + graph.ends[1][n] + stay[column[n]] + leave[column[n]] + advance[n] < kInfinity;
    }
    valid &= std::all_of(jump, jump + jumps, [](float weight) { return weight < kInfinity; });
    graph.Connect([&](auto add) {
      for (int32_t n = 0; n < nodes; ++n) add(n, n, 2 * nodes + n, stay[column[n]]);
      for (int32_t n = 1; n < nodes; ++n)
        add(n - 1, n, 3 * nodes + n, advance[n] + leave[column[n - 1]]);
      for (int32_t j = 0; j < jumps; ++j)
        add(from[j], to[j], 4 * nodes + j, jump[j] + leave[column[from[j]]]);
    });
    emissions.Load(features, length, states, selected);
    return valid;
  }

  // Calls `found(row, trellis)` where a path fits, and gives each row's log-likelihood.
  template <bool kSum, typename Found>
  std::vector<double> Search(Found found) {
    std::vector<double> log_likelihoods(rows);
    for (int64_t row = 0; row < rows; ++row) {
      double total = Load(row) ? kNowhere : __builtin_nan("");
      if (total == kNowhere && length > 0) {
        Trellis<kSum> trellis(graph, emissions, length);
        if ((total = trellis.Search(beam)) > kNowhere) found(row, trellis);
      }
      log_likelihoods[row] = total;
    }
    return log_likelihoods;
  }

  bool Stops(int32_t node) const { return final[node] == kInfinity; }
  int32_t State(int32_t node) const { return states[graph.columns[node]]; }

  const Call call;
  Gaussians model;
  const float beam;
  const int64_t rows, frames, selected, nodes, jumps;
  Emissions emissions;
  Graph graph;
  const float *features, *final;
  const int32_t* states;
  int64_t length;
};

}  // namespace

// Results: the leaves of `Stats`, and those of `Weights` with a row for each utterance.
KERNEL(BaumWelch) {
  Batch batch(call);
  const Stats stats(call);
  Collector collector(batch.model, stats, false);
  const int64_t nodes = batch.nodes, states = batch.model.states;
  float* tables[5];
  for (int i = 0; i < 5; ++i) tables[i] = Zeroed(call.Result(Stats::kLeaves + i));
  std::vector<double> counts, stays(states), stops(states);
  const auto totals = batch.Search<true>([&](int64_t row, Trellis<true>& trellis) {
    counts.assign(4 * nodes + batch.jumps, 0);
    trellis.Trace(
        [&](int64_t time, int32_t node, double posterior) {
          collector.Add(batch.State(node), batch.features + time * batch.model.dims, posterior);
        },
        [&](int32_t slot, double posterior) { counts[slot] += posterior; });
    for (int i = 0; i < 5; ++i) {
      const int64_t size = i < 4 ? nodes : batch.jumps;
      std::copy_n(counts.data() + i * nodes, size, tables[i] + row * size);
    }
    for (int32_t n = 0; n < nodes; ++n) {
      stays[batch.State(n)] += counts[2 * nodes + n];
      if (batch.Stops(n)) stops[batch.State(n)] += counts[nodes + n];
    }
  });
  collector.Finish();
  std::copy(stays.begin(), stays.end(), stats.stays);
  std::copy(stops.begin(), stops.end(), stats.stops);
  const int32_t* lengths = call.Argument(kLengths);
  double total = 0;
  for (int64_t row = 0; row < batch.rows; ++row) {
    if (totals[row] == kNowhere) *stats.skipped += lengths[row] > 0;
    else total += totals[row];
  }
  *stats.log_likelihood = total;
  for (int i = 0; i < Stats::kLeaves && std::isnan(total); ++i)
    std::fill_n((float*)call.Result(i), call.Result(i).Elements(), total);
}

// Results: the best paths' scores, and their nodes.
KERNEL(Viterbi) {
  Batch batch(call);
  int32_t* paths = call.Result(1);
  std::fill_n(paths, batch.rows * batch.frames, -1);
  const auto scores = batch.Search<false>([&](int64_t row, Trellis<false>& trellis) {
    int32_t* path = paths + row * batch.frames;
    trellis.Trace([&](int64_t time, int32_t node, double) { path[time] = node; },
                  [](int32_t, double) {});
  });
  std::copy(scores.begin(), scores.end(), (float*)call.Result(0));
}

// After the Gaussians come features, their states and `hard`. Results: the leaves of `Stats`.
KERNEL(Labelled) {
  Gaussians model(call);
  const Stats stats(call);
  Collector collector(model, stats, *(const bool*)call.Argument(7));
  const float* features = call.Argument(5);
  const int32_t* states = call.Argument(6);
  for (int64_t t = 0, frames = call.Argument(6).Size(0); t < frames; ++t)
    if (0 <= states[t] && states[t] < model.states)
      collector.Add(states[t], features + t * model.dims, 1);
  *stats.log_likelihood = collector.Finish();
}
