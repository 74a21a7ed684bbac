// The stages between samples and the search. Each `lay_out` takes its memory from an arena, and
// expects to find it zeroed.
#ifndef SDC_STAGES_H
#define SDC_STAGES_H

#include <stdbool.h>

#include "arena.h"
#include "image.h"
#include "search.h"

// cepstra.c: from samples to static cepstra.
typedef struct {
  float re, im;
} sdc_complex;

typedef struct {
  const sdc_image* image;
  int16_t* samples;
  int32_t filled;  // Negative in a gap between two frames.
  sdc_complex* spectrum;
  float *logs, *row, *mean;
  int32_t heard;  // Frames in the mean.
  int32_t quiet;  // Frames since speech.
  float floor;    // The level of the quietest recent frame.
  uint32_t dither;
} sdc_cepstra;

sdc_cepstra sdc_cepstra_lay_out(const sdc_image* image, sdc_arena* arena);
// Consumes samples up to the end of a frame. Gives that frame, or NULL if they run out.
const float* sdc_cepstra_feed(sdc_cepstra* cepstra, const int16_t** samples, size_t* count);

// matrix.c: `outputs` may be `inputs`. `scratch` has room for those and SDC_MATRIX_PADDING more.
enum { SDC_MATRIX_PADDING = 8 };
void sdc_multiply(const sdc_image* image, const sdc_matrix* matrix, const float* inputs,
                  int16_t* scratch, float* outputs);

// observer.c: from static cepstra to what the Gaussians model, as features/streaming.py does it.
typedef struct sdc_window sdc_window;

typedef struct {
  const sdc_image* image;
  sdc_window* windows;  // Of the deltas, of each block, and of the transform.
  float* row;
  int16_t* scratch;
  float peak;
  int32_t phase;    // Frames until the next one that is scored.
  int32_t pending;  // Frames that have come in, and not yet gone out.
  int32_t flushed;  // Windows that are empty, at the end of the recording.
} sdc_observer;

// `row` serves so many frames, which may be none.
typedef struct {
  const float* row;
  int32_t frames;
} sdc_observed;

sdc_observer sdc_observer_lay_out(const sdc_image* image, sdc_arena* arena);
sdc_observed sdc_observe(sdc_observer* observer, const float* cepstra);
// At the end of the recording, gives the next row that was held back. After the last, no frames.
sdc_observed sdc_observer_flush(sdc_observer* observer);

// scorer.c: the log-likelihoods and fits of the states that are asked for.
typedef struct {
  const sdc_image* image;
  uint16_t* costs;  // Of each stream's prototypes, less the stream's least.
  float *sums, *emitted;
  float* fits;    // Between two rows, rivals.c borrows them.
  float* behind;  // How far each phone's best judge was behind the best of all.
  float best;     // The best judge's score, for this row.
  int32_t leader;  // That judge.
  float silence_fit;
  float loss;  // What the fit of each other phone loses to silence and to garbage.
} sdc_scorer;

sdc_scorer sdc_scorer_lay_out(const sdc_image* image, sdc_arena* arena);
// Starts on a new row. If `judge`, it scores the judges, which the fits are measured against.
void sdc_scorer_begin(sdc_scorer* scorer, const float* row, bool judge);
void sdc_score_state(void* scorer, int32_t state);
// The log-likelihood alone, for a row that the search does not get.
float sdc_emitted(sdc_scorer* scorer, int32_t state);

// rivals.c: how far common words are ahead of those of a short command.
enum { SDC_MOST_TRIED = 4 };

typedef struct {
  uint64_t start, end;  // Frames of the recording.
  sdc_part rivals;      // 0 if the word was not tried.
  float beaten;         // As in recognition/paths.py.
} sdc_trial;

typedef struct {
  const sdc_image* image;
  uint8_t* codes;  // A ring of the last rows.
  uint64_t rows;   // All that there have been.
  float* row;
  sdc_trial trials[SDC_MOST_TRIED];  // Of the first words of the last command.
} sdc_rivals;

sdc_rivals sdc_rivals_lay_out(const sdc_image* image, sdc_arena* arena);
void sdc_rivals_keep(sdc_rivals* rivals, const float* row);
// Makes the `trials` of a command's words, whose frames count from `start`. It lies between the
// frames `begun` and `frames`. The scorer must begin a new row after this.
void sdc_rivals_try(sdc_rivals* rivals, sdc_scorer* scorer, const sdc_span* spans, int32_t count,
                    uint64_t start, int32_t begun, int32_t frames);

// result.c: the path has words, and its frames count from `start`. The result's go into `words`.
// `before` is as in recognition/paths.py. If it is no `sentence`, it is rejected.
sdc_result sdc_read(const sdc_image* image, sdc_path path, const sdc_span* spans,
                    const sdc_trial* trials, uint64_t start, float before, bool sentence,
                    sdc_word* words);

#endif
