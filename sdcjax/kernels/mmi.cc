// The two costly parts of discriminative training on a CPU. mmi.py calls this file.

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "ffi.h"
#include "vectors.h"

namespace {

inline uint32_t LaneMask(Bits mask) {
  uint32_t bits = 0;
#pragma GCC unroll 1
  for (int i = 0; i < kLanes; ++i) bits |= mask[i] & (1u << i);
  return bits;
}

int64_t Vectors(int64_t count) { return CeilDiv(count, kLanes); }

// Forward-backward through a state bigram, in probabilities. A vector holds one number for each of
// kLanes chunks, so an arc costs one multiply-add for them all.
void ForwardBackward(Call call) {
  const Buffer table = call.Argument(0);
  const int64_t chunks = table.Size(0), frames = table.Size(1), states = table.Size(2);
  const int64_t arcs = call.Argument(1).Size(0), room = Vectors(states) * kLanes;
  const int32_t *sources = call.Argument(1), *targets = call.Argument(2);
  const float *scores = table, *weights = call.Argument(3), *unigram = call.Argument(4);
  const float leak = *(const float*)call.Argument(5);
  float *totals = call.Result(0), *posteriors = call.Result(1);
  static thread_local std::vector<Floats> tables;
  tables.resize(std::max<size_t>(tables.size(), (2 * frames + 2) * room));
  Floats *emitted = tables.data(), *alphas = emitted + frames * room;
  Floats *beta = alphas + frames * room, *ahead = beta + room;

  // The arcs come sorted by source; those from state s are starts[s] to starts[s + 1].
  std::vector<int64_t> starts(states + 1);
  for (int64_t s = 0; s <= states; ++s)
    starts[s] = std::lower_bound(sources, sources + arcs, s) - sources;

  for (int64_t first = 0; first < chunks; first += kLanes) {
    const int lanes = std::min<int64_t>(kLanes, chunks - first);
    auto row = [&](int lane, int64_t t) { return ((first + lane) * frames + t) * states; };
    Floats total{}, square[kLanes];
    for (int64_t t = 0; t < frames; ++t) {
      Floats *e = emitted + t * room, *alpha = alphas + t * room, peak = Splat(-kInfinity), sum{};
      for (int64_t s = 0; s < states; s += kLanes) {
        for (int i = 0; i < kLanes; ++i)
          square[i] = i < lanes ? Load(scores + row(i, t) + s, states - s) : Floats{};
        Transpose(square);
        std::copy_n(square, kLanes, e + s);
      }
      for (int64_t s = 0; s < states; ++s) {
        if (unigram[s] > 0) peak = Max(peak, e[s]);
        alpha[s] = Splat(unigram[s] * (t ? leak : 1));
      }
      for (int64_t s = 0; t && s < states; ++s) {
        const Floats from = alpha[s - room];
        for (int64_t a = starts[s]; a < starts[s + 1]; ++a) alpha[targets[a]] += weights[a] * from;
      }
      for (int64_t s = 0; s < states; ++s) {
        // The floor is far below the leak, and keeps every product clear of slow denormals.
        const Floats bits = Min(Max((e[s] - peak) * kLog2E, Splat(-60)), Floats{});
        e[s] = unigram[s] > 0 ? Exp2(bits) : Floats{};
        sum += alpha[s] * e[s];
      }
      const Floats scale = 1 / sum;
      for (int64_t s = 0; s < states; ++s) alpha[s] *= e[s] *= scale;
      total += peak + Log2(sum) / kLog2E + sum * 0;  // The last term passes NaN on.
    }
    Store(total, totals + first, lanes);

    std::fill_n(beta, room, Splat(1));
    for (int64_t t = frames - 1; t >= 0; --t) {
      const Floats *e = emitted + t * room, *alpha = alphas + t * room;
      for (int64_t s = 0; s < states; s += kLanes) {
        for (int i = 0; i < kLanes; ++i)
          square[i] = s + i < states ? alpha[s + i] * beta[s + i] : Floats{};
        Transpose(square);
        for (int i = 0; i < lanes; ++i) Store(square[i], posteriors + row(i, t) + s, states - s);
      }
      Floats leaked{};
      for (int64_t s = 0; s < states; ++s) leaked += unigram[s] * (ahead[s] = e[s] * beta[s]);
      for (int64_t s = 0; t && s < states; ++s) {
        Floats sum = leak * leaked;
        for (int64_t a = starts[s]; a < starts[s + 1]; ++a) sum += weights[a] * ahead[targets[a]];
        beta[s] = sum;
      }
    }
  }
}

struct Visit {
  int32_t frame;
  float weight;
};

// The frames at which each state's gradient is taken. A small weight is carried on until the sum
// passes the threshold, so a frame is chosen about in proportion to its weight.
void Choose(const float* weights, int64_t frames, int64_t states, float prune,
            std::vector<std::vector<Visit>>& visits) {
  Floats largest{};
  for (int64_t i = 0; i < frames * states; i += kLanes)
    largest = Max(largest, Abs(Load(weights + i, frames * states - i)));
  float threshold = 0;
  for (int i = 0; i < kLanes; ++i) threshold = std::max(threshold, prune * largest[i]);

  visits.resize(states);
  for (auto& list : visits) list.clear();
  std::vector<Floats> carried(Vectors(states));
  for (int32_t t = 0; t < frames; ++t) {
    for (int64_t s = 0; s < states; s += kLanes) {
      const Floats sum = carried[s / kLanes] + Load(weights + t * states + s, states - s);
      const auto small = Abs(sum) <= threshold;
      carried[s / kLanes] = small ? sum : Floats{};
      for (uint32_t rest = LaneMask((Bits)~small); rest; rest &= rest - 1)
        visits[s + __builtin_ctz(rest)].push_back({t, sum[__builtin_ctz(rest)]});
    }
  }
}

// The gradient of Σ weights[t, s] log p(frame t | state s), a state at a time.
void Gradient(Call call) {
  const Buffer model = call.Argument(3);
  const int64_t frames = call.Argument(0).Size(0), states = model.Size(0);
  const int64_t components = model.Size(1), width = model.Size(2), blocks = Vectors(width);
  const float *given = call.Argument(0), *log_weights = call.Argument(2), *all_means = model;
  const float* all_variances = call.Argument(4);
  float *by_weights = call.Result(0), *by_means = call.Result(1), *by_variances = call.Result(2);
  float* by_features = call.Result(3);
  static thread_local std::vector<std::vector<Visit>> visits;
  Choose(call.Argument(1), frames, states, *(const float*)call.Argument(5), visits);

  std::vector<Floats> features(frames * blocks), pulls(frames * blocks), columns(blocks * kLanes);
  std::vector<Floats> means(components * blocks), precisions(components * blocks), shares;
  std::vector<float> constants(components);
  for (int64_t t = 0; t < frames; ++t)
    for (int64_t b = 0; b < blocks; ++b)
      features[t * blocks + b] = Load(given + t * width + b * kLanes, width - b * kLanes);

  for (int64_t s = 0; s < states; ++s) {
    const Visit* list = visits[s].data();
    const int64_t count = visits[s].size(), tiles = Vectors(count);
    for (int64_t m = 0, g = s * components; m < components; ++m, ++g) {
      Floats bits{};
      for (int64_t b = 0, d = 0; b < blocks; ++b, d += kLanes) {
        const Floats variances = Load(all_variances + g * width + d, width - d, 1);
        means[m * blocks + b] = Load(all_means + g * width + d, width - d);
        precisions[m * blocks + b] = 1 / variances;
        bits += Log2(variances);
      }
      constants[m] = log_weights[g] * kLog2E - 0.5f * Sum(bits);
    }

    // Each component's share of each weight. Here a vector holds kLanes frames.
    shares.resize(components * tiles);
    for (int64_t tile = 0; tile < tiles; ++tile) {
      Floats weights{}, peak = Splat(-3e38f), sum{}, square[kLanes];
      const int lanes = std::min<int64_t>(kLanes, count - tile * kLanes);
      const Visit* some = list + tile * kLanes;
      for (int i = 0; i < lanes; ++i) weights[i] = some[i].weight;
      for (int64_t b = 0; b < blocks; ++b) {
        for (int i = 0; i < kLanes; ++i) square[i] = features[some[i < lanes ? i : 0].frame * blocks + b];
        Transpose(square);
        std::copy_n(square, kLanes, &columns[b * kLanes]);
      }
      for (int64_t m = 0; m < components; ++m) {
        const float *mean = (float*)&means[m * blocks], *precision = (float*)&precisions[m * blocks];
        Floats distance[2] = {};  // Two sums hide the latency of one. Padding adds nothing.
        for (int64_t d = 0; d < width; d += 2) {
          for (int i = 0; i < 2; ++i) {
            const Floats z = columns[d + i] - mean[d + i];
            distance[i] += z * precision[d + i] * z;
          }
        }
        shares[m * tiles + tile] = constants[m] - 0.5f * kLog2E * (distance[0] + distance[1]);
        peak = Max(peak, shares[m * tiles + tile]);
      }
      for (int64_t i = tile; i < components * tiles; i += tiles) {
        const Floats bits = shares[i] - peak;
        sum += shares[i] = bits < -30 ? Floats{} : Exp2(bits);
      }
      weights /= Max(sum, Splat(1));
      for (int64_t i = tile; i < components * tiles; i += tiles) shares[i] *= weights;
    }

    // Here a vector holds kLanes features.
    for (int64_t m = 0, g = s * components; m < components; ++m, ++g) {
      const float* share = (float*)(shares.data() + m * tiles);
      Floats occupancies{};
      for (int64_t tile = 0; tile < tiles; ++tile) occupancies += shares[m * tiles + tile];
      const float occupancy = by_weights[g] = Sum(occupancies);
      for (int64_t b = 0, d = 0; b < blocks; ++b, d += kLanes) {
        const Floats mean = means[m * blocks + b], precision = precisions[m * blocks + b];
        Floats first{}, second{};
        for (int64_t i = 0; i < count; ++i) {
          const int64_t at = list[i].frame * blocks + b;
          const Floats z = features[at] - mean, pull = share[i] * precision * z;
          first += pull, second += pull * z, pulls[at] -= pull;
        }
        Store(first, by_means + g * width + d, width - d);
        Store(0.5f * (second - occupancy) * precision, by_variances + g * width + d, width - d);
      }
    }
  }
  for (int64_t t = 0; t < frames; ++t)
    for (int64_t b = 0; b < blocks; ++b)
      Store(pulls[t * blocks + b], by_features + t * width + b * kLanes, width - b * kLanes);
}

}  // namespace

// mmi.py has checked the types and shapes, and that every arc's ends are states.
KERNEL(BigramPosteriors) { ForwardBackward(call); }
KERNEL(PrunedGradient) { Gradient(call); }
