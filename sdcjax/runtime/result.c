// Makes a result of a path, as recognition/results.py and recognition/confidence.py do.

#include <math.h>

#include "stages.h"

enum { WORD_TERMS = 9, SENTENCE_TERMS = 10 };

static const float LONG_GAP = 300;

static float positive(float x) { return x > 0 ? x : 0; }

static float logistic(const float* weights, const float* terms, int count) {
  float sum = 0;
  for (int i = 0; i < count; ++i) sum += weights[i] * terms[i];
  return 1 / (1 + expf(sum > -80 ? -sum : 80));
}

// A frame stands for the samples in the middle of its window.
static uint32_t milliseconds(const sdc_image* image, uint64_t frame) {
  const int32_t overlap = image->window_length - image->shift;
  const uint64_t lag = overlap > 0 ? (uint64_t)overlap / 2 : 0;
  const uint64_t samples = frame * (uint64_t)image->shift + lag;
  const uint64_t rate = (uint64_t)image->sample_rate;
  return (uint32_t)((samples * 1000 + rate / 2) / rate);
}

static float word_confidence(const sdc_image* image, sdc_span span, int32_t phones, bool first,
                             const sdc_trial* trial) {
  const float frames = (float)(span.end - span.start);
  const bool tried = trial && trial->rivals;
  const float terms[WORD_TERMS] = {1,
                                   span.fit / frames,
                                   logf(frames),
                                   span.fit / (frames > 30 ? frames : 30),
                                   (float)phones / frames,
                                   (float)first,
                                   (float)tried,
                                   tried ? trial->beaten : 0,
                                   (float)(tried && first)};
  return logistic(sdc_at(image, image->word_weights), terms, WORD_TERMS);
}

// `fit` and `frames` are those of the words, and `gap` is the longest between two of them.
static float sentence_confidence(const sdc_image* image, sdc_path path, float fit, float frames,
                                 int32_t gap, float before) {
  const float left_out = positive(fit - path.fit);
  const float outside = -(path.lead + path.trail);
  const float inside = positive(left_out - outside);
  const float terms[SENTENCE_TERMS] = {1,
                                       fit / frames,
                                       logf(1 + 10 * left_out / frames),
                                       logf(frames),
                                       logf(1 - path.lead / 10),
                                       logf(1 + inside / 10),
                                       logf(1 - path.trail / 10),
                                       outside / 100,
                                       positive((float)gap - LONG_GAP) / 100,
                                       before / 2 / (frames > 50 ? frames : 50)};
  return logistic(sdc_at(image, image->sentence_weights), terms, SENTENCE_TERMS);
}

static float combined(const sdc_image* image, float a, float b) {
  if (image->commands) return a * b;
  return a < b ? a : b;
}

sdc_result sdc_read(const sdc_image* image, sdc_path path, const sdc_span* spans,
                    const sdc_trial* trials, uint64_t start, float before, bool sentence,
                    sdc_word* words) {
  const int32_t count = path.num_words < image->max_words ? path.num_words : image->max_words;
  const sdc_entry* entries = sdc_at(image, image->words);
  int32_t gap = 0;
  float spoken = 0, fit = 0, sure = 1;
  for (int32_t i = 0; i < count; ++i) {
    const sdc_span span = spans[i];
    const sdc_entry* entry = &entries[span.word];
    const int32_t third = (span.end - span.start) / 3;
    const int32_t edge = third < image->edge ? third : image->edge;
    const bool after_pause = span.start > (i ? spans[i - 1].end : 0);
    const bool before_pause = i + 1 < count ? spans[i + 1].start > span.end : path.pause > 0;
    const int32_t first = span.start + edge * after_pause, last = span.end - edge * before_pause;
    const sdc_trial* trial = i < SDC_MOST_TRIED ? &trials[i] : NULL;
    words[i] = (sdc_word){sdc_at(image, entry->text),
                          sdc_at(image, entry->tags),
                          milliseconds(image, start + (uint64_t)first),
                          milliseconds(image, start + (uint64_t)last),
                          word_confidence(image, span, entry->phones, i == 0, trial),
                          sdc_at(image, entry->meaning)};
    if (i && span.start - spans[i - 1].end > gap) gap = span.start - spans[i - 1].end;
    spoken += (float)(span.end - span.start), fit += span.fit;
    sure = combined(image, sure, words[i].confidence);
  }
  const float rest = sentence_confidence(image, path, fit, spoken, gap, before);
  sure = sentence ? combined(image, sure, rest) : 0;
  const bool kept = sentence && sure >= image->min_confidence;
  const sdc_part* rules = sdc_at(image, image->rules);
  const char* rule = sdc_at(image, rules[kept ? entries[spans[0].word].rule : 0]);
  return (sdc_result){words, kept ? count : 0, words[0].start, words[count - 1].end, sure, rule};
}
