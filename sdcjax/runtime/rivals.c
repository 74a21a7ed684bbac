// Tries common words in the place of each word of a short command, as recognition/rivals.py does.
// The last rows are kept in a byte for each feature, and are scored again for that.

#include <math.h>

#include "stages.h"

static float larger(float a, float b) { return a > b ? a : b; }

static uint8_t* codes_of(const sdc_rivals* r, uint64_t row) {
  const sdc_image* image = r->image;
  return r->codes + (ptrdiff_t)(row % (uint64_t)image->kept_rows) * image->row_width;
}

void sdc_rivals_keep(sdc_rivals* r, const float* row) {
  const sdc_image* image = r->image;
  if (!image->kept_rows) return;
  const sdc_range* ranges = sdc_at(image, image->ranges);
  uint8_t* codes = codes_of(r, r->rows++);
  for (int32_t i = 0; i < image->row_width; ++i) {
    const float code = larger((row[i] - ranges[i].low) / ranges[i].step + 0.5F, 0);
    codes[i] = code < UINT8_MAX ? (uint8_t)code : UINT8_MAX;
  }
}

// Starts the scorer on a row that was kept, and gives the score of silence.
static float recall(sdc_rivals* r, sdc_scorer* scorer, uint64_t row) {
  const sdc_image* image = r->image;
  const sdc_range* ranges = sdc_at(image, image->ranges);
  const uint16_t* phones = sdc_at(image, image->phones);
  const uint8_t* codes = codes_of(r, row);
  for (int32_t i = 0; i < image->row_width; ++i) {
    r->row[i] = ranges[i].low + ranges[i].step * (float)codes[i];
  }
  sdc_scorer_begin(scorer, r->row, false);
  float silence = -INFINITY;
  for (int32_t state = 0; state < image->num_judges; ++state) {
    if (!phones[state]) silence = larger(sdc_emitted(scorer, state), silence);
  }
  return silence;
}

// Moves the best path in each state of a chain on by a frame, and gives the end of those `cells`.
static float* advance(sdc_scorer* scorer, const uint16_t* chain, float entering, float* cells) {
  for (const uint16_t* state = chain + 1; state <= chain + *chain; ++state, ++cells) {
    const float best = larger(entering, *cells);
    entering = *cells;
    if (best > -INFINITY) *cells = best + sdc_emitted(scorer, *state);
  }
  return cells;
}

// How far the best of a word's rivals is ahead of it in the frames of `trial`.
static float beaten(sdc_rivals* r, sdc_scorer* scorer, sdc_trial trial) {
  const sdc_image* image = r->image;
  const uint16_t *chains = sdc_at(image, image->chains), *counts = sdc_at(image, trial.rivals);
  const uint64_t hold = (uint64_t)image->hold;
  // The best paths that are still in the first pause, and those that have ended a chain.
  float before = 0, own = -INFINITY, rival = -INFINITY, silence = 0;
  for (int32_t i = 0; i < image->most_cells; ++i) scorer->fits[i] = -INFINITY;
  for (uint64_t frame = trial.start; frame < trial.end; ++frame) {
    if (frame == trial.start || frame % hold == 0) silence = recall(r, scorer, frame / hold);
    const uint16_t* next = counts + 2;
    float* cells = scorer->fits;
    own += silence, rival += silence;
    for (int32_t n = 0; n < counts[0]; ++n) {
      cells = advance(scorer, chains + *next++, before, cells);
      rival = larger(cells[-1], rival);
    }
    for (int32_t n = 0; n < counts[1]; ++n, next += *next + 1) {
      cells = advance(scorer, next, before, cells);
      own = larger(cells[-1], own);
    }
    before += silence;
  }
  return own > -INFINITY ? larger(rival - own, 0) * image->inverse_usual_spread : 0;
}

// A command is read at a short pause, and again at its end, when its rows may be gone.
static sdc_trial verdict(sdc_rivals* r, sdc_scorer* scorer, sdc_trial trial, sdc_trial old) {
  const sdc_image* image = r->image;
  const bool gone = trial.start / (uint64_t)image->hold + (uint64_t)image->kept_rows < r->rows;
  const bool again = old.rivals == trial.rivals && old.end > trial.start;
  if (again && (gone || (old.start == trial.start && old.end == trial.end))) return old;
  if (gone) return (sdc_trial){0, 0, 0, 0};
  trial.beaten = beaten(r, scorer, trial);
  return trial;
}

void sdc_rivals_try(sdc_rivals* r, sdc_scorer* scorer, const sdc_span* spans, int32_t count,
                    uint64_t start, int32_t begun, int32_t frames) {
  const sdc_image* image = r->image;
  const sdc_entry* entries = sdc_at(image, image->words);
  for (int32_t i = 0; i < SDC_MOST_TRIED; ++i) {
    sdc_trial trial = {0, 0, 0, 0};
    if (i < count && count <= image->most_tried && entries[spans[i].word].rivals &&
        spans[count - 1].end - spans[i].start <= image->reach) {
      const int32_t early = spans[i].start - image->margin, late = spans[i].end + image->margin;
      const int32_t least = i ? spans[i - 1].end : begun;
      const int32_t most = i + 1 < count ? spans[i + 1].start : frames;
      trial.start = start + (uint64_t)(early > least ? early : least);
      trial.end = start + (uint64_t)(late < most ? late : most);
      trial.rivals = entries[spans[i].word].rivals;
      trial = verdict(r, scorer, trial, r->trials[i]);
    }
    r->trials[i] = trial;
  }
}

sdc_rivals sdc_rivals_lay_out(const sdc_image* image, sdc_arena* arena) {
  sdc_rivals r = {.image = image};
  r.codes = sdc_take(arena, (size_t)image->kept_rows * (size_t)image->row_width, sizeof *r.codes);
  r.row = sdc_take(arena, (size_t)image->row_width, sizeof *r.row);
  return r;
}
