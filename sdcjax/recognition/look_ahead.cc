// Acoustic look-ahead for beam_search.cc: how well the next frames can be explained from each state.
//
// All states are scored for a block of frames at once, so the near future is known for nothing. A
// backward Viterbi pass runs over the tied states, in which a state may be followed by any that
// follows it somewhere in the network. The search adds the result to a path's score when it prunes,
// and so never starts most of the paths that would die a few frames later.

#include <algorithm>
#include <cstdint>
#include <limits>
#include <vector>

namespace {

constexpr float kImpossible = -std::numeric_limits<float>::infinity();

// Mirrors the layout in beam_search.py. States are ranked by how many successors they have, and
// layer k lists the k-th successor of each that has one, so every loop is a plain gather.
struct Successors {
  const int32_t *ranks, *layer_sizes, *layers, *ends_phone;
  int32_t num_states, num_layers;
};

// One frame, by state.
struct Frame {
  const float* emitted;
  const float* ahead;   // What the following frames add, relative to the best state's.
  const float* onward;  // The best `emitted + ahead` among the successors.
};

float maximum(const float* values, int count) {
  typedef float Lanes __attribute__((vector_size(32), aligned(4)));
  Lanes lanes = kImpossible - Lanes{};
  int i = 0;
  for (; i + 8 <= count; i += 8) {
    const Lanes next = *(const Lanes*)(values + i);
    lanes = next > lanes ? next : lanes;
  }
  float best = kImpossible;
  for (int lane = 0; lane < 8; ++lane) best = std::max(best, lanes[lane]);
  for (; i < count; ++i) best = std::max(best, values[i]);
  return best;
}

// Holds frames back until enough follow them. Chunks count from the start of the utterance, so the
// result does not depend on the pieces in which the frames come.
class LookAhead {
 public:
  LookAhead(const Successors& successors, const float* stay, const float* leave, float weight)
      : graph_(successors), size_(successors.num_states), stay_(stay), leave_(leave, leave + size_),
        emitted_((kChunk + kHorizon) * size_), ahead_((kChunk + 1) * size_), onward_(ahead_),
        total_(size_), ranked_(size_, kImpossible) {
    for (size_t s = 0; s < size_; ++s) leave_[s] -= graph_.ends_phone[s] * kPhoneCost * weight;
  }

  // Calls `consume` with the number of frames that are ready, whenever some are.
  template <typename Consume>
  void add(const float* emitted, int frames, Consume consume) {
    for (int t = 0; t < frames; ++t) {
      std::copy_n(emitted + t * size_, size_, &emitted_[held_++ * size_]);
      if (held_ == kChunk + kHorizon) release(kChunk, consume);
    }
  }

  template <typename Consume>
  void flush(Consume consume) {
    while (held_) release(std::min(held_, kChunk), consume);
  }

  Frame frame(int t) const {
    return {&emitted_[t * size_], &ahead_[t * size_], &onward_[t * size_]};
  }

 private:
  // These were chosen on LibriSpeech's development speakers. The pass knows no words, so it fits
  // the frames too well: each frame further off counts for less, and a new phone costs about what
  // the language model would charge for it.
  static constexpr int kChunk = 48, kHorizon = 8;
  static constexpr float kDiscount = 0.9, kPhoneCost = 2.5;

  template <typename Consume>
  void release(int count, Consume consume) {
    // The frames beyond the chunk share one row.
    const auto row = [&](int t) { return std::min(t, kChunk) * size_; };
    std::fill_n(&ahead_[row(held_ - 1)], size_, 0.f);
    for (int t = held_ - 1; t >= 0; --t) {
      look_onward(&emitted_[t * size_], &ahead_[row(t)], &onward_[row(t)]);
      if (t) step_back(&onward_[row(t)], &ahead_[row(t - 1)]);
    }
    consume(count);
    std::copy(emitted_.data() + count * size_, emitted_.data() + held_ * size_, emitted_.data());
    held_ -= count;
  }

  void look_onward(const float* emitted, const float* ahead, float* onward) {
    for (size_t s = 0; s < size_; ++s) total_[s] = emitted[s] + ahead[s];
    std::fill(ranked_.begin(), ranked_.end(), kImpossible);
    const int32_t* layer = graph_.layers;
    for (int k = 0; k < graph_.num_layers; layer += graph_.layer_sizes[k++])
      raise(ranked_.data(), total_.data(), layer, graph_.layer_sizes[k]);
    std::fill_n(onward, size_, kImpossible);
    raise(onward, ranked_.data(), graph_.ranks, size_);
  }

  static void raise(float* __restrict best, const float* __restrict values,
                    const int32_t* __restrict at, int count) {
    for (int i = 0; i < count; ++i) {
      const float value = values[at[i]], old = best[i];
      best[i] = value > old ? value : old;
    }
  }

  void step_back(const float* onward, float* ahead) {
    for (size_t s = 0; s < size_; ++s) {
      const float stayed = total_[s] + stay_[s], left = onward[s] + leave_[s];
      ahead[s] = left > stayed ? left : stayed;
    }
    const float best = maximum(ahead, size_), shift = best > kImpossible ? best : 0;
    for (size_t s = 0; s < size_; ++s) ahead[s] = kDiscount * (ahead[s] - shift);
  }

  const Successors graph_;
  const size_t size_;
  const float* const stay_;
  std::vector<float> leave_, emitted_, ahead_, onward_, total_, ranked_;
  int held_ = 0;
};

}  // namespace
