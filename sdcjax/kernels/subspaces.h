// Scores an SDCHMM on the CPU. emissions/subspace.py holds the definition.
//
// A vector holds one number for each frame of a tile. For a tile, every prototype is evaluated once
// into a table, and a Gaussian then costs one load and one subtraction for each stream. Loads are
// the limit, so the table holds 16-bit costs, in steps of 1/256 bit below the stream's best
// prototype, and is built a block of streams at a time to stay in the L1 cache. A state too far off
// for 16 bits is scored again in float32. All logarithms are in those steps until the output.
#pragma once

#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "vectors.h"

namespace {
namespace subspaces {

// Positions of table rows in units of 8 bytes, which an x86 address scales for free.
typedef uint16_t Offsets __attribute__((vector_size(32)));

constexpr int kOffsetsPerRow = sizeof(Shorts) / 8, kMaxRows = 8192;
constexpr int kMaxWidth = 10;          // Streams in a block.
constexpr int kGroup = 4;              // Prototypes evaluated together.
constexpr int kChunkGaussians = 6144;  // Their links and running scores stay in the L2 cache.
constexpr float kStepsPerBit = 256, kStepsPerNat = kStepsPerBit * kLog2E;

// ---- The inner loop ----

// One block's pass over the Gaussians of a chunk. A Gaussian's score counts down from its weight
// and stops at zero. A tile is two halves of kLanes frames, the first in each lane's low 16 bits.
struct Pass {
  const Shorts* table;
  const uint16_t* offsets;
  const uint32_t* weights;  // Null after the first block.
  const int64_t* starts;
  int64_t states;
  Shorts* scores;
  Floats* totals;  // Null before the last block, which sums each state's 2^(score / 256 - 127).
};

template <int kWidth = kMaxWidth>
void RunPass(int width, Pass pass) {
  if constexpr (kWidth > 1)
    if (width < kWidth) return RunPass<kWidth - 1>(width, pass);
  auto look_up = [&](int64_t g) {
    Shorts score = pass.weights ? (Shorts)(Bits{} + pass.weights[g]) : pass.scores[g];
    for (int k = 0; k < kWidth; ++k) {
      const char* row = (const char*)pass.table + 8 * size_t{pass.offsets[g * kWidth + k]};
      score = Deduct(score, *(const Shorts*)row);
    }
    return score;
  };
  if (!pass.totals) {
    for (int64_t g = 0, end = pass.starts[pass.states]; g < end; ++g) pass.scores[g] = look_up(g);
    return;
  }
  for (int64_t s = 0, g = 0; s < pass.states; ++s) {
    Floats low = {}, high = {};
    for (const int64_t end = pass.starts[s + 1]; g < end; ++g) {
      // A score's 16 bits are nearly the exponent and mantissa of its likelihood already. A
      // parabola bends the mantissa to within 0.5%.
      Shorts score = look_up(g), fraction = score & 255;
      Bits bent = (Bits)(score - (fraction * (256 - fraction) + 376) / 753);
      low += (Floats)(bent << 15 & 0x7fff8000), high += (Floats)(bent >> 1 & 0x7fff8000);
    }
    pass.totals[2 * s] = low, pass.totals[2 * s + 1] = high;
  }
}

// ---- One call ----

// The arguments, in the order scoring.py passes them. A prototype's log density is the sum over its
// features of height - (slope * x - shift)^2; each of the three is [features, prototypes].
struct Problem {
  const float *features, *log_weights, *slopes, *shifts, *heights;
  const uint16_t* links;
  const int32_t* stream_of;
  float* scores;
  int64_t frames, dims, states, components, streams, prototypes;
  bool exact;
};

// How the work is cut up: into tiles of frames, chunks of states and blocks of streams.
struct Plan : Problem {
  explicit Plan(const Problem& problem) : Problem(problem), stream_heights(streams * prototypes) {
    for (int64_t k = 0; k < streams; ++k) {
      for (int64_t d = 0; d < dims; ++d) {
        if (stream_of[d] != k) continue;
        dim_order.push_back(d);
        for (int64_t n = 0; n < prototypes; ++n)
          stream_heights[k * prototypes + n] += heights[d * prototypes + n];
      }
      first_dim.push_back(dim_order.size());
    }
    // Narrow blocks would spend more on their running scores than the L1 cache saves.
    int64_t width = TableBytes() / (prototypes * sizeof(Shorts));
    if (width < 5) width = kMaxRows / prototypes;
    blocks = CeilDiv(streams, std::min<int64_t>(width, kMaxWidth));
    tiles = CeilDiv(frames, 2 * kLanes);
    chunks = CeilDiv(states * components, kChunkGaussians);
    chunk_states = CeilDiv(CeilDiv(states, chunks), kLanes) * kLanes;
    chunks = CeilDiv(states, chunk_states);
  }

  static int64_t TableBytes() {
#ifdef _SC_LEVEL1_DCACHE_SIZE
    static const long l1 = sysconf(_SC_LEVEL1_DCACHE_SIZE);
#else
    const long l1 = 0;
#endif
    return std::max(l1, 32L << 10) * 7 / 8;
  }

