// Viterbi beam search over a `Network` (language/network.py). exact_search.py is the definition.
//
// Only the units in the beam are held. A path's words are a chain of records, which are collected
// when no path needs them, so memory does not grow with frames times units.

#include <algorithm>
#include <cstdint>
#include <limits>
#include <new>
#include <vector>

namespace {

constexpr float kImpossible = -std::numeric_limits<float>::infinity();
constexpr int kBins = 256;

// These four mirror the layouts in beam_search.py.
struct Unit {
  int32_t states[3], exit, ends;
};

struct Arc {
  int32_t target;
  int32_t state;  // The target's first, so that an arc can be pruned without fetching its target.
  float log_probability, begins;
};

struct Junction {
  int32_t first_arc, first_backoff;
};

struct Network {
  const Unit* units;
  const Arc* arcs;
  const Arc* backoffs;
  const Junction* junctions;
  const float* final;
  int32_t num_units, num_junctions, start;
};

struct Path {
  float score;
  int32_t record;
};

typedef float Floats __attribute__((vector_size(16)));
typedef int32_t Ints __attribute__((vector_size(16)));

// A unit in the beam. Lanes 0 to 2 are its HMM states, and lane 3 holds no path.
struct Token {
  Floats scores;
  Ints records;
  Floats stay, leave;
  Unit unit;
  int32_t index;
};

struct Record {
  int32_t word, previous;
};

struct Exit {
  Path path;
  int32_t junction, word;
};

inline Path better(Path a, Path b) {
  const bool second = b.score > a.score;
  return {second ? b.score : a.score, second ? b.record : a.record};
}

template <typename Vector>
inline Vector select(Ints mask, Vector yes, Vector no) {
  return Vector((mask & Ints(yes)) | (~mask & Ints(no)));
}

// Each lane moves to the next, and the last comes round to the first.
template <typename Vector>
inline Vector rotated(Vector lanes) {
#ifdef __clang__
  return __builtin_shufflevector(lanes, lanes, 3, 0, 1, 2);
#else
  return __builtin_shuffle(lanes, Ints{3, 0, 1, 2});
#endif
}

float maximum(const float* values, int count) {
  constexpr int kLanes = 16;  // Independent running maxima, which the compiler can vectorise.
  float best[kLanes];
  std::fill_n(best, kLanes, kImpossible);
  int i = 0;
  for (; i + kLanes <= count; i += kLanes)
    for (int lane = 0; lane < kLanes; ++lane) best[lane] = std::max(best[lane], values[i + lane]);
  for (; i < count; ++i) best[0] = std::max(best[0], values[i]);
  return *std::max_element(best, best + kLanes);
}

class Search {
 public:
  Search(const Network& network, const float* stay, const float* leave, int num_states,
         float language_weight, float word_penalty, float beam, int max_active)
      : network_(network), stay_(stay), leave_(leave), num_states_(num_states),
        language_weight_(language_weight), word_penalty_(word_penalty), beam_(beam),
        max_active_(max_active), slots_(network.num_units, -1),
        hub_slots_(network.num_junctions, -1) {
    reset();
  }

  void advance(const float* log_likelihoods, int frames) {
    for (int t = 0; t < frames; ++t, log_likelihoods += num_states_) {
      const float best = step(log_likelihoods);
      cutoff_ = best - width(best);
      prune();
      expand(log_likelihoods);
      // Scores are kept near zero, where float32 is finest.
      shift_ = best > kImpossible ? best : 0;
      offset_ += shift_;
      if (records_.size() > collect_at_) collect();
    }
  }

  // Writes the best path's words, last first, and starts a new utterance.
  int finish(int32_t* words, double* score) {
    Exit best{{kImpossible, -1}, 0, -1};
    Path partial{kImpossible, -1};
    for (const Token& token : tokens_) {
      for (int i = 0; i < 3; ++i) partial = better(partial, {token.scores[i], token.records[i]});
      const float final = network_.final[token.unit.exit];
      if (final == kImpossible) continue;
      const float total = token.scores[2] + token.leave[2] + language_weight_ * final;
      if (total > best.path.score) best = {{total, token.records[2]}, 0, token.unit.ends};
    }
    *score = best.path.score - shift_ + offset_;
    // If every complete path was pruned, the best path so far gives its finished words.
    int32_t record = best.path.score > kImpossible ? recorded(best).record : partial.record;
    int count = 0;
    for (; record >= 0; record = records_[record].previous) words[count++] = records_[record].word;
    reset();
    return count;
  }

