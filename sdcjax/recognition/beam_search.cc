// Viterbi beam search over a `Network` (language/network.py). exact_search.py is the definition.
//
// Only the units in the beam are held. A path's words are a chain of records, which are collected
// when no path needs them, so memory does not grow with frames times units.

#include <new>

#include "look_ahead.cc"

namespace {

constexpr int kBins = 256;

// These three mirror the layouts in beam_search.py.
struct Unit {
  int32_t states[3], ends;
  int32_t first_arc, last_arc;  // Those of its junction, best first. The last is one past the end.
  float best_arc, final;
};

// An arc to a unit, or a jump to a fan. The jump pays the word penalty for its fan's arcs.
struct Arc {
  int32_t target;  // A unit, or the complement of a fan's number.
  int32_t state;   // The target's first, so that an arc can be pruned without fetching its target.
  float score, begins;
};

struct Network {
  const Unit* units;
  const Arc* arcs;
  const int32_t* fans;  // Fan f has the arcs from fans[f] to fans[f + 1], best first.
  int32_t num_units, num_fans, first_start, last_start;
  Successors successors;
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

// A path that leaves a unit.
struct Exit {
  Path path;
  float promise;  // No arc can take it higher than this, look-ahead included.
  int32_t word, first_arc, last_arc;
};

// A path that reaches a fan or a unit, with the frame's emission already counted.
struct Arrival {
  Path path;
  int32_t target;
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

// Mirrors a row of the table in beam_search.py.
struct Settings {
  float language_weight, word_penalty, beam;
};

class Search {
 public:
  Search(const Network& network, const float* stay, const float* leave, Settings settings,
         int max_active)
      : network_(network), stay_(stay), leave_(leave), language_weight_(settings.language_weight),
        word_penalty_(settings.word_penalty), beam_(settings.beam), max_active_(max_active),
        slots_(network.num_units, -1), fan_slots_(network.num_fans, -1) {
    reset();
  }

  void advance(const Frame& frame) {
    const float best = step(frame);
    cutoff_ = best - width(best);
    prune();
    expand(frame);
    // Scores are kept near zero, where float32 is finest.
    shift_ = best > kImpossible ? best : 0;
    offset_ += shift_;
    if (records_.size() > collect_at_) collect();
  }

  // Writes the best path's words, last first, and starts a new utterance.
  int finish(int32_t* words, double* score) {
    Path best{kImpossible, -1}, partial = best;
    int32_t last_word = -1;
    for (const Token& token : tokens_) {
      for (int i = 0; i < 3; ++i) partial = better(partial, {token.scores[i], token.records[i]});
      if (token.unit.final == kImpossible) continue;
      const float total = token.scores[2] + token.leave[2] + language_weight_ * token.unit.final;
      if (total > best.score) best = {total, token.records[2]}, last_word = token.unit.ends;
    }
    *score = best.score - shift_ + offset_;
    // If every complete path was pruned, the best path so far gives its finished words.
    int32_t record = best.score > kImpossible ? recorded(best, last_word).record : partial.record;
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
    exits_.assign(1, {{0, -1}, -kImpossible, -1, network_.first_start, network_.last_start});
    num_exits_ = 1;
    cutoff_ = kImpossible;
    offset_ = shift_ = 0;
    collect_at_ = 1 << 16;
  }

