// A chain of windows: the deltas, each block of the network, and the transform. A row that enters
// one pushes at most one row out of it.

#include <math.h>
#include <string.h>

#include "stages.h"

enum { DELTA_REACH = 4, TAPS = 3 };

// The rows from `before` the present one to `after` it, in a ring. Beyond the ends of the
// recording they are zero or, with `repeat`, the first and the last.
struct sdc_window {
  float* rows;
  int32_t width, size, after, oldest;
  int32_t waiting;  // Real rows that have not yet been the present one.
  int32_t delay;    // Rows still to come before there is a present one.
  bool repeat;
};

static float* row_of(const sdc_window* w, int32_t place) {
  return w->rows + (ptrdiff_t)((w->oldest + place) % w->size) * w->width;
}

// Takes a row, or NULL past the end. Says whether there is a new present row.
static bool slide(sdc_window* w, const float* row) {
  const size_t bytes = (size_t)w->width * sizeof *row;
  const int32_t copies = row && w->repeat && w->delay == w->after && !w->waiting ? w->size : 1;
  w->waiting += row != NULL;
  if (!row && w->repeat) row = row_of(w, w->size - 1);
  for (int32_t i = 0; i < copies; ++i) {
    if (row) {
      memcpy(row_of(w, 0), row, bytes);
    } else {
      memset(row_of(w, 0), 0, bytes);
    }
    w->oldest = (w->oldest + 1) % w->size;
  }
  if (w->delay) {
    --w->delay;
    return false;
  }
  --w->waiting;
  return true;
}

static float value(const sdc_grid* grid, uint8_t code) {
  return grid->low + grid->step * (float)code;
}

static void add_deltas(sdc_observer* o, const sdc_window* w) {
  const sdc_image* image = o->image;
  const float* taps = sdc_at(image, image->delta_taps);
  float *delta = o->row + w->width, *second = delta + w->width;
  memcpy(o->row, row_of(w, DELTA_REACH), (size_t)w->width * sizeof *o->row);
  memset(delta, 0, 2 * (size_t)w->width * sizeof *delta);
  // A spliced transform reads only the static features.
  for (int32_t place = 0; place < w->size && !image->splice; ++place, taps += 2) {
    const float* near = row_of(w, place);
    for (int32_t i = 0; i < w->width; ++i) {
      delta[i] += taps[0] * near[i], second[i] += taps[1] * near[i];
    }
  }
  if (image->live) {
    o->peak = o->row[0] > o->peak - image->level_decay ? o->row[0] : o->peak - image->level_decay;
    o->row[0] -= o->peak;
  }
}

static void enter_network(sdc_observer* o) {
  const sdc_image* image = o->image;
  const float *centre = sdc_at(image, image->centre), *scale = sdc_at(image, image->inverse_spread);
  for (int32_t i = 0; i < image->first.inputs; ++i) o->row[i] = (o->row[i] - centre[i]) * scale[i];
  sdc_multiply(image, &image->first, o->row, o->scratch, o->row);
}

static void run_block(sdc_observer* o, const sdc_window* w, const sdc_block* block) {
  const int32_t width = w->width;
  const uint8_t* taps = sdc_at(o->image, block->taps.codes);
  const uint8_t* biases = sdc_at(o->image, block->biases.codes);
  const float *early = row_of(w, 0), *middle = row_of(w, w->size / 2);
  const float *late = row_of(w, w->size - 1), *present = row_of(w, block->before);
  const sdc_grid grid = block->taps;
  for (int32_t i = 0; i < width; ++i, taps += TAPS) {
    o->row[i] = value(&grid, taps[0]) * early[i] + value(&grid, taps[1]) * middle[i] +
                value(&grid, taps[2]) * late[i];
  }
  sdc_multiply(o->image, &block->mixer, o->row, o->scratch, o->row);
  for (int32_t i = 0; i < width; ++i) {
    const float mixed = o->row[i] + value(&block->biases, biases[i]);
    o->row[i] = present[i] + (mixed > 0 ? mixed : 0);
  }
}

