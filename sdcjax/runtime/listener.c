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
  sdc_rivals rivals;
  sdc_search* search;
  sdc_span* spans;
  uint8_t* barred;  // For each word, whether it begins a rule that is not listened for.
  // A sentence that was whole at a short pause is held back, until it is clear whether it goes on.
  sdc_word *words, *held_words;
  sdc_result result, held;
  bool holding, ended;  // If `ended`, the next result is ready.
  uint64_t start;       // The frame at which the search began.
  int32_t frames;       // Since then.
  int32_t begun;        // Of those, the frames of sentences that have been given out.
  int32_t forked;       // And the frames up to the latest short pause.
  int32_t quiet;        // The frames for which silence has been the best phone.
  // The fit of silence to recent sound that was no command: now, at the start, and at the fork.
  float talk, before, before_fork;
  int32_t end_pause;
  bool finished;
};

static sdc_path best_path(sdc_listener* l, bool complete) {
  return sdc_search_best(l->search, complete, l->spans, l->image->max_words);
}

// Whether the path that was last asked for is a new sentence, which began after the held one.
static bool follows_held(const sdc_listener* l, sdc_path path) {
  return l->holding && (!path.num_words || l->spans[0].start >= l->forked);
}

// Of the path that was last asked for. A rule that is not listened for makes no sentence.
static sdc_result result_of(sdc_listener* l, sdc_path path, bool whole, sdc_word* words) {
  const bool barred = l->barred && l->barred[l->spans[0].word];
  const bool sentence = (whole || !l->image->closed) && !barred;
  const bool follows = follows_held(l, path);
  sdc_rivals_try(&l->rivals, &l->scorer, l->spans, path.num_words, l->start,
                 follows ? l->forked : l->begun, l->frames);
  const sdc_result result = sdc_read(l->image, path, l->spans, l->rivals.trials, l->start,
                                     follows ? l->before_fork : l->before, sentence, words);
  l->talk *= 1 - result.confidence;
  return result;
}

static const sdc_result* end_utterance(sdc_listener* l) {
  sdc_path path = best_path(l, true);
  const bool whole = path.score > -INFINITY;
  if (!whole) path = best_path(l, false);
  const bool held = follows_held(l, path);
  if (path.num_words) l->result = result_of(l, path, whole, l->words);
  sdc_search_reset(l->search);
  l->start += (uint64_t)l->frames, l->frames = l->begun = l->forked = 0;
  l->before = l->talk, l->holding = false, l->ended = held && path.num_words;
  if (held) return &l->held;
  return path.num_words ? &l->result : NULL;
}

// At a short pause after the `whole` sentence, another may begin. Gives the one before, if any.
static const sdc_result* hold(sdc_listener* l, sdc_path whole) {
  const bool held = follows_held(l, whole);
  sdc_word* spare = l->words;
  l->result = l->held, l->words = l->held_words, l->held_words = spare;
  l->held = result_of(l, whole, true, l->held_words);
  if (held) l->begun = l->forked, l->before = l->before_fork;
  l->holding = true, l->forked = l->frames, l->before_fork = l->talk;
  sdc_search_fork(l->search, whole.score - l->image->new_sentence);
  return held ? &l->result : NULL;
}

static const sdc_result* decide(sdc_listener* l) {
  const sdc_image* image = l->image;
  const sdc_path path = sdc_search_best(l->search, false, NULL, 0);
  const bool full = path.num_words + image->step > image->max_words;
  if (full || l->frames - l->begun >= image->longest || path.score == -INFINITY) {
    return end_utterance(l);
  }
  if (!path.num_words) {
    return path.pause >= image->quiet && l->quiet >= image->quiet ? end_utterance(l) : NULL;
  }
  if (path.pause >= l->end_pause + image->unfinished_pause) return end_utterance(l);
  const bool fresh =
      image->commands && path.pause >= image->short_pause && l->forked <= l->frames - path.pause;
  if (path.pause < l->end_pause && !fresh) return NULL;
  const sdc_path whole = best_path(l, true);
  if (!whole.num_words || whole.score <= path.score - image->finished) return NULL;
  return path.pause >= l->end_pause ? end_utterance(l) : hold(l, whole);
}

