// The E-step and alignment of a batch on the CPU, scoring only the states that are alive.
// em.py holds the definitions. pruned.py calls this file, and has checked the types and shapes.

#include <new>

#include "../emissions/ffi.cc"
#include "trellis.cc"

namespace {

// Every call starts with the three fields of `pruned.Table`.
Gaussians GaussiansOf(XLA_FFI_CallFrame* call) {
  const Buffer means = Argument(call, 1);
  return {Argument(call, 0), means, Argument(call, 2), means.Size(0), means.Size(1), means.Size(2)};
}

// Totals are the first results, and share their memory with the last arguments.
Moments MomentsOf(XLA_FFI_CallFrame* call) {
  return {Result(call, 0), Result(call, 1), Result(call, 2)};
}

// The arguments of a search: after the table come `self_loop`, the beam and a `Batch`'s leaves.
struct Batch {
  explicit Batch(XLA_FFI_CallFrame* call)
      : call(call), model(GaussiansOf(call)), beam(*(const float*)Argument(call, 4)),
        rows(Argument(call, 5).Size(0)), frames(Argument(call, 5).Size(1)),
        selected(Argument(call, 7).Size(1)), nodes(Argument(call, 8).Size(1)),
        jumps(Argument(call, 12).Size(1)), emissions(model) {}

  // Makes `row` the present utterance, and says whether all its values are in range.
  bool Load(int64_t row) {
    auto floats = [&](int i, int64_t size) { return (const float*)Argument(call, i) + row * size; };
    auto ints = [&](int i, int64_t size) { return (const int32_t*)Argument(call, i) + row * size; };
    auto below = [](const int32_t* values, int64_t size, int64_t limit) {
      return std::all_of(values, values + size, [&](int32_t i) { return 0 <= i && i < limit; });
    };
    features = floats(5, frames * model.dims), length = *ints(6, 1), states = ints(7, selected);
    graph.nodes = nodes, graph.columns = ints(8, nodes), final = floats(10, nodes);
    const float *self_loop = Argument(call, 3), *initial = floats(9, nodes);
    const float *advance = floats(11, nodes), *jump = floats(14, jumps);
    const int32_t *from = ints(12, jumps), *to = ints(13, jumps);
    if (!(beam > 0 && 0 <= length && length <= frames && below(states, selected, model.states) &&
          below(graph.columns, nodes, selected) && below(from, jumps, nodes) &&
          below(to, jumps, nodes)))
      return false;
    if (length == 0) return true;

    std::vector<double> stay(selected), leave(selected);
    for (int64_t c = 0; c < selected; ++c) {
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

  // Writes each row's log-likelihood, and calls `found(row, trellis)` where a path fits.
  template <bool kSum, typename Found>
  void Search(float* log_likelihoods, Found found) {
    for (int64_t row = 0; row < rows; ++row) {
      double total = Load(row) ? kNowhere : __builtin_nan("");
      if (total == kNowhere && length > 0) {
        Trellis<kSum> trellis(graph, emissions, length);
        if ((total = trellis.Search(beam)) > kNowhere) found(row, trellis);
      }
      log_likelihoods[row] = total;
    }
  }

  bool Stops(int32_t node) const { return final[node] == kInfinity; }
  int32_t State(int32_t node) const { return states[graph.columns[node]]; }

  XLA_FFI_CallFrame* call;
  const Gaussians model;
  const float beam;
  const int64_t rows, frames, selected, nodes, jumps;
  Emissions emissions;
  Graph graph;
  const float *features, *final;
  const int32_t* states;
  int64_t length;
};

// Results: the moments, stays and stops of `pruned.Totals`; log-likelihoods; the arcs' counts.
void RunBaumWelch(XLA_FFI_CallFrame* call) {
  Batch batch(call);
  Collector collector(batch.model, MomentsOf(call), false);
  const int64_t nodes = batch.nodes, slots = 4 * nodes + batch.jumps, states = batch.model.states;
  float* all_counts = Result(call, 6);
  std::fill_n(all_counts, batch.rows * slots, 0.f);
  std::vector<double> counts, stays(states), stops(states);
  batch.Search<true>(Result(call, 5), [&](int64_t row, Trellis<true>& trellis) {
    counts.assign(slots, 0);
    trellis.Trace(
        [&](int64_t time, int32_t node, double posterior) {
          collector.Add(batch.State(node), batch.features + time * batch.model.dims, posterior);
        },
        [&](int32_t slot, double posterior) { counts[slot] += posterior; });
    std::copy(counts.begin(), counts.end(), all_counts + row * slots);
    for (int32_t n = 0; n < nodes; ++n) {
      stays[batch.State(n)] += counts[2 * nodes + n];
      if (batch.Stops(n)) stops[batch.State(n)] += counts[nodes + n];
    }
  });
  collector.Flush();
  float *all_stays = Result(call, 3), *all_stops = Result(call, 4);
  for (int64_t s = 0; s < states; ++s) all_stays[s] += stays[s], all_stops[s] += stops[s];
}

// Results: the best paths' scores, and their nodes.
void RunViterbi(XLA_FFI_CallFrame* call) {
  Batch batch(call);
  int32_t* paths = Result(call, 1);
  std::fill_n(paths, batch.rows * batch.frames, -1);
  batch.Search<false>(Result(call, 0), [&](int64_t row, Trellis<false>& trellis) {
    int32_t* path = paths + row * batch.frames;
    trellis.Trace([&](int64_t time, int32_t node, double) { path[time] = node; },
                  [](int32_t, double) {});
  });
}

// After the table come features, their states and `hard`. Results: moments, and log-likelihood.
void RunLabelled(XLA_FFI_CallFrame* call) {
  const Gaussians model = GaussiansOf(call);
  Collector collector(model, MomentsOf(call), *(const bool*)Argument(call, 5));
  const float* features = Argument(call, 3);
  const int32_t* states = Argument(call, 4);
  for (int64_t t = 0, frames = Argument(call, 4).Size(0); t < frames; ++t)
    if (0 <= states[t] && states[t] < model.states)
      collector.Add(states[t], features + t * model.dims, 1);
  *(float*)Result(call, 3) = collector.Flush();
}

XLA_FFI_Error* Handle(XLA_FFI_CallFrame* call, void (*run)(XLA_FFI_CallFrame*)) {
  try {
    if (!AskedForMetadata(call)) run(call);
    return nullptr;
  } catch (const std::bad_alloc&) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                    "out of memory", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return call->api->XLA_FFI_Error_Create(&error);
  }
}

}  // namespace

extern "C" XLA_FFI_Error* BaumWelch(XLA_FFI_CallFrame* call) { return Handle(call, RunBaumWelch); }
extern "C" XLA_FFI_Error* Viterbi(XLA_FFI_CallFrame* call) { return Handle(call, RunViterbi); }
extern "C" XLA_FFI_Error* Labelled(XLA_FFI_CallFrame* call) { return Handle(call, RunLabelled); }
