// Scores a CDHMM on the CPU. emissions/dense.py holds the definition.
//
// A vector holds one number for each of several frames, so a state pays for its unmasked Gaussians
// and no others. Distances are taken from differences, which cannot cancel as a product's terms do.
#pragma once

#include <algorithm>
#include <cfloat>
#include <cstring>
#include <vector>

#include "vectors.h"

namespace {
namespace mixtures {

constexpr int kVectors = 4;  // Of frames. With two Gaussians at a time, they fit the registers.
constexpr int kFrames = kVectors * kLanes;
constexpr int kTileFrames = 1024;          // They repay the loading of a chunk.
constexpr int kChunkStates = 4 * kLanes;   // Their Gaussians stay in the L2 cache.

struct Plan {
  const float *features, *log_weights, *means, *variances;
  float* scores;
  int64_t frames, dims, states, components;
  int64_t tiles = CeilDiv(frames, kTileFrames), chunks = CeilDiv(states, kChunkStates);
};

// A Gaussian's log2 density, with its weight, is height - sum((x - mean)^2 * precision).
struct Gaussian {
  const float* means;
  float height;
};

// One thread's working memory, kept between calls because fresh pages are slow.
class Scorer {
 public:
  // Lists the chunk's unmasked Gaussians.
  void Load(const Plan& plan, int64_t chunk) {
    first_state_ = chunk * kChunkStates;
    states_ = std::min<int64_t>(kChunkStates, plan.states - first_state_);
    stride_ = CeilDiv(plan.dims, kLanes);
    precisions_.resize(std::max<size_t>(precisions_.size(), states_ * plan.components * stride_));
    frames_.resize(kVectors * plan.dims), terms_.resize(kVectors * plan.components);
    gaussians_.clear();
    for (int64_t s = 0; s < states_; starts_[++s] = gaussians_.size())
      for (int64_t m = 0, g = (first_state_ + s) * plan.components; m < plan.components; ++m, ++g)
        if (plan.log_weights[g] != -kInfinity) Add(plan, g);
  }

  // Scores the loaded chunk on one tile. Where the frames run out, the last repeats.
  void Score(const Plan& plan, int64_t tile) {
    const int64_t end = std::min(plan.frames, (tile + 1) * kTileFrames);
    for (int64_t first = tile * kTileFrames; first < end; first += kFrames) {
      const int frames = std::min<int64_t>(kFrames, end - first);
      for (int t = 0; t < kFrames; ++t) {
        const float* frame = plan.features + (first + std::min(t, frames - 1)) * plan.dims;
        for (int64_t d = 0; d < plan.dims; ++d) ((float*)&frames_[kVectors * d])[t] = frame[d];
      }
      for (int64_t s = 0; s < states_; s += kLanes) {
        const int states = std::min<int64_t>(kLanes, states_ - s);
        Floats squares[kVectors][kLanes] = {};
        for (int i = 0; i < states; ++i) ScoreState(plan.dims, s + i, squares, i);
        for (auto& square : squares) Transpose(square);
        float* out = plan.scores + first * plan.states + first_state_ + s;
        for (int t = 0; t < frames; ++t, out += plan.states) {
          const Floats* row = &squares[t / kLanes][t % kLanes];
          states == kLanes ? std::memcpy(out, row, sizeof *row) : std::memcpy(out, row, 4 * states);
        }
      }
    }
  }

 private:
  void Add(const Plan& plan, int64_t g) {
    Floats *row = &precisions_[gaussians_.size() * stride_], logs = {};
    row[stride_ - 1] = Splat(1);
    std::memcpy(row, plan.variances + g * plan.dims, 4 * plan.dims);
    for (Floats* v = row; v < row + stride_; ++v) {
      logs += (*v >= FLT_MIN) & (*v <= FLT_MAX) ? Log2(*v) : Splat(__builtin_nanf(""));
      *v = 0.5f * kLog2E / *v;
    }
    float total = plan.dims * kLog2TwoPi;
    for (int i = 0; i < kLanes; ++i) total += logs[i];
    gaussians_.push_back({plan.means + g * plan.dims, kLog2E * plan.log_weights[g] - 0.5f * total});
  }

  template <int kCount>
  void ScoreGaussians(int64_t dims, int64_t first, Floats* terms) const {
    const Gaussian* gaussians = &gaussians_[first];
    Floats sums[kCount][kVectors] = {};
    for (int64_t d = 0; d < dims; ++d) {
      for (int i = 0; i < kCount; ++i) {
        const float precision = ((const float*)&precisions_[(first + i) * stride_])[d];
        for (int v = 0; v < kVectors; ++v) {
          const Floats difference = frames_[kVectors * d + v] - gaussians[i].means[d];
          sums[i][v] += difference * precision * difference;
        }
      }
    }
    for (int i = 0; i < kCount; ++i)
      for (int v = 0; v < kVectors; ++v) terms[kVectors * i + v] = gaussians[i].height - sums[i][v];
  }

  // Writes the state's scores into one row of each square.
  void ScoreState(int64_t dims, int64_t s, Floats (&squares)[kVectors][kLanes], int row) {
    const int64_t first = starts_[s], count = starts_[s + 1] - first;
    Floats* terms = terms_.data();
    int64_t m = 0;
    for (; m + 2 <= count; m += 2) ScoreGaussians<2>(dims, first + m, terms + kVectors * m);
    if (m < count) ScoreGaussians<1>(dims, first + m, terms + kVectors * m);
    for (int v = 0; v < kVectors; ++v) {
      Floats peak = Splat(-kInfinity), total = {};
      for (m = 0; m < count; ++m) peak = Max(peak, terms[kVectors * m + v]);
      const Floats shift = Max(peak, Splat(-3e38f));
      for (m = 0; m < count; ++m) total += Exp2(terms[kVectors * m + v] - shift);
      // The last term passes NaN on.
      squares[v][row] = (peak + Log2(total)) * (1 / kLog2E) + total * 0;
    }
  }

  int64_t first_state_, states_, stride_;
  int64_t starts_[kChunkStates + 1] = {};  // State s owns the Gaussians from starts_[s] on.
  std::vector<Gaussian> gaussians_;
  std::vector<Floats> precisions_, frames_, terms_;
};

}  // namespace mixtures
}  // namespace