static const sdc_result* hear(sdc_listener* l, sdc_observed observed) {
  sdc_scorer* scorer = &l->scorer;
  const int32_t step = l->image->step;
  const sdc_frame frame = {scorer->emitted, scorer->fits, NULL, NULL, sdc_score_state, scorer};
  if (!observed.frames) return NULL;
  sdc_rivals_keep(&l->rivals, observed.row);
  sdc_scorer_begin(scorer, observed.row, l->image->commands || l->frames % step == 0);
  for (int32_t i = 0; i < observed.frames; ++i) sdc_search_advance(l->search, &frame);
  l->frames += observed.frames;
  if (l->frames % step) return NULL;
  l->quiet = scorer->behind[0] < 0 ? 0 : l->quiet + step * (l->quiet < l->image->quiet);
  l->talk = l->image->fading * l->talk + (float)step * scorer->silence_fit;
  return decide(l);
}

static const sdc_result* ready(sdc_listener* l) {
  const bool ended = l->ended;
  l->ended = false;
  return ended ? &l->result : NULL;
}

// Whether `name` is among the `names`, which are parted by commas.
static bool is_listed(const char* name, const char* names) {
  const size_t length = strlen(name);
  for (;; ++names) {
    if (strcspn(names, ",") == length && !strncmp(names, name, length)) return true;
    if (!(names = strchr(names, ','))) return false;
  }
}

sdc_status sdc_set_rules(sdc_listener* l, const char* rules) {
  const sdc_image* image = l->image;
  const sdc_part* names = sdc_at(image, image->rules);
  for (const char* each = rules; each && *each; each += *each == ',') {
    const size_t length = strcspn(each, ",");
    bool known = false;
    for (int32_t rule = 1; rule < image->num_rules; ++rule) {
      const char* name = sdc_at(image, names[rule]);
      known = known || (strlen(name) == length && !strncmp(name, each, length));
    }
    if (!known) return SDC_UNKNOWN_RULE;
    each += length;
  }
  const sdc_entry* entries = sdc_at(image, image->words);
  for (int32_t word = 0; l->barred && word < image->num_entries; ++word) {
    const int32_t rule = entries[word].rule;
    l->barred[word] = rules && rule && !is_listed(sdc_at(image, names[rule]), rules);
  }
  return SDC_OK;
}

void sdc_set_pause(sdc_listener* l, uint32_t milliseconds) {
  const uint64_t samples = (uint64_t)milliseconds * (uint64_t)l->image->sample_rate;
  const uint64_t frame = 1000 * (uint64_t)l->image->shift, frames = (samples + frame - 1) / frame;
  const int32_t longest = l->image->longest;
  l->end_pause = frames < 1 ? 1 : (int32_t)(frames < (uint64_t)longest ? frames : (uint64_t)longest);
}

const sdc_result* sdc_feed(sdc_listener* l, const int16_t** samples, size_t* count) {
  const sdc_result* result = ready(l);
  if (l->finished && *count) *samples += *count, *count = 0;
  while (*count && !result) {
    const float* cepstra = sdc_cepstra_feed(&l->cepstra, samples, count);
    if (cepstra) result = hear(l, sdc_observe(&l->observer, cepstra));
  }
  return result;
}

const sdc_result* sdc_finish(sdc_listener* l) {
  l->finished = true;
  if (l->ended) return ready(l);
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
  const sdc_search_settings settings = {
      m->language_weight, m->word_penalty, m->beam,       m->onset,      m->gap_weight,
      m->gap_most,        m->max_active,   m->max_tokens, m->max_records};
  sdc_listener *placed = sdc_take(arena, 1, sizeof *placed), l = {.image = m, .end_pause = m->end_pause};
  l.cepstra = sdc_cepstra_lay_out(m, arena);
  l.observer = sdc_observer_lay_out(m, arena);
  l.scorer = sdc_scorer_lay_out(m, arena);
  l.rivals = sdc_rivals_lay_out(m, arena);
  l.spans = sdc_take(arena, (size_t)m->max_words, sizeof *l.spans);
  l.words = sdc_take(arena, (size_t)m->max_words, sizeof *l.words);
  l.held_words = sdc_take(arena, m->commands ? (size_t)m->max_words : 0, sizeof *l.words);
  if (m->num_rules > 1) l.barred = sdc_take(arena, (size_t)m->num_entries, 1);
  void* search = sdc_take(arena, 1, sdc_search_size(&network, &settings));
  if (placed) {
    l.search = sdc_search_init(search, &network, sdc_at(m, m->transitions), &settings);
    sdc_search_bar(l.search, l.barred);
    *placed = l;
    sdc_set_rules(placed, sdc_at(m, m->first_rules));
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
