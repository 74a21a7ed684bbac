// Viterbi beam search over the network that recognition/packed_network.py lays out. Python and a
// device run this same code, and recognition/scan_search is the same search in JAX.
#ifndef SDC_SEARCH_H
#define SDC_SEARCH_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "config.h"

// A network of under 32,768 units and arcs can be stored in half the bytes.
#ifdef SDC_SMALL_NETWORK
typedef int16_t sdc_index;
typedef int16_t sdc_score;
#define SDC_NATS_PER_SCORE (1.0F / 256)
#define SDC_NEVER INT16_MIN
#else
typedef int32_t sdc_index;
typedef float sdc_score;
#define SDC_NATS_PER_SCORE 1.0F
#define SDC_NEVER (-FLT_MAX)
#endif

enum { SDC_LANES = 3, SDC_NO_WORD = -1, SDC_PAUSE = -2, SDC_FORK = -3 };

// Up to three HMM states in a row. A longer phone is a chain of units.
typedef struct {
  uint16_t states[SDC_LANES];
  uint16_t entry;                 // The lane that a path enters. Those before it stay empty.
  sdc_index word;                 // The one that ends here, SDC_PAUSE or SDC_NO_WORD.
  sdc_index first_arc, last_arc;  // Best first. The last is one past the end.
  sdc_score best_arc;
} sdc_unit;

// An arc to a unit, or a jump to a fan. The jump pays the word penalty for its fan's arcs.
typedef struct {
  sdc_index target;  // A unit, or the complement of a fan's number.
  sdc_index entered;  // Twice the target's first state, plus one if a word begins with it.
  sdc_score score;
} sdc_arc;

typedef struct {
  const sdc_unit* units;
  const sdc_score* finals;  // For ending the sentence after each unit, or SDC_NEVER.
  const sdc_arc* arcs;
  const sdc_index* fans;  // Fan f has the arcs from fans[f] to fans[f + 1], best first.
  int32_t num_units, num_fans, first_start, last_start;
} sdc_network;

// The logarithms of a state's two probabilities.
typedef struct {
  float stay, leave;
} sdc_transition;

typedef struct {
  float language_weight, word_penalty, beam;
  float onset, gap_weight, gap_most;  // The `Strictness` of recognition/paths.py.
  int32_t max_active;  // The beam narrows to keep about this many units alive.
  // What there is room for. When either fills up, the search prunes harder and goes on.
  int32_t max_tokens, max_records;
} sdc_search_settings;

#define SDC_UNSCORED FLT_MAX

// One frame, by state. Only `emitted` must be given.
typedef struct {
  const float* emitted;  // Log-likelihoods.
  const float* fits;     // Summed along each path. They steer it only in its gaps.
  // A look-ahead: what the following frames add, relative to the best state's, and the best
  // `emitted + ahead` among each state's successors.
  const float *ahead, *onward;
  // In place of a look-ahead: is asked to fill in each SDC_UNSCORED state that a path needs.
  void (*score)(void* scorer, int32_t state);
  void* scorer;
} sdc_frame;

// A word, from frame `start` up to frame `end`.
typedef struct {
  int32_t word, start, end;
  float fit;
} sdc_span;

typedef struct {
  float score;  // Less all that `sdc_search_advance` has returned. -inf if there is no path.
  float fit;    // Over all frames.
  float lead, trail;  // The parts of that before the first word and after the last.
  int32_t num_words;
  int32_t pause;  // Frames since the last word, or 0 if the path is not in a pause.
} sdc_path;

typedef struct sdc_search sdc_search;

size_t sdc_search_size(const sdc_network* network, const sdc_search_settings* settings);

// `memory` has that size and is aligned to 8 bytes. The network's arrays and `transitions` are
// borrowed.
sdc_search* sdc_search_init(void* memory, const sdc_network* network,
                            const sdc_transition* transitions, const sdc_search_settings* settings);

// Starts a new utterance.
void sdc_search_reset(sdc_search* search);

// Lets a new sentence begin at the next frame with this `score`, beside the paths so far.
void sdc_search_fork(sdc_search* search, float score);

// A word whose byte in `barred` is set costs half the beam. That is borrowed, and may be null.
void sdc_search_bar(sdc_search* search, const uint8_t* barred);

// Consumes a frame. Returns what it took off all scores, to keep them where float32 is finest.
float sdc_search_advance(sdc_search* search, const sdc_frame* frame);

// The best path that ends a sentence now if `complete`, or else the best of all, with the words
// that it has finished. Writes the first `room` of its words to `words`.
sdc_path sdc_search_best(const sdc_search* search, bool complete, sdc_span* words, int32_t room);

#endif
