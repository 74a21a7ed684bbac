// Only the units in the beam are held, each as a token. A frame moves every token on, prunes them,
// and takes the paths that left a unit along its arcs into others.
//
// Whether a path survives is a coin toss to a branch predictor. So in the inner loops each is
// written down in any case, and counted if it does; and a choice between two is made by an index.

#include "search.h"

#include <string.h>

#include "arena.h"
#include "tokens.h"

// On a host, units and arcs lie all over memory, so they are asked for well before they are read.
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) ((void)0)
#endif

enum { BINS = 256, LEAST_BATCH = 16, MOST_BATCH = 2048, FEW_RECORDS = 1 << 14 };

// A path that leaves a unit.
typedef struct {
  float score;
  float promise;  // No arc can take it higher than this, look-ahead included.
  sdc_trace trace;
  sdc_index word, first_arc, last_arc;
} departure;

// A path that reaches a fan or a unit, with the frame's emission already counted.
typedef struct {
  float score;
  int32_t target;
  sdc_trace trace;
} arrival;

struct sdc_search {
  sdc_network network;
  const sdc_transition* transitions;
  sdc_search_settings settings;
  float weight;   // The nats that a network's score of one is worth.
  int32_t batch;  // Arrivals are handled this many at a time. A power of two.

  sdc_token* tokens;
  float* peaks;      // Each token's best score, look-ahead included.
  sdc_index* slots;  // Each unit's place in `tokens`, or -1. Before them, each fan's in `jumps`.
  departure* departures;
  sdc_index* junctions;  // A hash table of places in `departures`.
  arrival *arrivals, *jumps;
  sdc_index* scratch;
  sdc_record* records;
  const uint8_t* barred;

  int32_t frames, num_tokens, num_departures, num_arrivals, num_jumps, num_records, collect_at;
  float best, cutoff;
};

static float larger(float a, float b) { return a > b ? a : b; }

static int32_t least(int32_t a, int32_t b) { return a < b ? a : b; }

static float ahead_of(const float* ahead, int32_t state) { return ahead ? ahead[state] : 0; }

static float shift_for(float best) { return best > SDC_IMPOSSIBLE ? best : 0; }

static void require_score(const sdc_frame* frame, int32_t state) {
  if (frame->emitted[state] == SDC_UNSCORED) frame->score(frame->scorer, state);
}

// The trace of a path that enters `state` with this frame.
static sdc_trace entering(const sdc_search* s, const sdc_frame* frame, sdc_trace trace,
                          int32_t state) {
  if (frame->fits) trace.fit += s->settings.onset * frame->fits[state];
  return trace;
}

// Without a look-ahead: drops the paths that fell out of the beam, so their states need no score.
static void thin(sdc_search* s, const sdc_frame* frame) {
  const float cutoff = s->cutoff;
  for (sdc_token *token = s->tokens, *end = token + s->num_tokens; token < end; ++token) {
    bool behind_a_path = false;
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      const bool alive = token->scores[lane] > cutoff;
      if (!alive) token->scores[lane] = SDC_IMPOSSIBLE;
      if (frame->score && (alive || behind_a_path)) require_score(frame, token->unit.states[lane]);
      behind_a_path = alive;
    }
  }
}

// Moves every token on by a frame within its unit, and notes the paths that leave it.
static void step(sdc_search* s, const sdc_frame* frame) {
  const float shift = shift_for(s->best), weight = s->weight;
  const float bonus = larger(0, -s->settings.word_penalty);
  const float *emitted = frame->emitted, *ahead = frame->ahead, *onward = frame->onward;
  const sdc_transition* transitions = s->transitions;
  departure* left = s->departures + s->num_departures;
  float *peak = s->peaks, best = SDC_IMPOSSIBLE;
  for (sdc_token *token = s->tokens, *end = token + s->num_tokens; token < end; ++token) {
    const sdc_unit* unit = &token->unit;
    const int32_t a = unit->states[0], b = unit->states[1], c = unit->states[2];
    const float in_a = token->scores[0] - shift, in_b = token->scores[1] - shift;
    const float in_c = token->scores[2] - shift;
    const float to_b = in_a + transitions[a].leave, at_b = in_b + transitions[b].stay;
    const float to_c = in_b + transitions[b].leave, at_c = in_c + transitions[c].stay;
    const float out = in_c + transitions[c].leave;
    const float promise = out + weight * (float)unit->best_arc + bonus + ahead_of(onward, c);
    *left++ =
        (departure){out, promise, token->traces[2], unit->word, unit->first_arc, unit->last_arc};
    token->traces[2] = token->traces[2 - (to_c > at_c)];
    token->traces[1] = token->traces[1 - (to_b > at_b)];
    if (frame->fits) {
      if (to_c > at_c) token->traces[2] = entering(s, frame, token->traces[2], c);
      if (to_b > at_b) token->traces[1] = entering(s, frame, token->traces[1], b);
    }
    const float first = in_a + transitions[a].stay + emitted[a];
    const float second = larger(to_b, at_b) + emitted[b], third = larger(to_c, at_c) + emitted[c];
    token->scores[0] = first, token->scores[1] = second, token->scores[2] = third;
    *peak = larger(first + ahead_of(ahead, a),
                   larger(second + ahead_of(ahead, b), third + ahead_of(ahead, c)));
    best = larger(*peak++, best);
  }
  s->num_departures = (int32_t)(left - s->departures);
  s->best = best;
}

