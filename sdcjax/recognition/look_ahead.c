// The runtime's search as native_search.py calls it: on blocks of frames, with an acoustic look-ahead.
//
// A host scores all states for a block of frames at once, so the near future is known for nothing.
// A backward Viterbi pass runs over the tied states, in which a state may be followed by any that
// follows it somewhere in the network. The search adds the result to a path's score when it prunes,
// and so never starts most of the paths that would die a few frames later.

// NOLINTBEGIN(bugprone-suspicious-include): native.py builds one source into one library.
#include "../runtime/history.c"
#include "../runtime/search.c"
// NOLINTEND(bugprone-suspicious-include)

// The pass knows no words, so it fits the frames too well, and each frame further off counts for
// less. This was chosen on LibriSpeech's development speakers.
static const float DISCOUNT = 0.9F;

// Mirrors the layout in native_search.py. States are ranked by how many successors they have, and
// layer k lists the k-th successor of each that has one, so every loop is a plain gather.
typedef struct {
  const int32_t *ranks, *layer_sizes, *layers;
  const float *stay, *leave;
  float *ahead, *onward, *total, *ranked;  // The first two have a row for each frame of a pass.
  int32_t num_states, num_layers;
} look_ahead;

static float maximum(const float* values, size_t count) {
  enum { WIDTH = 16 };
  float lanes[WIDTH], best = SDC_IMPOSSIBLE;
  for (size_t lane = 0; lane < WIDTH; ++lane) lanes[lane] = best;
  for (; count >= WIDTH; count -= WIDTH, values += WIDTH) {
#pragma GCC unroll 1
    for (size_t lane = 0; lane < WIDTH; ++lane) lanes[lane] = larger(values[lane], lanes[lane]);
  }
  for (size_t lane = 0; lane < WIDTH; ++lane) best = larger(lanes[lane], best);
  for (size_t i = 0; i < count; ++i) best = larger(values[i], best);
  return best;
}

static void raise_to(float* restrict best, const float* restrict values, const int32_t* restrict at,
                     int32_t count) {
  for (int32_t i = 0; i < count; ++i) best[i] = larger(values[at[i]], best[i]);
}

static void look_onward(const look_ahead* look, const float* emitted, const float* ahead,
                        float* onward) {
  for (int32_t s = 0; s < look->num_states; ++s) look->total[s] = emitted[s] + ahead[s];
  for (int32_t s = 0; s < look->num_states; ++s) look->ranked[s] = SDC_IMPOSSIBLE;
  const int32_t* layer = look->layers;
  for (int32_t k = 0; k < look->num_layers; layer += look->layer_sizes[k++]) {
    raise_to(look->ranked, look->total, layer, look->layer_sizes[k]);
  }
  for (int32_t s = 0; s < look->num_states; ++s) onward[s] = look->ranked[look->ranks[s]];
}

static void step_back(const look_ahead* look, const float* onward, float* ahead) {
  const size_t size = (size_t)look->num_states;
  for (size_t s = 0; s < size; ++s) {
    ahead[s] = larger(onward[s] + look->leave[s], look->total[s] + look->stay[s]);
  }
  const float shift = shift_for(maximum(ahead, size));
  for (size_t s = 0; s < size; ++s) ahead[s] = DISCOUNT * (ahead[s] - shift);
}

static void look_back_from(const look_ahead* look, const float* emitted, size_t frames) {
  const size_t size = (size_t)look->num_states;
  memset(look->ahead + (frames - 1) * size, 0, size * sizeof(float));
  for (size_t t = frames; t--;) {
    look_onward(look, emitted + t * size, look->ahead + t * size, look->onward + t * size);
    if (t) step_back(look, look->onward + t * size, look->ahead + (t - 1) * size);
  }
}

// Gives `frames` to each of `searches`, and adds to its offset what it takes off its scores. With
// `look`, which may be null as `fits` may, `emitted` has `known` frames in all.
void search_frames(sdc_search** searches, double* offsets, size_t count, const look_ahead* look,
                   const float* emitted, const float* fits, size_t size, size_t frames,
                   size_t known) {
  if (look) look_back_from(look, emitted, known);
  for (size_t i = 0; i < count; ++i) {
    for (size_t row = 0; row < frames * size; row += size) {
      sdc_frame frame = {.emitted = emitted + row, .fits = fits ? fits + row : NULL};
      if (look) frame.ahead = look->ahead + row, frame.onward = look->onward + row;
      offsets[i] += sdc_search_advance(searches[i], &frame);
    }
  }
}
