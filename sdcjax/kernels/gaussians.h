// A model's Gaussians, laid out for scoring one state on a tile of frames.
//
// A vector holds one number for each frame of the tile, so any number of components fills the
// lanes, and the log-sum-exp never crosses them.
#pragma once

#include <algorithm>
#include <cfloat>
#include <cstring>
#include <memory>
#include <vector>

#include "ffi.h"
#include "vectors.h"

namespace {

// The first five arguments of a call: the fields of `SubspaceMixtures`, or those of `Mixtures` and
// links of no streams. A state is laid out when it is first asked for, without its masked
// components, so a call pays only for the states that its frames visit.
class Gaussians {
 public:
  // A log2 density, with its weight, is height - sum(((x - mean) * scale)^2).
  struct Gaussian {
    const float *mean, *scale;
    float height;
    int32_t component;
  };
  struct State {
    const Gaussian* gaussians = nullptr;
    int64_t count = 0;
  };

  explicit Gaussians(Call call)
      : states(call.Argument(0).Size(0)), components(call.Argument(0).Size(1)),
        dims(call.Argument(4).Size(0)), vectors(CeilDiv(dims, kLanes)),
        log_weights_(call.Argument(0)), means_(call.Argument(1)), variances_(call.Argument(2)),
        links_(call.Argument(3)), stream_of_(call.Argument(4)), streams_(call.Argument(3).Size(2)),
        prototypes_(call.Argument(1).Size(0)), laid_out_(states) {
    // Fresh pages are slow, so a thread keeps these between calls. Only what is used gets touched.
    static thread_local std::unique_ptr<Floats[]> rows;
    static thread_local int64_t room = 0;
    if (const int64_t needed = 2 * vectors * states * components; room < needed)
      rows.reset(new Floats[needed]), room = needed;
    free_ = rows.get();
    gaussians_.reserve(states * components);
  }

  State operator[](int64_t state) {
    if (!laid_out_[state].gaussians) LayOut(state);
    return laid_out_[state];
  }

  const int64_t states, components, dims, vectors;

 private:
  void LayOut(int64_t state) {
    const Gaussian* first = gaussians_.data() + gaussians_.size();
    for (int64_t m = 0, g = state * components; m < components; ++m, ++g) {
      if (log_weights_[g] == -kInfinity) continue;
      Floats *means = std::exchange(free_, free_ + 2 * vectors), *scales = means + vectors, logs = {};
      scales[vectors - 1] = Splat(1);
      Fetch(g, (float*)means, (float*)scales);
      for (Floats* v = scales; v < scales + vectors; ++v) {
        logs += (*v >= FLT_MIN) & (*v <= FLT_MAX) ? Log2(*v) : Splat(__builtin_nanf(""));
        *v = Sqrt(0.5f * kLog2E / *v);
      }
      const float height = kLog2E * log_weights_[g] - 0.5f * (dims * kLog2TwoPi + Sum(logs));
      gaussians_.push_back({(float*)means, (float*)scales, height, int32_t(m)});
    }
    laid_out_[state] = {first, gaussians_.data() + gaussians_.size() - first};
  }

  void Fetch(int64_t g, float* mean, float* variance) const {
    if (streams_ == 0) {
      std::memcpy(mean, means_ + g * dims, 4 * dims);
      std::memcpy(variance, variances_ + g * dims, 4 * dims);
      return;
    }
    for (int64_t d = 0; d < dims; ++d) {
      const int32_t link = links_[g * streams_ + std::clamp<int64_t>(stream_of_[d], 0, streams_ - 1)];
      const int64_t at = std::clamp<int64_t>(link, 0, prototypes_ - 1) * dims + d;
      mean[d] = means_[at], variance[d] = variances_[at];
    }
  }

