// Finds where utterances end and reads their results, as recognition/listening.py does.

#include <math.h>
#include <string.h>

#include "search.h"
#include "stages.h"

struct sdc_listener {
  const sdc_image* image;
  sdc_cepstra cepstra;
  sdc_observer observer;
  sdc_scorer scorer;
  sdc_search* search;
  sdc_span* spans;
  sdc_word* words;
  sdc_result result;
  uint64_t start;  // The frame at which the utterance began.
  int32_t frames;  // Since then.
  int32_t quiet;   // The frames for which silence has been the best phone.
  bool finished;
};

static float logistic(const float* weights, const float* terms, int count) {
  float sum = 0;
  for (int i = 0; i < count; ++i) sum += weights[i] * terms[i];
  return 1 / (1 + expf(sum > -80 ? -sum : 80));
}

// A frame stands for the samples in the middle of its window.
static uint32_t milliseconds(const sdc_listener* l, int32_t frame) {
  const int32_t overlap = l->image->window_length - l->image->shift;
  const uint64_t lag = overlap > 0 ? (uint64_t)overlap / 2 : 0;
  const uint64_t samples = (l->start + (uint64_t)frame) * (uint64_t)l->image->shift + lag;
  const uint64_t rate = (uint64_t)l->image->sample_rate;
  return (uint32_t)((samples * 1000 + rate / 2) / rate);
}

static void read_result(sdc_listener* l, sdc_path path, bool whole) {
  const sdc_image* image = l->image;
  const int32_t count = path.num_words < image->max_words ? path.num_words : image->max_words;
  float spoken = 0, fit = 0;
  for (int32_t i = 0; i < count; ++i) {
    const sdc_span span = l->spans[i];
    const sdc_part* parts = (const sdc_part*)sdc_at(image, image->words) + (ptrdiff_t)2 * span.word;
    const float frames = (float)(span.end - span.start);
    const float terms[] = {1, span.fit / frames, logf(frames)};
    l->words[i] = (sdc_word){sdc_at(image, parts[0]), sdc_at(image, parts[1]),
                             milliseconds(l, span.start), milliseconds(l, span.end),
                             logistic(sdc_at(image, image->word_weights), terms, 3)};
    spoken += frames, fit += span.fit;
  }
  const float left_out = fit > path.fit ? fit - path.fit : 0;
  const float terms[] = {1, fit / spoken, logf(1 + 10 * left_out / spoken), logf(spoken)};
  const bool sentence = whole || !image->closed;
  const float sure = sentence ? logistic(sdc_at(image, image->sentence_weights), terms, 4) : 0;
  const int32_t kept = sentence && sure >= image->min_confidence ? count : 0;
  l->result = (sdc_result){l->words, kept, l->words[0].start, l->words[count - 1].end, sure};
}

static const sdc_result* end_utterance(sdc_listener* l) {
  sdc_path path = sdc_search_best(l->search, true, l->spans, l->image->max_words);
  const bool whole = path.score > -INFINITY;
  if (!whole) path = sdc_search_best(l->search, false, l->spans, l->image->max_words);
  if (path.num_words) read_result(l, path, whole);
  sdc_search_reset(l->search);
  l->start += (uint64_t)l->frames, l->frames = 0;
  return path.num_words ? &l->result : NULL;
}

static bool has_ended(const sdc_listener* l) {
  const sdc_image* image = l->image;
  const sdc_path path = sdc_search_best(l->search, false, NULL, 0);
  const bool full = l->frames >= image->longest || path.num_words + image->step > image->max_words;
  if (full || path.score == -INFINITY) return true;
  if (!path.num_words) return path.pause >= image->quiet && l->quiet >= image->quiet;
  if (path.pause < image->end_pause) return false;
  if (path.pause >= image->unfinished_pause) return true;
  const sdc_path whole = sdc_search_best(l->search, true, NULL, 0);
  return whole.num_words && whole.score > path.score - image->finished;
}

static const sdc_result* hear(sdc_listener* l, sdc_observed observed) {
  sdc_scorer* scorer = &l->scorer;
  const int32_t step = l->image->step;
  const sdc_frame frame = {scorer->emitted, scorer->fits, NULL, NULL, sdc_score_state, scorer};
  if (!observed.frames) return NULL;
  sdc_scorer_begin(scorer, observed.row, l->frames % step == 0);
  for (int32_t i = 0; i < observed.frames; ++i) sdc_search_advance(l->search, &frame);
  l->frames += observed.frames;
  if (l->frames % step) return NULL;
  l->quiet = scorer->behind[0] < 0 ? 0 : l->quiet + step * (l->quiet < l->image->quiet);
  return has_ended(l) ? end_utterance(l) : NULL;
}

const sdc_result* sdc_feed(sdc_listener* l, const int16_t** samples, size_t* count) {
  const sdc_result* result = NULL;
  if (l->finished && *count) *samples += *count, *count = 0;
  while (*count && !result) {
    const float* cepstra = sdc_cepstra_feed(&l->cepstra, samples, count);
    if (cepstra) result = hear(l, sdc_observe(&l->observer, cepstra));
  }
  return result;
}

const sdc_result* sdc_finish(sdc_listener* l) {
  l->finished = true;
  for (;;) {
    const sdc_observed observed = sdc_observer_flush(&l->observer);
    if (!observed.frames) return end_utterance(l);
    const sdc_result* result = hear(l, observed);
    if (result) return result;
  }
}

static sdc_listener* lay_out(const sdc_image* m, sdc_arena* arena) {
  const sdc_network network = {sdc_at(m, m->units), sdc_at(m, m->finals), sdc_at(m, m->arcs),
                               sdc_at(m, m->fans),  m->num_units,         m->num_fans,
                               m->first_start,      m->last_start};
  const sdc_search_settings settings = {m->language_weight, m->word_penalty, m->beam,
                                        m->max_active,      m->max_tokens,   m->max_records};
  sdc_listener *placed = sdc_take(arena, 1, sizeof *placed), l = {.image = m};
  l.cepstra = sdc_cepstra_lay_out(m, arena);
  l.observer = sdc_observer_lay_out(m, arena);
  l.scorer = sdc_scorer_lay_out(m, arena);
  l.spans = sdc_take(arena, (size_t)m->max_words, sizeof *l.spans);
  l.words = sdc_take(arena, (size_t)m->max_words, sizeof *l.words);
  void* search = sdc_take(arena, 1, sdc_search_size(&network, &settings));
  if (placed) {
    l.search = sdc_search_init(search, &network, sdc_at(m, m->transitions), &settings);
    *placed = l;
  }
  return placed;
}

sdc_status sdc_memory(const void* image, size_t image_bytes, size_t* needed) {
  const sdc_status status = sdc_check(image, image_bytes);
  sdc_arena arena = {NULL, 0};
  if (status == SDC_OK) lay_out(image, &arena);
  *needed = arena.used;
  return status;
}

sdc_status sdc_init(const void* image, size_t image_bytes, void* memory, size_t memory_bytes,
                    sdc_listener** listener) {
  size_t needed;
  const sdc_status status = sdc_memory(image, image_bytes, &needed);
  *listener = NULL;
  if (status != SDC_OK) return status;
  if (!memory || memory_bytes < needed) return SDC_TOO_LITTLE_MEMORY;
  if ((uintptr_t)memory % SDC_ALIGNMENT) return SDC_MISALIGNED;
  sdc_arena arena = {memset(memory, 0, needed), 0};
  *listener = lay_out(image, &arena);
  return SDC_OK;
}