// The cutoff that keeps about `count` tokens, given one that keeps more.
static float narrowed(const sdc_search* s, float cutoff, int32_t count) {
  const float best = s->best, scale = BINS / (best - cutoff);
  if (!(scale > 0 && scale < INFINITY)) return cutoff;
  sdc_index counts[BINS + 1] = {0};
  for (int32_t i = 0; i < s->num_tokens; ++i) {
    const float bin = larger((best - s->peaks[i]) * scale, 0);
    ++counts[(int)(bin < BINS ? bin : BINS)];
  }
  int bins = 0;
  for (int32_t total = 0; bins < BINS && total < count; ++bins) total += counts[bins];
  return best - (float)bins / scale;
}

// Fills each gap from the end, so that tokens which stay need no copying.
static void prune(sdc_search* s) {
  const float cutoff = s->cutoff;
  sdc_index* gaps = s->scratch;
  int32_t count = 0, size = s->num_tokens;
  for (int32_t i = 0; i < size; ++i) gaps[count] = (sdc_index)i, count += !(s->peaks[i] > cutoff);
  while (count--) {
    sdc_token* token = &s->tokens[gaps[count]];
    const sdc_index dropped = token->index;
    *token = s->tokens[--size];
    s->slots[token->index] = gaps[count];
    s->slots[dropped] = -1;
  }
  s->num_tokens = size;
}

// Brings the peaks up to date with the paths that have entered, and returns the lowest.
static float find_peaks(sdc_search* s, const float* ahead) {
  float lowest = INFINITY;
  for (int32_t i = 0; i < s->num_tokens; ++i) {
    const sdc_token* token = &s->tokens[i];
    float peak = SDC_IMPOSSIBLE;
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      peak = larger(token->scores[lane] + ahead_of(ahead, token->unit.states[lane]), peak);
    }
    s->peaks[i] = peak;
    s->best = larger(peak, s->best);
    lowest = peak < lowest ? peak : lowest;
  }
  return lowest;
}

// Prunes until at most `most` tokens are left, and somewhat fewer if it can tell them apart.
static void prune_harder(sdc_search* s, const float* ahead, int32_t most) {
  const float lowest = find_peaks(s, ahead);
  s->cutoff = narrowed(s, larger(s->cutoff, lowest - 1), most - most / 4);
  prune(s);
  while (s->num_tokens > most) s->slots[s->tokens[--s->num_tokens].index] = -1;
}

// Gives each arrival's unit a token if it has none, and offers the path to its first state.
static void enter(sdc_search* s, const sdc_frame* frame) {
  const arrival* arrivals = s->arrivals;
  const sdc_unit* units = s->network.units;
  sdc_index *slots = s->slots, *fresh = s->scratch;
  const int32_t count = s->num_arrivals, old = s->num_tokens;
  int32_t added = 0;
  for (int32_t i = 0; i < count; ++i) PREFETCH(&slots[arrivals[i].target]);
  for (int32_t i = 0; i < count; ++i) {
    const int32_t index = arrivals[i].target, slot = slots[index], first = slot < 0;
    fresh[added] = (sdc_index)index;
    slots[index] = (sdc_index)(slot + first * (old + added + 1));
    added += first;
  }
  for (int32_t i = 0; i < added; ++i) PREFETCH(&units[fresh[i]]);
  for (int32_t i = 0; i < added; ++i) {
    sdc_token* token = &s->tokens[old + i];
    token->index = fresh[i];
    token->unit = units[fresh[i]];
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      token->scores[lane] = SDC_IMPOSSIBLE;
      token->traces[lane] = (sdc_trace){-1, 0};
    }
  }
  for (int32_t i = 0; i < count; ++i) {
    sdc_token* token = &s->tokens[slots[arrivals[i].target]];
    const int lane = token->unit.entry;
    const sdc_trace rivals[] = {token->traces[lane], arrivals[i].trace};
    token->traces[lane] = rivals[arrivals[i].score > token->scores[lane]];
    token->scores[lane] = larger(arrivals[i].score, token->scores[lane]);
  }
  s->num_tokens += added, s->num_arrivals = 0;
  if (s->num_tokens > s->settings.max_tokens) prune_harder(s, frame->ahead, s->settings.max_tokens);
}