static void run_transform(sdc_observer* o, const sdc_window* w) {
  const sdc_image* image = o->image;
  const float* offsets = sdc_at(image, image->offsets);
  for (int32_t place = 0; place < w->size; ++place) {
    memcpy(o->row + (ptrdiff_t)place * w->width, row_of(w, place), (size_t)w->width * sizeof(float));
  }
  sdc_multiply(image, &image->transform, o->row, o->scratch, o->row);
  for (int32_t i = 0; i < image->transform.outputs; ++i) o->row[i] += offsets[i];
}

static int32_t num_windows(const sdc_image* image) {
  return 1 + image->num_blocks + (image->transform.outputs > 0);
}

// Whether the present row is one that is scored. It then serves `hold` frames.
static bool is_due(sdc_observer* o) {
  const bool due = o->phase == 0;
  o->phase = (due ? o->image->hold : o->phase) - 1;
  return due;
}

// Gives `row` to one window, and what comes out to the next.
static sdc_observed pass_on(sdc_observer* o, int32_t index, const float* row) {
  const sdc_image* image = o->image;
  const sdc_block* blocks = sdc_at(image, image->blocks);
  for (; index < num_windows(image); ++index, row = o->row) {
    sdc_window* w = &o->windows[index];
    if (!slide(w, row)) return (sdc_observed){NULL, 0};
    if (index == 0) add_deltas(o, w);
    if (index == image->thinning && !is_due(o)) return (sdc_observed){NULL, 0};
    if (index > image->num_blocks) {
      run_transform(o, w);
    } else if (index > 0) {
      run_block(o, w, &blocks[index - 1]);
      if (index == image->num_blocks) sdc_multiply(image, &image->last, o->row, o->scratch, o->row);
    } else if (image->num_blocks) {
      enter_network(o);
    }
  }
  const int32_t frames = o->pending < image->hold ? o->pending : image->hold;
  o->pending -= frames;
  return (sdc_observed){o->row, frames};
}

sdc_observed sdc_observe(sdc_observer* o, const float* cepstra) {
  ++o->pending;
  return pass_on(o, 0, cepstra);
}

sdc_observed sdc_observer_flush(sdc_observer* o) {
  sdc_observed out = {NULL, 0};
  while (!out.frames && o->flushed < num_windows(o->image)) {
    if (o->windows[o->flushed].waiting) {
      out = pass_on(o, o->flushed, NULL);
    } else {
      ++o->flushed;
    }
  }
  return out;
}

static sdc_window window_of(const sdc_image* image, int32_t index) {
  int32_t width = image->num_cepstra, before = DELTA_REACH, after = DELTA_REACH;
  if (index > image->num_blocks) {
    before = after = image->splice;
    width = image->transform.inputs / (2 * image->splice + 1);
  } else if (index > 0) {
    const sdc_block* block = (const sdc_block*)sdc_at(image, image->blocks) + (index - 1);
    width = block->mixer.inputs, before = block->before, after = block->after;
  }
  const bool repeat = index == 0 || index > image->num_blocks;
  return (sdc_window){NULL, width, before + 1 + after, after, 0, 0, after, repeat};
}

sdc_observer sdc_observer_lay_out(const sdc_image* image, sdc_arena* arena) {
  sdc_observer o = {.image = image, .peak = -INFINITY};
  o.windows = sdc_take(arena, (size_t)num_windows(image), sizeof *o.windows);
  for (int32_t index = 0; index < num_windows(image); ++index) {
    sdc_window w = window_of(image, index);
    w.rows = sdc_take(arena, (size_t)w.size * (size_t)w.width, sizeof *w.rows);
    if (o.windows) o.windows[index] = w;
  }
  const int32_t widths[] = {image->first.outputs, image->last.outputs, image->transform.inputs,
                            image->transform.outputs};
  int32_t widest = 3 * image->num_cepstra;
  for (size_t i = 0; i < sizeof widths / sizeof *widths; ++i) {
    widest = widths[i] > widest ? widths[i] : widest;
  }
  o.row = sdc_take(arena, (size_t)widest, sizeof *o.row);
  o.scratch = sdc_take(arena, (size_t)widest + SDC_MATRIX_PADDING, sizeof *o.scratch);
  return o;
}