  // Moves every token on by a frame within its unit, and notes the paths that leave it.
  float step(const Frame& frame) {
    if (exits_.size() < num_exits_ + tokens_.size()) exits_.resize(num_exits_ + 2 * tokens_.size());
    peaks_.resize(tokens_.size());
    const float shift = shift_, weight = language_weight_, bonus = std::max(0.f, -word_penalty_);
    const float *emitted = frame.emitted, *ahead = frame.ahead, *onward = frame.onward;
    float* peak = peaks_.data();
    Exit* exit = exits_.data() + num_exits_;
    for (Token& token : tokens_) {
      const Unit& unit = token.unit;
      const int32_t a = unit.states[0], b = unit.states[1], c = unit.states[2];
      const Floats old = token.scores - shift;
      const Floats stayed = old + token.stay, moved = rotated(old + token.leave);
      const Ints moves = moved > stayed;
      const float promise = moved[3] + weight * unit.best_arc + bonus + onward[c];
      *exit++ = {{moved[3], token.records[2]}, promise, unit.ends, unit.first_arc, unit.last_arc};
      const Floats scores =
          select(moves, moved, stayed) + Floats{emitted[a], emitted[b], emitted[c], kImpossible};
      token.records = select(moves, rotated(token.records), token.records);
      token.scores = scores;
      *peak++ = std::max(scores[0] + ahead[a], std::max(scores[1] + ahead[b], scores[2] + ahead[c]));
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
  void expand(const Frame& frame) {
    const float cutoff = cutoff_, weight = language_weight_, penalty = word_penalty_;
    size_t count = 0;
    for (size_t i = 0; i < num_exits_; ++i) {
      const Exit exit = exits_[count] = exits_[i];
      count += exit.promise > cutoff;
    }
    num_exits_ = 0;
    for (size_t i = 0; i < count; ++i) __builtin_prefetch(network_.arcs + exits_[i].first_arc);
    for (size_t i = 0; i < count; ++i) {
      const Exit& exit = exits_[i];
      const Path path = recorded(exit.path, exit.word);
      for (int32_t a = exit.first_arc; a < exit.last_arc; ++a) {
        const Arc& arc = network_.arcs[a];
        const float score = path.score + weight * arc.score - penalty * arc.begins;
        const float entered = score + frame.emitted[arc.state];
        if (!(entered + frame.ahead[arc.state] > cutoff)) continue;
        if (arc.target >= 0) note(arc.target, {entered, path.record});
        else meet(~arc.target, {entered, path.record});
      }
    }
    for (const auto& [path, fan] : meetings_) {
      fan_slots_[fan] = -1;
      const Arc *arc = network_.arcs + network_.fans[fan], *end = network_.arcs + network_.fans[fan + 1];
      const float floor = cutoff - frame.ahead[arc->state];
      for (float score; arc < end && (score = path.score + weight * arc->score) > floor; ++arc)
        note(arc->target, {score, path.record});
    }
    meetings_.clear();
    for (const auto& [path, unit] : arrivals_) enter(unit, path);
    arrivals_.clear();
  }

  void meet(int32_t fan, Path path) {
    int32_t& slot = fan_slots_[fan];
    if (slot < 0) {
      slot = meetings_.size();
      meetings_.push_back({path, fan});
      __builtin_prefetch(network_.arcs + network_.fans[fan]);
    }
    meetings_[slot].path = better(meetings_[slot].path, path);
  }

  // Units lie all over memory, so they are asked for well before they are entered.
  void note(int32_t unit, Path path) {
    __builtin_prefetch(&slots_[unit]), __builtin_prefetch(network_.units + unit);
    arrivals_.push_back({path, unit});
  }

  void enter(int32_t index, Path path) {
    const Floats scores{path.score, kImpossible, kImpossible, kImpossible};
    int32_t& slot = slots_[index];
    if (slot < 0) {
      slot = tokens_.size();
      const Unit& unit = network_.units[index];
      const auto lanes = [&](const float* values) {
        return Floats{values[unit.states[0]], values[unit.states[1]], values[unit.states[2]], 0};
      };
      tokens_.push_back(
          {scores, Ints{path.record, -1, -1, -1}, lanes(stay_), lanes(leave_), unit, index});
    } else {
      // Which path wins is a coin toss to the branch predictor, so this does without a branch.
      Token& token = tokens_[slot];
      const Ints wins = scores > token.scores;
      token.scores = select(wins, scores, token.scores);
      token.records = select(wins, Ints{} + path.record, token.records);
    }
  }

  Path recorded(Path path, int32_t word) {
    if (word < 0) return path;
    records_.emplace_back() = {word, path.record};
    return {path.score, int32_t(records_.size() - 1)};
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
  const float language_weight_, word_penalty_, beam_;
  const size_t max_active_;

  std::vector<Token> tokens_;
  std::vector<float> peaks_;                // Each token's best score, look-ahead included.
  std::vector<int32_t> slots_, fan_slots_;  // Places in `tokens_` and `meetings_`, or -1.
  std::vector<Exit> exits_;
  std::vector<Arrival> meetings_, arrivals_;
  std::vector<Record> records_;
  size_t num_exits_, collect_at_;
  float cutoff_, shift_;
  double offset_;
};

// Searches with different settings, which share the look-ahead.
struct Searches {
  void consume(int frames) {
    for (Search& search : each)
      for (int t = 0; t < frames; ++t) search.advance(look_ahead.frame(t));
  }

  LookAhead look_ahead;
  std::vector<Search> each;
};

}  // namespace

// Running out of memory gives a null pointer or -1: an exception must not cross into Python.
extern "C" {

Searches* search_new(const Network* network, const float* stay, const float* leave,
                     const Settings* settings, int count, int max_active) try {
  std::vector<Search> each;
  float mean_weight = 0;
  for (int i = 0; i < count; ++i) {
    each.emplace_back(*network, stay, leave, settings[i], max_active);
    mean_weight += settings[i].language_weight / count;
  }
  return new Searches{LookAhead(network->successors, stay, leave, mean_weight), std::move(each)};
} catch (const std::bad_alloc&) {
  return nullptr;
}

int search_advance(Searches* searches, const float* log_likelihoods, int frames) try {
  searches->look_ahead.add(log_likelihoods, frames, [&](int ready) { searches->consume(ready); });
  return 0;
} catch (const std::bad_alloc&) {
  return -1;
}

int search_finish(Searches* searches, int index, int32_t* words, double* score) try {
  searches->look_ahead.flush([&](int ready) { searches->consume(ready); });
  return searches->each[index].finish(words, score);
} catch (const std::bad_alloc&) {
  return -1;
}

void search_delete(Searches* searches) { delete searches; }
}