// Keeps the best of the jumps to each fan, and takes those on along the fan's arcs.
static void cross_fans(sdc_search* s, const sdc_frame* frame) {
  const sdc_index* fans = s->network.fans;
  const sdc_arc* arcs = s->network.arcs;
  arrival* jumps = s->jumps;
  int32_t kept = 0;
  for (int32_t i = 0; i < s->num_jumps; ++i) PREFETCH(&s->slots[jumps[i].target]);
  for (int32_t i = 0; i < s->num_jumps; ++i) {
    const arrival jump = jumps[kept] = jumps[i];
    const int32_t slot = s->slots[jump.target], first = slot < 0, place = slot + first * (kept + 1);
    jumps[jump.score > jumps[place].score ? place : kept] = jump;
    s->slots[jump.target] = (sdc_index)place;
    kept += first;
    PREFETCH(&fans[~jump.target]);
  }
  for (int32_t i = 0; i < kept; ++i) PREFETCH(&arcs[fans[~jumps[i].target]]);
  const float weight = s->weight;
  for (int32_t i = 0; i < kept; ++i) {
    const arrival jump = jumps[i];
    const sdc_arc *arc = &arcs[fans[~jump.target]], *end = &arcs[fans[~jump.target + 1]];
    const float floor = s->cutoff - ahead_of(frame->ahead, arc->entered >> 1);
    s->slots[jump.target] = -1;
    while (arc < end && jump.score + weight * (float)arc->score > floor) {
      if (s->num_arrivals == s->batch) enter(s, frame);
      const sdc_arc* stop = arc + least((int32_t)(end - arc), s->batch - s->num_arrivals);
      arrival* next = &s->arrivals[s->num_arrivals];
      for (; arc < stop; ++arc) {
        const float score = jump.score + weight * (float)arc->score;
        if (!(score > floor)) break;
        *next++ = (arrival){score, arc->target, jump.trace};
      }
      s->num_arrivals = (int32_t)(next - s->arrivals);
    }
  }
  s->num_jumps = 0;
}

// Takes every waiting arrival into a unit, by way of a fan if that is its target.
static void settle(sdc_search* s, const sdc_frame* frame) {
  arrival *to_units = s->arrivals, *to_fans = s->jumps;
  for (const arrival *each = s->arrivals, *end = each + s->num_arrivals; each < end; ++each) {
    if (each->target < 0) {
      *to_fans++ = *each;
    } else {
      *to_units++ = *each;
    }
  }
  s->num_arrivals = (int32_t)(to_units - s->arrivals), s->num_jumps = (int32_t)(to_fans - s->jumps);
  cross_fans(s, frame);
  enter(s, frame);
}

// Keeps the departures above `floor`, and the best of those to each junction. The hash table is
// small enough to stay in the cache; a departure that it overlooks loses later instead.
static void merge(sdc_search* s, float floor) {
  departure* all = s->departures;
  sdc_index* hopeful = s->scratch;
  int32_t count = 0, kept = 0;
  for (int32_t i = 0; i < s->num_departures; ++i) {
    hopeful[count] = (sdc_index)i, count += all[i].promise > floor;
  }
  for (int32_t i = 0; i < count; ++i) {
    const departure* each = &all[hopeful[i]];
    sdc_index* slot = &s->junctions[each->first_arc & (s->batch - 1)];
    departure* rival = &all[*slot];
    if (*slot < kept && rival->first_arc == each->first_arc && rival->last_arc == each->last_arc) {
      if (each->score > rival->score) *rival = *each;
    } else {
      PREFETCH(&s->network.arcs[each->first_arc]);
      *slot = (sdc_index)kept;
      all[kept++] = *each;
    }
  }
  s->num_departures = kept;
}

