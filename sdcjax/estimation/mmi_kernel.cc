// The two costly parts of discriminative training on a CPU. mmi_kernel.py calls this file.

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "../emissions/vectors.cc"
#include "xla/ffi/api/c_api.h"

namespace {

// The first `count` of `from`, and `fill` in the other lanes.
inline Floats Load(const float* from, int64_t count, float fill = 0) {
  Floats vector = Splat(fill);
  if (count >= kLanes) std::memcpy(&vector, from, sizeof vector);
  else for (int i = 0; i < count; ++i) vector[i] = from[i];
  return vector;
}

inline void Store(Floats vector, float* to, int64_t count) {
  if (count >= kLanes) std::memcpy(to, &vector, sizeof vector);
  else for (int i = 0; i < count; ++i) to[i] = vector[i];
}

inline float Sum(Floats vector) {
  float sum = 0;
  for (int i = 0; i < kLanes; ++i) sum += vector[i];
  return sum;
}

inline Floats Abs(Floats x) { return (Floats)((Bits)x & 0x7fffffff); }

inline uint32_t LaneMask(Bits mask) {
  uint32_t bits = 0;
#pragma GCC unroll 1
  for (int i = 0; i < kLanes; ++i) bits |= mask[i] & (1u << i);
  return bits;
}

int64_t Vectors(int64_t count) { return (count + kLanes - 1) / kLanes; }

struct Call {
  XLA_FFI_CallFrame* frame;

  XLA_FFI_Buffer* Argument(int i) const { return (XLA_FFI_Buffer*)frame->args.args[i]; }
  const int64_t* Shape(int i) const { return Argument(i)->dims; }
  template <typename T = float>
  const T* In(int i) const { return (const T*)Argument(i)->data; }
  float* Out(int i) const { return (float*)((XLA_FFI_Buffer*)frame->rets.rets[i])->data; }

  bool AnswersForMetadata() const {
    auto extension = frame->extension_start;
    if (!extension || extension->type != XLA_FFI_Extension_Metadata) return false;
    *((XLA_FFI_Metadata_Extension*)extension)->metadata = {
        XLA_FFI_Metadata_STRUCT_SIZE,
        {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR}};
    return true;
  }
};

// Forward-backward through a state bigram, in probabilities. A vector holds one number for each of
// kLanes chunks, so an arc costs one multiply-add for them all.
void ForwardBackward(const Call& call) {
  const int64_t chunks = call.Shape(0)[0], frames = call.Shape(0)[1], states = call.Shape(0)[2];
  const int64_t arcs = call.Shape(1)[0], room = Vectors(states) * kLanes;
  const int32_t *sources = call.In<int32_t>(1), *targets = call.In<int32_t>(2);
  const float *weights = call.In(3), *unigram = call.In(4), leak = *call.In(5);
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
          square[i] = i < lanes ? Load(call.In(0) + row(i, t) + s, states - s) : Floats{};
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
    Store(total, call.Out(0) + first, lanes);

    std::fill_n(beta, room, Splat(1));
    for (int64_t t = frames - 1; t >= 0; --t) {
      const Floats *e = emitted + t * room, *alpha = alphas + t * room;
      for (int64_t s = 0; s < states; s += kLanes) {
        for (int i = 0; i < kLanes; ++i)
          square[i] = s + i < states ? alpha[s + i] * beta[s + i] : Floats{};
        Transpose(square);
        for (int i = 0; i < lanes; ++i) Store(square[i], call.Out(1) + row(i, t) + s, states - s);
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
void Gradient(const Call& call) {
  const int64_t frames = call.Shape(0)[0], states = call.Shape(3)[0];
  const int64_t components = call.Shape(3)[1], width = call.Shape(3)[2], blocks = Vectors(width);
  static thread_local std::vector<std::vector<Visit>> visits;
  Choose(call.In(1), frames, states, *call.In(5), visits);

  std::vector<Floats> features(frames * blocks), pulls(frames * blocks), columns(blocks * kLanes);
  std::vector<Floats> means(components * blocks), precisions(components * blocks), shares;
  std::vector<float> constants(components);
  for (int64_t t = 0; t < frames; ++t)
    for (int64_t b = 0; b < blocks; ++b)
      features[t * blocks + b] = Load(call.In(0) + t * width + b * kLanes, width - b * kLanes);

  for (int64_t s = 0; s < states; ++s) {
    const Visit* list = visits[s].data();
    const int64_t count = visits[s].size(), tiles = Vectors(count);
    for (int64_t m = 0, g = s * components; m < components; ++m, ++g) {
      Floats bits{};
      for (int64_t b = 0, d = 0; b < blocks; ++b, d += kLanes) {
        const Floats variances = Load(call.In(4) + g * width + d, width - d, 1);
        means[m * blocks + b] = Load(call.In(3) + g * width + d, width - d);
        precisions[m * blocks + b] = 1 / variances;
        bits += Log2(variances);
      }
      constants[m] = call.In(2)[g] * kLog2E - 0.5f * Sum(bits);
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
      const float occupancy = call.Out(0)[g] = Sum(occupancies);
      for (int64_t b = 0, d = 0; b < blocks; ++b, d += kLanes) {
        const Floats mean = means[m * blocks + b], precision = precisions[m * blocks + b];
        Floats first{}, second{};
        for (int64_t i = 0; i < count; ++i) {
          const int64_t at = list[i].frame * blocks + b;
          const Floats z = features[at] - mean, pull = share[i] * precision * z;
          first += pull, second += pull * z, pulls[at] -= pull;
        }
        Store(first, call.Out(1) + g * width + d, width - d);
        Store(0.5f * (second - occupancy) * precision, call.Out(2) + g * width + d, width - d);
      }
    }
  }
  for (int64_t t = 0; t < frames; ++t)
    for (int64_t b = 0; b < blocks; ++b)
      Store(pulls[t * blocks + b], call.Out(3) + t * width + b * kLanes, width - b * kLanes);
}

}  // namespace

// mmi_kernel.py has checked the types and shapes, and that every arc's ends are states.
extern "C" XLA_FFI_Error* BigramPosteriors(XLA_FFI_CallFrame* frame) {
  if (!Call{frame}.AnswersForMetadata()) ForwardBackward({frame});
  return nullptr;
}

extern "C" XLA_FFI_Error* PrunedGradient(XLA_FFI_CallFrame* frame) {
  if (!Call{frame}.AnswersForMetadata()) Gradient({frame});
  return nullptr;
}
