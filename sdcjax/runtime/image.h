// The constant image of a model. It is little-endian, and all its parts are aligned to 4 bytes.
// formats/device/writer.py reads the structures in this file to learn their layout.
#ifndef SDC_IMAGE_H
#define SDC_IMAGE_H

#include "sdcjax.h"

enum { SDC_MAGIC = 0x4A434453, SDC_VERSION = 5 };

// Where an array starts, in bytes from the start of the image.
typedef uint32_t sdc_part;

// Numbers on a grid: each is `low + step * code`.
typedef struct {
  float low, step;
  sdc_part codes;
} sdc_grid;

// Each row of `weights` is whole uint32 words. Each half of a word has `fields` codes, and the
// n-th codes of its two halves belong to neighbouring inputs.
typedef struct {
  int32_t outputs, inputs, fields;
  int32_t loudest;  // Inputs are scaled to integers up to this, so that no sum overflows.
  sdc_grid weights;
} sdc_matrix;

// One block of the network. It filters rows from `before` to `after`. Codes are uint8.
typedef struct {
  int32_t before, after;
  sdc_grid taps, biases;
  sdc_matrix mixer;
} sdc_block;

// One feature of a stream. Its prototypes' means are `low + code / scale`.
typedef struct {
  int32_t feature;
  float low, scale;
} sdc_column;

// A mean that is `d` codes away costs `(d * factor)² + cost`, which is never negative.
typedef struct {
  float factor, cost;
} sdc_deviation;

// A word of the language.
typedef struct {
  sdc_part text, tags, meaning;
  int32_t phones;  // Of its shortest pronunciation.
  int32_t rule;    // The number of the rule that it begins, or 0.
  // 0, or in uint16: how many rivals and pronunciations it has, where each rival starts in `chains`,
  // and the chain of each pronunciation.
  sdc_part rivals;
} sdc_entry;

// A feature that is kept in a byte is `low + step * code`.
typedef struct {
  float low, step;
} sdc_range;

typedef struct {
  uint32_t magic, checksum;  // The CRC-32 of all that follows it.
  uint32_t version, bytes, index_bytes;

  // Cepstra.
  int32_t sample_rate, window_length, shift, fft_length, num_filters, num_cepstra;
  int32_t log_energy, mean_frames, pause_frames, live;
  float preemphasis, level_decay, level_unit, speech_rise, floor_drift;
  sdc_part window, twiddles, reversed;  // Floats, pairs of floats, uint16.
  sdc_part filter_bins, filters;        // A first bin and a count for each (uint16), and floats.
  sdc_part cosines, delta_taps;         // Floats.

  // The network, if there are blocks, and the transform, if it has outputs.
  int32_t num_blocks, splice;
  int32_t hold, thinning;  // From the window `thinning` on, one frame in `hold` is computed.
  sdc_part centre, inverse_spread, blocks, offsets;
  sdc_matrix first, last, transform;

  // The SDCHMM. The first `num_judges` states stand for all speech, to measure confidence by.
  int32_t num_states, num_judges, num_phones, num_streams, link_bits;
  float inverse_usual_spread, worst_fit;
  int32_t garbage;    // Its phone, or 0 if there is none.
  float pause_floor;  // In nats. It and the next four are as in recognition/judges.py.
  float own_share, steepness, like_silence, like_garbage;
  sdc_part streams;    // For each, its features and its prototypes (uint16).
  sdc_part columns;    // An sdc_column for each feature, stream by stream.
  sdc_part codebooks;  // For each column and prototype, the codes of mean and deviation (uint8).
  sdc_part deviations;  // An sdc_deviation for each code.
  sdc_part gaussians;   // Where each state's start (uint32), and one more.
  sdc_part links;       // Whole uint32 words for each Gaussian. No link straddles two.
  sdc_part weights;     // Each Gaussian's, as a cost (uint16).
  sdc_part log_add;     // What adding two probabilities takes off the lesser cost (uint8).
  sdc_part phones;      // Each state's (uint16). Silence has 0.
  sdc_part transitions;

  // The search, as search.h describes it.
  int32_t num_units, num_fans, first_start, last_start, max_active, max_tokens, max_records;
  float language_weight, word_penalty, beam, onset, gap_weight, gap_most;
  sdc_part units, finals, arcs, fans;

  // Utterances, as in recognition/listening.py. Times are frames.
  int32_t step, end_pause, unfinished_pause, short_pause, quiet, longest, edge, max_words;
  int32_t commands;  // Whether the language is a grammar or phrases.
  int32_t closed;    // Whether a part of a path may be no sentence.
  int32_t num_entries, num_rules;
  float finished, new_sentence, fading, min_confidence;
  sdc_part word_weights, sentence_weights;  // Floats.
  sdc_part words;                           // An sdc_entry for each.
  sdc_part rules;        // The part that is each one's name. The first name is empty.
  sdc_part first_rules;  // Those that are listened for at first, as `sdc_set_rules` takes them.

  // Rivals, as in recognition/rivals.py. If no word has any, all of these are 0.
  int32_t most_tried, reach, margin, kept_rows, row_width;
  int32_t most_cells;  // The states in all the chains of one word.
  sdc_part ranges;     // An sdc_range for each feature.
  sdc_part chains;     // Each is its length, and then its states (uint16).
} sdc_image;

enum { SDC_COSTS_PER_NAT = 32, SDC_LOG_ADD_SIZE = 134 };

static inline const void* sdc_at(const sdc_image* image, sdc_part part) {
  return (const char*)image + part;
}

sdc_status sdc_check(const void* image, size_t bytes);

#endif