// Takes a path along its unit's arcs.
static void follow(sdc_search* s, const sdc_frame* frame, departure path) {
  const sdc_arc *arc = &s->network.arcs[path.first_arc], *last = &s->network.arcs[path.last_arc];
  const float *emitted = frame->emitted, *ahead = frame->ahead;
  const float weight = s->weight, starts[] = {path.score, path.score - s->settings.word_penalty};
  for (const sdc_arc* each = arc; frame->score && each < last; ++each) {
    require_score(frame, each->entered >> 1);
  }
  while (arc < last) {
    if (s->num_arrivals == s->batch) settle(s, frame);
    const float cutoff = s->cutoff;
    const sdc_arc* end = arc + least((int32_t)(last - arc), s->batch - s->num_arrivals);
    arrival* next = &s->arrivals[s->num_arrivals];
    for (; arc < end; ++arc) {
      const int32_t state = arc->entered >> 1;
      const float score = starts[arc->entered & 1] + weight * (float)arc->score + emitted[state];
      *next = (arrival){score, arc->target, entering(s, frame, path.trace, state)};
      next += score + ahead_of(ahead, state) > cutoff;
    }
    s->num_arrivals = (int32_t)(next - s->arrivals);
  }
}

// A barred word is dear rather than impossible. If it is said, it may be all that is left to leave.
static float toll(const sdc_search* s, int32_t word) {
  return s->barred && word >= 0 && s->barred[word] ? s->settings.beam / 2 : 0;
}

// For going on after a pause that is not the first of its sentence.
static float gap_toll(const sdc_search* s, sdc_trace pause) {
  if (pause.record < 0 || s->records[pause.record].word == SDC_FORK) return 0;
  return -larger(s->settings.gap_weight * pause.fit, -s->settings.gap_most);
}

static void charge_tolls(sdc_search* s) {
  for (departure *each = s->departures, *end = each + s->num_departures; each < end; ++each) {
    const float cost = each->word == SDC_PAUSE ? gap_toll(s, each->trace) : toll(s, each->word);
    each->score -= cost, each->promise -= cost;
  }
}

// Records the word or pause that each departure has finished, and follows it.
static void expand(sdc_search* s, const sdc_frame* frame) {
  for (int32_t i = 0; i < s->num_departures; ++i) {
    departure path = s->departures[i];
    if (path.word != SDC_NO_WORD) {
      if (s->num_records == s->settings.max_records) continue;
      const sdc_index previous = (sdc_index)path.trace.record;
      s->records[s->num_records] = (sdc_record){path.word, previous, s->frames, path.trace.fit, 0};
      path.trace = (sdc_trace){s->num_records++, 0};
    }
    follow(s, frame, path);
  }
  s->num_departures = 0;
  settle(s, frame);
}

static void add_fits(sdc_search* s, const float* fits) {
  for (sdc_token *token = s->tokens, *end = token + s->num_tokens; token < end; ++token) {
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      token->traces[lane].fit += fits[token->unit.states[lane]];
    }
  }
}

// A quarter of the records are kept free for the next frame, and a quarter for those after it.
static void make_room_for_records(sdc_search* s, const sdc_frame* frame) {
  const int32_t room = s->settings.max_records;
  for (;;) {
    s->num_records = sdc_collect(s->records, s->num_records, s->tokens, s->num_tokens);
    if (s->num_records <= room / 2 || s->num_tokens <= LEAST_BATCH) break;
    prune_harder(s, frame->ahead, s->num_tokens - s->num_tokens / 4);
  }
  s->collect_at = least(room - room / 4, 2 * s->num_records + 8 * s->num_tokens + FEW_RECORDS);
}

float sdc_search_advance(sdc_search* s, const sdc_frame* frame) {
  if (!frame->ahead) thin(s, frame);
  step(s, frame);
  s->cutoff = s->best - s->settings.beam;
  if (s->num_tokens > s->settings.max_active) {
    s->cutoff = narrowed(s, s->cutoff, s->settings.max_active);
  }
  prune(s);
  if (s->barred || s->settings.gap_most > 0) charge_tolls(s);
  // Without a look-ahead, a departure is taken to gain no more from this frame than the best path.
  merge(s, frame->ahead ? s->cutoff : s->cutoff - shift_for(s->best));
  expand(s, frame);
  if (s->frames == 0) find_peaks(s, frame->ahead);
  if (frame->fits) add_fits(s, frame->fits);
  if (s->num_records > s->collect_at) make_room_for_records(s, frame);
  ++s->frames;
  return shift_for(s->best);
}