 private:
  void reset() {
    for (const Token& token : tokens_) slots_[token.index] = -1;
    tokens_.clear();
    records_.clear();
    exits_.assign(1, {{0, -1}, network_.start, -1});
    num_exits_ = 1;
    cutoff_ = kImpossible;
    offset_ = shift_ = 0;
    collect_at_ = 1 << 16;
  }

  // Moves every token on by a frame within its unit, and notes the paths that leave it.
  float step(const float* emitted) {
    if (exits_.size() < num_exits_ + tokens_.size()) exits_.resize(num_exits_ + 2 * tokens_.size());
    peaks_.resize(tokens_.size());
    const float shift = shift_, cutoff = cutoff_ - shift;
    float* peak = peaks_.data();
    Exit* exit = exits_.data() + num_exits_;
    for (Token& token : tokens_) {
      const int32_t* states = token.unit.states;
      const Floats old = token.scores - shift;
      const Floats stayed = old + token.stay, moved = rotated(old + token.leave);
      const Ints moves = moved > stayed;
      *exit = {{moved[3], token.records[2]}, token.unit.exit, token.unit.ends};
      exit += moved[3] > cutoff;
      const Floats scores =
          select(moves, moved, stayed) +
          Floats{emitted[states[0]], emitted[states[1]], emitted[states[2]], kImpossible};
      token.records = select(moves, rotated(token.records), token.records);
      token.scores = scores;
      *peak++ = std::max(scores[0], std::max(scores[1], scores[2]));
    }
    num_exits_ = exit - exits_.data();
    return maximum(peaks_.data(), peaks_.size());
  }

  // The beam, narrowed if need be to hold about `max_active` tokens.
  float width(float best) const {
    if (tokens_.size() <= max_active_ || beam_ == -kImpossible || best == kImpossible) return beam_;
    size_t counts[kBins + 1] = {}, total = 0;
    const float scale = kBins / beam_;
    for (float peak : peaks_) ++counts[int(std::min<float>(kBins, (best - peak) * scale))];
    int bins = 0;
    while (bins < kBins && total < max_active_) total += counts[bins++];
    return bins / scale;
  }

  // Fills each gap from the end, so that tokens which stay need no copying.
  void prune() {
    size_t size = tokens_.size();
    for (size_t i = size; i-- > 0;) {
      if (peaks_[i] > cutoff_) continue;
      const int32_t dropped = tokens_[i].index;
      tokens_[i] = tokens_[--size];
      slots_[tokens_[i].index] = i;
      slots_[dropped] = -1;
    }
    tokens_.resize(size);
  }

  // Takes the paths that left a unit through their junctions, into the first states of others.
  void expand(const float* emitted) {
    const float ceiling = maximum(emitted, num_states_);
    // No path below this can end the frame inside the beam.
    const float floor = cutoff_ - ceiling - std::max(0.f, -word_penalty_);
    for (size_t i = 0; i < num_exits_; ++i) {
      const Path path = recorded(exits_[i]);
      const Junction* junction = network_.junctions + exits_[i].junction;
      enter(junction, path, floor, emitted);
      for (int32_t a = junction[0].first_backoff; a < junction[1].first_backoff; ++a) {
        const Arc& arc = network_.backoffs[a];
        const Path backed{path.score + language_weight_ * arc.log_probability, path.record};
        if (!(backed.score > floor)) break;
        int32_t& slot = hub_slots_[arc.target];
        if (slot < 0) {
          slot = hubs_.size();
          hubs_.push_back({backed, arc.target, -1});
        }
        hubs_[slot].path = better(hubs_[slot].path, backed);
      }
    }
    for (const Exit& hub : hubs_) {
      enter(network_.junctions + hub.junction, hub.path, floor, emitted);
      hub_slots_[hub.junction] = -1;
    }
    hubs_.clear();
    num_exits_ = 0;
  }

