// Viterbi beam search over a `Network` (language/network.py). exact_search.py is the definition.
//
// Only the units in the beam are held. A path's words are a chain of records, which are collected
// when no path needs them, so memory does not grow with frames times units.

#include <new>
#include <utility>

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

// Space for `more` items after the first `used`. A buffer only grows, and its user keeps the count.
template <typename T>
inline T* room(std::vector<T>& buffer, size_t used, size_t more) {
  if (buffer.size() < used + more) buffer.resize(2 * (used + more));
  return buffer.data() + used;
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
    for (const Token& token : tokens()) {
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
  struct Tokens {
    Token *first, *last;
    Token* begin() const { return first; }
    Token* end() const { return last; }
  };

  Tokens tokens() { return {tokens_.data(), tokens_.data() + num_tokens_}; }

  void reset() {
    for (const Token& token : tokens()) slots_[token.index] = -1;
    num_tokens_ = 0;
    records_.clear();
    *room(exits_, 0, 1) = {{0, -1}, -kImpossible, -1, network_.first_start, network_.last_start};
    num_exits_ = 1;
    cutoff_ = kImpossible;
    offset_ = shift_ = 0;
    collect_at_ = 1 << 16;
  }

  // Moves every token on by a frame within its unit, and notes the paths that leave it.
  float step(const Frame& frame) {
    const float shift = shift_, weight = language_weight_, bonus = std::max(0.f, -word_penalty_);
    const float *emitted = frame.emitted, *ahead = frame.ahead, *onward = frame.onward;
    float* peak = room(peaks_, 0, num_tokens_);
    Exit* exit = room(exits_, num_exits_, num_tokens_);
    for (Token& token : tokens()) {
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
    return maximum(peaks_.data(), num_tokens_);
  }

  // The beam, narrowed if need be to hold about `max_active` tokens.
  float width(float best) const {
    if (num_tokens_ <= max_active_ || beam_ == -kImpossible || best == kImpossible) return beam_;
    size_t counts[kBins + 1] = {}, total = 0;
    const float scale = kBins / beam_;
    for (size_t i = 0; i < num_tokens_; ++i)
      ++counts[int(std::min<float>(kBins, (best - peaks_[i]) * scale))];
    int bins = 0;
    while (bins < kBins && total < max_active_) total += counts[bins++];
    return bins / scale;
  }

  // Fills each gap from the end, so that tokens which stay need no copying.
  void prune() {
    int32_t* const gaps = room(scratch_, 0, num_tokens_ + 1);
    size_t count = 0;
    for (size_t i = 0; i < num_tokens_; ++i) gaps[count] = i, count += !(peaks_[i] > cutoff_);
    while (count--) {
      Token& token = tokens_[gaps[count]];
      const int32_t dropped = token.index;
      token = tokens_[--num_tokens_];
      slots_[token.index] = gaps[count];
      slots_[dropped] = -1;
    }
  }

  // Takes the paths that left a unit through their junctions, into the first states of others.
  // Whether a path survives is a coin toss to the branch predictor, so each is written down in any
  // case, and counted if it does.
  void expand(const Frame& frame) {
    const float cutoff = cutoff_, weight = language_weight_, penalty = word_penalty_;
    const float *emitted = frame.emitted, *ahead = frame.ahead;
    const Arc* const arcs = network_.arcs;
    Exit* const exits = exits_.data();
    size_t count = 0, num_arcs = 0;
    for (size_t i = 0, end = std::exchange(num_exits_, 0); i < end; ++i) {
      const bool survives = exits[i].promise > cutoff;
      exits[count] = exits[i], count += survives;
    }
    count = merge(count);
    for (size_t i = 0; i < count; ++i) {
      __builtin_prefetch(arcs + exits[i].first_arc);
      num_arcs += exits[i].last_arc - exits[i].first_arc;
    }
    Arrival* const taken = room(taken_, 0, num_arcs + 1);
    Arrival* last = taken;
    for (size_t i = 0; i < count; ++i) {
      const Path path = recorded(exits[i].path, exits[i].word);
      for (const Arc *arc = arcs + exits[i].first_arc, *end = arcs + exits[i].last_arc; arc < end; ++arc) {
        const int32_t state = arc->state;
        const float score = path.score + weight * arc->score - penalty * arc->begins + emitted[state];
        const bool survives = score + ahead[state] > cutoff;
        *last = {{score, path.record}, arc->target}, last += survives;
      }
    }
    Arrival *to_units = room(arrivals_, 0, last - taken + 1), *to_fans = room(jumps_, 0, last - taken + 1);
    for (const Arrival* each = taken; each < last; ++each) {
      const auto [path, target] = *each;
      *to_units = {path, target}, *to_fans = {path, ~target};
      to_units += target >= 0, to_fans += target < 0;
    }
    enter(part(meet(to_fans - jumps_.data()), to_units - arrivals_.data(), ahead));
  }

  // Keeps the best of the exits to each junction, and says how many those are. The table is small
  // enough to stay in the cache; an exit that it overlooks loses later instead.
  size_t merge(size_t count) {
    Exit* const exits = exits_.data();
    uint32_t kept = 0;
    for (size_t i = 0; i < count; ++i) {
      const Exit exit = exits[kept] = exits[i];
      uint32_t& slot = exit_slots_[uint32_t(exit.first_arc) % std::size(exit_slots_)];
      const uint32_t old = std::min(slot, kept);
      const bool same = (exits[old].first_arc == exit.first_arc) & (exits[old].last_arc == exit.last_arc);
      slot = same ? old : kept;
      exits[exit.path.score > exits[slot].path.score ? slot : kept] = exit;
      kept += slot == kept;
    }
    return kept;
  }

  // Keeps the best of the jumps to each fan, and says how many those are.
  size_t meet(size_t count) {
    Arrival* const jumps = jumps_.data();
    size_t kept = 0;
    for (size_t i = 0; i < count; ++i) __builtin_prefetch(&fan_slots_[jumps[i].target]);
    for (size_t i = 0; i < count; ++i) {
      const Arrival jump = jumps[kept] = jumps[i];
      int32_t& slot = fan_slots_[jump.target];
      const bool first = slot < 0;
      slot = first ? kept : slot, kept += first;
      jumps[slot].path = better(jumps[slot].path, jump.path);
      __builtin_prefetch(network_.fans + jump.target);
    }
    for (size_t i = 0; i < kept; ++i) __builtin_prefetch(network_.arcs + network_.fans[jumps[i].target]);
    return kept;
  }

  // Adds the paths that leave the fans to the `count` arrivals, and says how many that makes.
  size_t part(size_t num_fans, size_t count, const float* ahead) {
    const float weight = language_weight_;
    for (size_t i = 0; i < num_fans; ++i) {
      const auto [path, fan] = jumps_[i];
      fan_slots_[fan] = -1;
      const Arc *arc = network_.arcs + network_.fans[fan], *end = network_.arcs + network_.fans[fan + 1];
      const float floor = cutoff_ - ahead[arc->state];
      Arrival* arrival = room(arrivals_, count, end - arc);
      for (float score; arc < end && (score = path.score + weight * arc->score) > floor; ++arc)
        *arrival++ = {{score, path.record}, arc->target};
      count = arrival - arrivals_.data();
    }
    return count;
  }

  // Gives each arrival's unit a token if it has none, and offers the path to its first state.
  void enter(size_t count) {
    const Arrival* const arrivals = arrivals_.data();
    int32_t *const slots = slots_.data(), *const fresh = room(scratch_, 0, count + 1);
    const size_t old = num_tokens_;
    size_t size = old;
    for (size_t i = 0; i < count; ++i) __builtin_prefetch(slots + arrivals[i].target);
    for (size_t i = 0; i < count; ++i) {
      const int32_t index = fresh[size - old] = arrivals[i].target, slot = slots[index];
      const bool first = slot < 0;
      slots[index] = slot + first * (size + 1), size += first;
    }
    // Units lie all over memory, so they are asked for well before they are read.
    for (size_t i = 0; i < size - old; ++i) __builtin_prefetch(network_.units + fresh[i]);
    Token* token = room(tokens_, old, size - old);
    for (size_t i = 0; i < size - old; ++i, ++token) {
      const Unit& unit = network_.units[fresh[i]];
      const int32_t a = unit.states[0], b = unit.states[1], c = unit.states[2];
      token->scores = kImpossible - Floats{}, token->records = Ints{} - 1;
      token->stay = Floats{stay_[a], stay_[b], stay_[c], 0};
      token->leave = Floats{leave_[a], leave_[b], leave_[c], 0};
      token->unit = unit, token->index = fresh[i];
    }
    num_tokens_ = size;
    for (size_t i = 0; i < count; ++i) {
      const auto [path, index] = arrivals[i];
      Token& token = tokens_[slots[index]];
      const Floats scores{path.score, kImpossible, kImpossible, kImpossible};
      const Ints wins = scores > token.scores;
      token.scores = select(wins, scores, token.scores);
      token.records = select(wins, Ints{} + path.record, token.records);
    }
  }

  Path recorded(Path path, int32_t word) {
    if (word < 0) return path;
    Record& record = records_.emplace_back();
    record.word = word, record.previous = path.record;
    return {path.score, int32_t(records_.size() - 1)};
  }

  // Drops the records that no path leads back to. A record always comes after its predecessor.
  void collect() {
    std::vector<int32_t> moved(records_.size(), -1);
    for (const Token& token : tokens())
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
    for (Token& token : tokens())
      for (int i = 0; i < 3; ++i) token.records[i] = renumber(token.records[i]);
    collect_at_ = 2 * kept + 8 * num_tokens_ + (1 << 16);
  }

  const Network network_;
  const float *const stay_, *const leave_;
  const float language_weight_, word_penalty_, beam_;
  const size_t max_active_;

  std::vector<Token> tokens_;
  std::vector<float> peaks_;                // Each token's best score, look-ahead included.
  std::vector<int32_t> slots_, fan_slots_;  // Places in `tokens_` and `jumps_`, or -1.
  std::vector<Exit> exits_;
  uint32_t exit_slots_[1024] = {};  // Where in `exits_` a junction was last seen.
  std::vector<Arrival> taken_, jumps_, arrivals_;
  std::vector<Record> records_;
  std::vector<int32_t> scratch_;
  size_t num_tokens_ = 0, num_exits_, collect_at_;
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