// The score of the path in `lane`, or of the sentence that ends by leaving it.
static float total(const sdc_search* s, const sdc_token* token, int lane, bool complete) {
  if (!complete) return token->scores[lane];
  const sdc_score final = s->network.finals[token->index];
  if (final == SDC_NEVER) return SDC_IMPOSSIBLE;
  const float leave = s->transitions[token->unit.states[lane]].leave;
  return token->scores[lane] + leave + s->weight * (float)final - toll(s, token->unit.word);
}

sdc_path sdc_search_best(const sdc_search* s, bool complete, sdc_span* words, int32_t room) {
  sdc_record last = {SDC_NO_WORD, -1, s->frames, 0, 0};
  float best = SDC_IMPOSSIBLE;
  for (const sdc_token *token = s->tokens, *end = token + s->num_tokens; token < end; ++token) {
    for (int lane = complete ? SDC_LANES - 1 : 0; lane < SDC_LANES; ++lane) {
      const float score = total(s, token, lane, complete);
      if (!(score > best)) continue;
      best = score;
      last.word = (sdc_index)(complete || token->unit.word < 0 ? token->unit.word : SDC_NO_WORD);
      last.previous = (sdc_index)token->traces[lane].record;
      last.fit = token->traces[lane].fit;
    }
  }
  sdc_path path = sdc_trace_back(s->records, last, words, room);
  path.score = best - shift_for(s->best);
  return path;
}

static void start(sdc_search* s, float score, sdc_index word) {
  const sdc_index first = (sdc_index)s->network.first_start, last = (sdc_index)s->network.last_start;
  s->departures[0] = (departure){score, INFINITY, {-1, 0}, word, first, last};
  s->num_departures = 1;
}

// All that went before is recorded as one stretch without a word.
void sdc_search_fork(sdc_search* s, float score) { start(s, score, SDC_FORK); }

void sdc_search_bar(sdc_search* s, const uint8_t* barred) { s->barred = barred; }

void sdc_search_reset(sdc_search* s) {
  while (s->num_tokens) s->slots[s->tokens[--s->num_tokens].index] = -1;
  start(s, 0, SDC_NO_WORD);
  s->frames = s->num_records = s->collect_at = 0;
  s->best = s->cutoff = SDC_IMPOSSIBLE;
}

static sdc_search lay_out(sdc_arena* arena, const sdc_network* network,
                          const sdc_search_settings* settings) {
  sdc_search s = {.network = *network, .settings = *settings, .batch = LEAST_BATCH};
  s.weight = settings->language_weight * SDC_NATS_PER_SCORE;
  while (s.batch < MOST_BATCH && 8 * s.batch <= settings->max_tokens) s.batch *= 2;
  // A batch of arrivals may all need tokens before any can be pruned.
  const size_t batch = (size_t)s.batch, tokens = (size_t)settings->max_tokens + batch;
  s.tokens = sdc_take(arena, tokens, sizeof *s.tokens);
  s.peaks = sdc_take(arena, tokens, sizeof *s.peaks);
  s.scratch = sdc_take(arena, tokens, sizeof *s.scratch);
  s.departures = sdc_take(arena, (size_t)settings->max_tokens + 1, sizeof *s.departures);
  s.junctions = sdc_take(arena, batch, sizeof *s.junctions);
  s.arrivals = sdc_take(arena, batch, sizeof *s.arrivals);
  s.jumps = sdc_take(arena, batch, sizeof *s.jumps);
  s.slots = sdc_take(arena, (size_t)network->num_fans + (size_t)network->num_units, sizeof *s.slots);
  s.records = sdc_take(arena, (size_t)settings->max_records, sizeof *s.records);
  return s;
}

size_t sdc_search_size(const sdc_network* network, const sdc_search_settings* settings) {
  sdc_arena arena = {NULL, 0};
  sdc_take(&arena, 1, sizeof(sdc_search));
  lay_out(&arena, network, settings);
  return arena.used;
}

sdc_search* sdc_search_init(void* memory, const sdc_network* network,
                            const sdc_transition* transitions,
                            const sdc_search_settings* settings) {
  sdc_arena arena = {memory, 0};
  sdc_search* s = sdc_take(&arena, 1, sizeof *s);
  *s = lay_out(&arena, network, settings);
  s->transitions = transitions;
  memset(s->junctions, 0, (size_t)s->batch * sizeof *s->junctions);
  memset(s->slots, -1, (size_t)(network->num_fans + network->num_units) * sizeof *s->slots);
  s->slots += network->num_fans;
  sdc_search_reset(s);
  return s;
}
