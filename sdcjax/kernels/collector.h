// From weighted frames to each Gaussian's statistics.
#pragma once

#include <sys/mman.h>

#include <cmath>

#include "gaussians.h"

namespace {

// A large model's statistics are mostly fresh pages, and small ones are slow to come by.
float* Zeroed(Buffer buffer) {
  float* data = buffer;
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 1 << 21;
  const uintptr_t from = CeilDiv(uintptr_t(data), kPage) * kPage;
  const uintptr_t to = uintptr_t(data + buffer.Elements()) / kPage * kPage;
  if (from < to) madvise((void*)from, to - from, MADV_HUGEPAGE);
#endif
  std::fill_n(data, buffer.Elements(), 0.f);
  return data;
}

// The first results of a call: the leaves of a `Stats`, which start at zero.
struct Stats {
  static constexpr int kLeaves = 9;

  explicit Stats(Call call)
      : occupancy(Zeroed(call.Result(0))), first(Zeroed(call.Result(1))),
        second(Zeroed(call.Result(2))), stays(Zeroed(call.Result(3))),
        log_likelihood(Zeroed(call.Result(4))), frames(Zeroed(call.Result(5))),
        stops(Zeroed(call.Result(6))), skipped(Zeroed(call.Result(7))),
        scatter(Zeroed(call.Result(8))) {}

  float *occupancy, *first, *second, *stays, *log_likelihood, *frames, *stops, *skipped, *scatter;
};

// Takes weighted frames in any order, and adds them to the statistics a state at a time.
class Collector {
 public:
  // With `hard`, a frame goes wholly to its best component.
  Collector(Gaussians& model, const Stats& stats, bool hard)
      : model_(model), stats_(stats), hard_(hard), vectors_(model.vectors),
        rows_(kLanes * vectors_), tile_(rows_.size()), terms_(model.components),
        origin_(vectors_), counts_(model.components), sums_(2 * model.components * vectors_) {}

  void Add(int32_t state, const float* frame, float weight) {
    if (waiting_.size() == kMaxWaiting) Flush();
    waiting_.push_back({frame, weight, state});
  }

  // Completes the moments and `frames`, and gives the weighted log-likelihood of all frames.
  double Finish() {
    Flush();
    double frames = 0;
    for (int64_t g = 0, dims = model_.dims; g < model_.states * model_.components; ++g) {
      const float count = stats_.occupancy[g], *scatter = stats_.scatter + g * dims;
      float *first = stats_.first + g * dims, *second = stats_.second + g * dims;
      for (int64_t d = 0; d < dims && count != 0; ++d) {
        const float mean = first[d];
        first[d] = count * mean, second[d] = scatter[d] + first[d] * mean;
      }
      frames += count;
    }
    *stats_.frames = frames;
    return log_likelihood_;
  }

 private:
  struct Entry {
    const float* frame;
    float weight;
    int32_t state;
  };
  static constexpr size_t kMaxWaiting = 1 << 20;
  static constexpr float kNegligible = 1e-9f;  // Of a component's density over the best one's.

  void Flush() {
    std::vector<int32_t> ends(model_.states + 1);
    for (const Entry& entry : waiting_) ++ends[entry.state + 1];
    for (int64_t s = 0; s < model_.states; ++s) ends[s + 1] += ends[s];
    std::vector<Entry> sorted(waiting_.size());
    for (const Entry& entry : waiting_) sorted[ends[entry.state]++] = entry;
    for (int64_t s = 0, start = 0; s < model_.states; start = ends[s++])
      if (ends[s] > start) CollectState(s, &sorted[start], ends[s] - start);
    waiting_.clear();
  }

  void CollectState(int64_t index, const Entry* entries, int64_t size) {
    // Sums are taken about the median of three frames, so that little cancels even if one is wild.
    float* origin = (float*)origin_.data();
    const float *a = entries->frame, *b = entries[size / 2].frame, *c = entries[size - 1].frame;
    for (int64_t d = 0; d < model_.dims; ++d)
      origin[d] = std::max(std::min(a[d], b[d]), std::min(std::max(a[d], b[d]), c[d]));

    const Gaussians::State state = model_[index];
    std::fill_n(counts_.begin(), state.count, 0);
    std::fill_n(sums_.begin(), 2 * state.count * vectors_, Floats{});
    for (int64_t start = 0; start < size; start += kLanes)
      CollectTile(state, entries + start, std::min<int64_t>(kLanes, size - start));
    for (int64_t m = 0; m < state.count; ++m) {
      const int64_t gaussian = index * model_.components + state.gaussians[m].component;
      if (counts_[m] != 0) Merge(gaussian, counts_[m], &sums_[2 * m * vectors_]);
    }
  }

  void CollectTile(Gaussians::State state, const Entry* entries, int count) {
    LoadTile(model_, count, [&](int t) { return entries[t].frame; }, rows_.data(), tile_.data());
    const Floats scores = ScoreState(state, model_.dims, tile_.data(), terms_.data());
    Floats weights = {}, total = {};
    for (int t = 0; t < count; ++t) {
      log_likelihood_ += double(weights[t] = entries[t].weight) * scores[t];
      for (int64_t v = 0; v < vectors_; ++v) rows_[t * vectors_ + v] -= origin_[v];
    }
    const float least = hard_ ? 1 : kNegligible;
    for (int64_t m = 0; m < state.count; ++m)
      total += terms_[m] = terms_[m] < least ? Floats{} : terms_[m];
    weights = total == 0 ? total : weights / total;
    for (int64_t m = 0; m < state.count; ++m) {
      const Floats shares = terms_[m] * weights;
      const float occupancy = Sum(shares);
      counts_[m] += occupancy;
      for (int64_t v = 0; v < vectors_ && occupancy != 0; ++v) {
        Floats first = {}, second = {};
        for (int t = 0; t < kLanes; ++t) {
          const Floats x = rows_[t * vectors_ + v], weighted = x * shares[t];
          first += weighted, second += weighted * x;
        }
        sums_[2 * m * vectors_ + v] += first, sums_[(2 * m + 1) * vectors_ + v] += second;
      }
    }
  }

  // Pools a Gaussian's new frames with its earlier ones. Until `Finish`, `first` holds their mean.
  void Merge(int64_t gaussian, float count, const Floats* sums) {
    const float *first = (const float*)sums, *second = (const float*)(sums + vectors_);
    const float *origin = (const float*)origin_.data(), before = stats_.occupancy[gaussian];
    const float share = count / (stats_.occupancy[gaussian] += count), inverse = 1 / count;
    const int64_t dims = model_.dims;
    float* __restrict mean = stats_.first + gaussian * dims;
    float* __restrict scatter = stats_.scatter + gaussian * dims;
    for (int64_t d = 0; d < dims; ++d) {
      const float offset = first[d] * inverse, gap = (origin[d] - mean[d]) + offset;
      scatter[d] += std::max(second[d] - offset * first[d], 0.f) + before * share * gap * gap;
      mean[d] += share * gap;
    }
  }

  Gaussians& model_;
  const Stats stats_;
  const bool hard_;
  const int64_t vectors_;
  std::vector<Floats> rows_, tile_, terms_, origin_;
  std::vector<double> counts_;
  std::vector<Floats> sums_;
  std::vector<Entry> waiting_;
  double log_likelihood_ = 0;
};

}  // namespace