  int64_t FirstStream(int64_t block) const { return block * streams / blocks; }

  std::vector<float> stream_heights;
  std::vector<int64_t> dim_order, first_dim{0};  // Stream k has dim_order[first_dim[k]] onwards.
  int64_t tiles, chunks, chunk_states, blocks;
};

// One thread's working memory, kept between calls because fresh pages are slow.
class Scorer {
 public:
  // Lists the chunk's unmasked Gaussians, with their weights and, block by block, their table rows.
  void Load(const Plan& plan, int64_t chunk) {
    first_state_ = chunk * plan.chunk_states;
    states_ = std::min(plan.chunk_states, plan.states - first_state_);
    const int64_t first = first_state_ * plan.components, size = states_ * plan.components;
    const int64_t rows = plan.streams * plan.prototypes, streams = plan.streams;
    Reserve(size, weights_, live_, scores_);
    Reserve(size * streams + sizeof(Offsets), links_, offsets_);
    Reserve(2 * states_, starts_, state_base_, totals_);
    Reserve(rows, table_, exact_table_[0], exact_table_[1]);
    Reserve(2 * plan.dims, frames_), Reserve(plan.components, terms_);

    // A state's heaviest component costs just enough that the sum of likelihoods cannot overflow.
    const float headroom = kStepsPerBit * (66 - __builtin_clzll(plan.components));
    const float* log_weights = log_weights_ = plan.log_weights + first;
    int64_t count = 0;
    for (int64_t s = 0, g = 0; s < states_; starts_[++s] = count) {
      float heaviest = -kInfinity, check = 0;
      for (int64_t m = 0; m < plan.components; ++m) {
        heaviest = std::max(heaviest, log_weights[g + m]);
        check = log_weights[g + m] < kInfinity ? check : __builtin_nanf("");
      }
      state_base_[s] = heaviest * kStepsPerNat + headroom - (65535 - 127 * kStepsPerBit) + check;
      for (int64_t m = 0; m < plan.components; ++m, ++g) {
        const float cost = (heaviest - log_weights[g]) * kStepsPerNat + (headroom + 0.5f);
        weights_[count] = (65535 - uint32_t(std::min(65535.f, cost))) * 0x10001;
        live_[count] = g;
        count += log_weights[g] != -kInfinity;
      }
    }

    // Whole vectors are read and written, so both lists are padded and the writes overlap.
    const uint16_t *links = plan.links + first * streams, last = plan.prototypes - 1;
    for (int64_t i = 0; i < size * streams; ++i) links_[i] = std::min(links[i], last);
    Offsets stream_starts = {}, offsets;
    for (int k = 0; k < kMaxWidth; ++k) stream_starts[k] = k * plan.prototypes;
    uint16_t* out = offsets_.data();
    for (int64_t block = 0; block < plan.blocks; ++block) {
      const int64_t from = plan.FirstStream(block), width = plan.FirstStream(block + 1) - from;
      const uint16_t* in = links_.data() + from;
      for (const int64_t *g = live_.data(), *end = g + count; g < end; ++g, out += width) {
        std::memcpy(&offsets, in + *g * streams, sizeof offsets);
        offsets = (offsets + stream_starts) * kOffsetsPerRow;
        std::memcpy(out, &offsets, sizeof offsets);
      }
    }
  }

  // Scores the loaded chunk on one tile. A short tile repeats its last frame.
  void Score(const Plan& plan, int64_t tile) {
    const int64_t first_frame = tile * 2 * kLanes;
    const int frames = std::min<int64_t>(2 * kLanes, plan.frames - first_frame);
    for (int t = 0; t < 2 * kLanes; ++t) {
      const float* frame = plan.features + (first_frame + std::min(t, frames - 1)) * plan.dims;
      for (int64_t d = 0; d < plan.dims; ++d) ((float*)&frames_[2 * d])[t] = frame[d];
    }
    Floats frame_base[2] = {};
    for (int64_t block = 0; block < plan.blocks && !plan.exact; ++block) {
      const int64_t from = plan.FirstStream(block), width = plan.FirstStream(block + 1) - from;
      for (int64_t k = 0; k < width; ++k)
        TabulateCosts(plan, from + k, &table_[k * plan.prototypes], frame_base);
      RunPass(width, {table_.data(), &offsets_[from * starts_[states_]],
                      block == 0 ? weights_.data() : nullptr, starts_.data(), states_,
                      scores_.data(), block == plan.blocks - 1 ? totals_.data() : nullptr});
    }
    has_exact_table_ = false;
    for (int64_t s = 0; s < states_; s += kLanes) {
      const int states = std::min<int64_t>(kLanes, states_ - s);
      Floats squares[2][kLanes];
      for (int i = 0; i < kLanes; ++i) {
        Floats scores[2] = {};
        if (i < states) ScoreState(plan, s + i, frame_base, scores);
        squares[0][i] = scores[0], squares[1][i] = scores[1];
      }
      Transpose(squares[0]), Transpose(squares[1]);
      float* out = plan.scores + first_frame * plan.states + first_state_ + s;
      for (int t = 0; t < frames; ++t, out += plan.states) {
        const Floats* row = &squares[t / kLanes][t % kLanes];
        states == kLanes ? std::memcpy(out, row, sizeof *row) : std::memcpy(out, row, 4 * states);
      }
    }
  }