  const float *log_weights_, *means_, *variances_;
  const int32_t *links_, *stream_of_;
  const int64_t streams_, prototypes_;
  std::vector<State> laid_out_;
  std::vector<Gaussian> gaussians_;
  Floats* free_;
};

// Copies up to kLanes frames into `rows`, zero-padded, and transposed into `tile`, where tile[d]
// has feature d of every frame. Each takes kLanes * model.vectors vectors. The last frame repeats.
template <typename FrameAt>
void LoadTile(const Gaussians& model, int count, FrameAt frame_at, Floats* rows, Floats* tile) {
  for (int64_t v = 0; v < model.vectors; ++v) {
    Floats square[kLanes];
    for (int t = 0; t < kLanes; ++t) {
      const float* frame = frame_at(std::min(t, count - 1));
      rows[t * model.vectors + v] = square[t] = Load(frame + v * kLanes, model.dims - v * kLanes);
    }
    Transpose(square);
    std::memcpy(tile + v * kLanes, square, sizeof square);
  }
}

template <int kCount>
inline void ScoreGaussians(const Gaussians::Gaussian* some, int64_t dims, const Floats* tile,
                           Floats* out) {
  // With few Gaussians, several sums for each hide the latency of one.
  constexpr int kSums = kCount > 2 ? 1 : 4 / kCount;
  Floats sums[kCount][kSums] = {};
  auto add = [&](int64_t d, int sum) {
    for (int i = 0; i < kCount; ++i) {
      const Floats distance = (tile[d] - some[i].mean[d]) * some[i].scale[d];
      sums[i][sum] += distance * distance;
    }
  };
  int64_t d = 0;
  for (; d + kSums <= dims; d += kSums)
    for (int sum = 0; sum < kSums; ++sum) add(d + sum, sum);
  for (; d < dims; ++d) add(d, 0);
  for (int i = 0; i < kCount; ++i) {
    out[i] = Splat(some[i].height);
    for (int sum = 0; sum < kSums; ++sum) out[i] -= sums[i][sum];
  }
}

// log p(frame | state) in nats. Leaves each Gaussian's density, over the best one's, in `terms`.
Floats ScoreState(Gaussians::State state, int64_t dims, const Floats* tile, Floats* terms) {
  const auto [gaussians, count] = state;
  int64_t m = 0;
  for (; m + 4 <= count; m += 4) ScoreGaussians<4>(gaussians + m, dims, tile, terms + m);
  if (count - m == 3) ScoreGaussians<3>(gaussians + m, dims, tile, terms + m);
  if (count - m == 2) ScoreGaussians<2>(gaussians + m, dims, tile, terms + m);
  if (count - m == 1) ScoreGaussians<1>(gaussians + m, dims, tile, terms + m);
  Floats peak = Splat(-kInfinity), total = {};
  for (m = 0; m < count; ++m) peak = Max(peak, terms[m]);
  const Floats shift = Max(peak, Splat(-3e38f));
  for (m = 0; m < count; ++m) total += terms[m] = Exp2(terms[m] - shift);
  return (peak + Log2(total)) * (1 / kLog2E) + total * 0;  // The last term passes NaN on.
}

// One utterance's state scores, each worked out for a tile of frames when it is first asked for.
class Emissions {
 public:
  explicit Emissions(Gaussians& model)
      : model_(model), rows_(kLanes * model.vectors), terms_(model.components) {}

  // A column stands for the model's state `states[column]`.
  void Load(const float* features, int64_t frames, const int32_t* states, int64_t columns) {
    const int64_t tiles = CeilDiv(frames, kLanes);
    states_ = states, tile_ = -1;
    if (tiles_.size() < tiles * rows_.size()) tiles_.resize(tiles * rows_.size());
    for (int64_t i = 0; i < tiles; ++i) {
      auto frame_at = [&](int t) { return features + (i * kLanes + t) * model_.dims; };
      const int count = std::min<int64_t>(kLanes, frames - i * kLanes);
      LoadTile(model_, count, frame_at, rows_.data(), &tiles_[i * rows_.size()]);
    }
    places_.assign(columns, {-1, 0});
    latest_.assign(tiles, -1), scores_.clear(), owners_.clear();
  }

  // A later sweep finds the scores of the earlier ones, unless there have been too many.
  void Seek(int64_t time) {
    lane_ = time % kLanes;
    if (tile_ == time / kLanes) return;
    tile_ = time / kLanes;
    if (scores_.size() > kMaxKept) {
      std::fill(latest_.begin(), latest_.end(), -1), scores_.clear(), owners_.clear();
      std::fill(places_.begin(), places_.end(), Place{-1, 0});
    }
    for (int32_t i = latest_[tile_]; i >= 0; i = owners_[i].before)
      places_[owners_[i].column] = {tile_, i};
  }

  float operator()(int32_t column) {
    if (places_[column].tile != tile_) Score(column);
    return scores_[places_[column].index][lane_];
  }

 private:
  struct Place {
    int32_t tile, index;
  };
  struct Owner {
    int32_t column, before;  // The scores of one tile form a list.
  };
  static constexpr size_t kMaxKept = 1 << 19;

  void Score(int32_t column) {
    const Floats* tile = &tiles_[tile_ * rows_.size()];
    const int32_t index = scores_.size();
    scores_.push_back(ScoreState(model_[states_[column]], model_.dims, tile, terms_.data()));
    owners_.push_back({column, std::exchange(latest_[tile_], index)});
    places_[column] = {tile_, index};
  }

  Gaussians& model_;
  const int32_t* states_;
  int32_t tile_, lane_;
  std::vector<Floats> rows_, terms_, tiles_, scores_;
  std::vector<Place> places_;    // By column.
  std::vector<Owner> owners_;    // By score.
  std::vector<int32_t> latest_;  // By tile.
};

}  // namespace