  void enter(const Junction* junction, Path path, float floor, const float* emitted) {
    const Arc* end = network_.arcs + junction[1].first_arc;
    for (const Arc* arc = network_.arcs + junction[0].first_arc; arc < end; ++arc) {
      float score = path.score + language_weight_ * arc->log_probability;
      if (!(score > floor)) break;  // The arcs are sorted.
      score += emitted[arc->state] - word_penalty_ * arc->begins;
      if (!(score > cutoff_)) continue;
      int32_t& slot = slots_[arc->target];
      if (slot < 0) {
        slot = tokens_.size();
        const Unit& unit = network_.units[arc->target];
        const auto lanes = [&](const float* values) {
          return Floats{values[unit.states[0]], values[unit.states[1]], values[unit.states[2]], 0};
        };
        tokens_.push_back({Floats{score, kImpossible, kImpossible, kImpossible},
                           Ints{path.record, -1, -1, -1}, lanes(stay_), lanes(leave_), unit,
                           arc->target});
      } else {
        // Which path wins is a coin toss to the branch predictor, so this does without a branch.
        Token& token = tokens_[slot];
        const Floats scores{score, kImpossible, kImpossible, kImpossible};
        const Ints wins = scores > token.scores;
        token.scores = select(wins, scores, token.scores);
        token.records = select(wins, Ints{} + path.record, token.records);
      }
    }
  }

  Path recorded(const Exit& exit) {
    if (exit.word < 0) return exit.path;
    records_.emplace_back() = {exit.word, exit.path.record};
    return {exit.path.score, int32_t(records_.size() - 1)};
  }

  // Drops the records that no path leads back to. A record always comes after its predecessor.
  void collect() {
    std::vector<int32_t> moved(records_.size(), -1);
    for (const Token& token : tokens_)
      for (int i = 0; i < 3; ++i)
        for (int r = token.records[i]; r >= 0 && moved[r] < 0; r = records_[r].previous)
          moved[r] = 0;
    const auto renumber = [&](int32_t record) { return record < 0 ? -1 : moved[record]; };
    size_t kept = 0;
    for (size_t r = 0; r < records_.size(); ++r) {
      if (moved[r] < 0) continue;
      records_[kept] = {records_[r].word, renumber(records_[r].previous)};
      moved[r] = kept++;
    }
    records_.resize(kept);
    for (Token& token : tokens_)
      for (int i = 0; i < 3; ++i) token.records[i] = renumber(token.records[i]);
    collect_at_ = 2 * kept + 8 * tokens_.size() + (1 << 16);
  }

  const Network network_;
  const float *const stay_, *const leave_;
  const int num_states_;
  const float language_weight_, word_penalty_, beam_;
  const size_t max_active_;

  std::vector<Token> tokens_;
  std::vector<float> peaks_;                // Each token's best score.
  std::vector<int32_t> slots_, hub_slots_;  // Places in `tokens_` and `hubs_`, or -1.
  std::vector<Exit> exits_, hubs_;
  std::vector<Record> records_;
  size_t num_exits_, collect_at_;
  float cutoff_, shift_;
  double offset_;
};

}  // namespace

// Running out of memory gives a null pointer or -1: an exception must not cross into Python.
extern "C" {

void* search_new(const Network* network, const float* stay, const float* leave, int num_states,
                 float language_weight, float word_penalty, float beam, int max_active) try {
  return new Search(*network, stay, leave, num_states, language_weight, word_penalty, beam,
                    max_active);
} catch (const std::bad_alloc&) {
  return nullptr;
}

int search_advance(Search* search, const float* log_likelihoods, int frames) try {
  search->advance(log_likelihoods, frames);
  return 0;
} catch (const std::bad_alloc&) {
  return -1;
}

int search_finish(Search* search, int32_t* words, double* score) try {
  return search->finish(words, score);
} catch (const std::bad_alloc&) {
  return -1;
}

void search_delete(Search* search) { delete search; }
}