 private:
  template <typename... T>
  static void Reserve(size_t size, std::vector<T>&... buffers) {
    ((buffers.size() < size ? (void)(buffers = std::vector<T>(size)) : (void)0), ...);
  }

  // Evaluates a stream's prototypes into `exact_table_` from `row` on, and gives their peaks.
  void Tabulate(const Plan& plan, int64_t stream, int64_t row, Floats (&peaks)[2]) {
    Floats *low = &exact_table_[0][row], *high = &exact_table_[1][row];
    Floats low_peak = Splat(-kInfinity), high_peak = low_peak;
    const int64_t *first = plan.dim_order.data() + plan.first_dim[stream], size = plan.prototypes;
    const int64_t* last = plan.dim_order.data() + plan.first_dim[stream + 1];
    const float* heights = &plan.stream_heights[stream * size];
    for (int64_t n = 0; n < size; n += kGroup) {
      Floats group[2][kGroup];
      for (int i = 0; i < kGroup; ++i) group[0][i] = group[1][i] = Splat(heights[n + i]);
      for (const int64_t* d = first; d < last; ++d) {
        const float *slopes = plan.slopes + *d * size + n, *shifts = plan.shifts + *d * size + n;
        for (int i = 0; i < kGroup; ++i) {
          for (int half = 0; half < 2; ++half) {
            Floats distance = frames_[2 * *d + half] * slopes[i] - shifts[i];
            group[half][i] -= distance * distance;
          }
        }
      }
      for (int i = 0; i < kGroup; ++i) {
        low_peak = Max(low_peak, low[n + i] = group[0][i]);
        high_peak = Max(high_peak, high[n + i] = group[1][i]);
      }
    }
    peaks[0] = low_peak, peaks[1] = high_peak;
  }

  void TabulateCosts(const Plan& plan, int64_t stream, Shorts* rows, Floats (&base)[2]) {
    Floats peaks[2];
    Tabulate(plan, stream, 0, peaks);
    base[0] += peaks[0], base[1] += peaks[1];
    const Floats *low = exact_table_[0].data(), *high = exact_table_[1].data();
    // Adding 2^23 leaves the nearest whole number in the lowest bits.
    auto round = [](Floats cost) { return (Bits)(Min(Splat(65535), cost) + 0x1p23f); };
    for (int64_t n = 0, size = plan.prototypes; n < size; ++n)
      rows[n] = (Shorts)(round(peaks[0] - low[n]) & 0xffff | round(peaks[1] - high[n]) << 16);
  }

  void ScoreState(const Plan& plan, int64_t s, const Floats (&base)[2], Floats (&scores)[2]) {
    // Above this, the components that ran out of range make up less than 0.1% of a total.
    const float lowest = 0x1p-116f * plan.components;
    for (int half = 0; half < 2; ++half) {
      const Floats total = plan.exact ? Floats{} : totals_[2 * s + half];
      Floats score = Log2(total) * kStepsPerBit + state_base_[s] + base[half];
      if (Any((Bits)(total < lowest))) score = total < lowest ? ExactScore(plan, s, half) : score;
      scores[half] = score * (1 / kStepsPerNat);
    }
  }

  Floats ExactScore(const Plan& plan, int64_t s, int half) {
    const int64_t start = starts_[s], count = starts_[s + 1] - start, streams = plan.streams;
    if (count == 0) return Splat(-kInfinity);
    Floats unused[2], peak = Splat(-kInfinity), total = {};
    for (int64_t k = 0; k < streams && !has_exact_table_; ++k)
      Tabulate(plan, k, k * plan.prototypes, unused);
    has_exact_table_ = true;
    for (int64_t m = 0; m < count; ++m) {
      const int64_t g = live_[start + m];
      const Floats* rows = exact_table_[half].data();
      const uint16_t* links = &links_[g * streams];
      Floats term = Splat(log_weights_[g] * kStepsPerNat);
#pragma GCC unroll 4
      for (int64_t k = 0; k < streams; ++k, rows += plan.prototypes) term += rows[links[k]];
      peak = Max(peak, terms_[m] = term);
    }
    const Floats shift = Max(peak, Splat(-3e38f));
    for (int64_t m = 0; m < count; ++m) total += Exp2((terms_[m] - shift) * (1 / kStepsPerBit));
    return peak + Log2(total) * kStepsPerBit + total * 0;  // The last term passes NaN on.
  }

  int64_t first_state_, states_;
  bool has_exact_table_;
  const float* log_weights_;
  std::vector<int64_t> live_, starts_;  // State s owns the live Gaussians from starts_[s] on.
  std::vector<float> state_base_;
  std::vector<uint32_t> weights_;
  std::vector<uint16_t> links_, offsets_;
  std::vector<Shorts> table_, scores_;
  std::vector<Floats> frames_, totals_, terms_, exact_table_[2];
};

}  // namespace subspaces
}  // namespace
