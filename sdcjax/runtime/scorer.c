// An SDCHMM's scores, in integers. Each row gets one table of the costs of all prototypes, and a
// Gaussian is a sum of look-ups in it.

#include <math.h>
#include <string.h>

#include "search.h"
#include "stages.h"

#ifdef __GNUC__
#define SDC_INLINE __attribute__((always_inline)) static inline
#else
#define SDC_INLINE static inline
#endif

enum { MOST_COST_BITS = 0x477FFF00 };  // Those of the float 65535.

static float cost_of(const sdc_deviation* deviations, float x, const uint8_t* codes) {
  const sdc_deviation deviation = deviations[codes[1]];
  const float distance = (x - (float)codes[0]) * deviation.factor;
  return distance * distance + deviation.cost;
}

// Fills in one stream's costs, from the next of the `columns` and `codes`.
static const uint8_t* tabulate(sdc_scorer* s, const float* row, const sdc_column* columns,
                               const uint16_t* stream, const uint8_t* codes, uint16_t* costs) {
  const sdc_deviation* deviations = sdc_at(s->image, s->image->deviations);
  float *sums = s->sums, *end = sums + stream[1];
  for (const sdc_column* column = columns; column < columns + stream[0]; ++column) {
    const float x = (row[column->feature] - column->low) * column->scale;
    if (column == columns) {
      for (float* sum = sums; sum < end; ++sum, codes += 2) *sum = cost_of(deviations, x, codes);
    } else {
      for (float* sum = sums; sum < end; ++sum, codes += 2) *sum += cost_of(deviations, x, codes);
    }
  }
  // No sum is negative, so their bits compare as they do, and at less cost.
  uint32_t lowest = UINT32_MAX, bits;
  for (const float* sum = sums; sum < end; ++sum) {
    memcpy(&bits, sum, sizeof bits);
    lowest = bits < lowest ? bits : lowest;
  }
  float least;
  memcpy(&least, &lowest, sizeof least);
  for (const float* sum = sums; sum < end; ++sum) {
    const float cost = *sum - (least - 0.5F);
    memcpy(&bits, &cost, sizeof bits);
    *costs++ = bits < MOST_COST_BITS ? (uint16_t)cost : UINT16_MAX;
  }
  return codes;
}

static int32_t words_a_gaussian(const sdc_image* image, int32_t bits) {
  return (image->num_streams + 32 / bits - 1) / (32 / bits);
}

// The cost of a state. The compiler makes a copy for each usual number of `bits`, in which a word's
// look-ups are unrolled. The table has rows of zeros for the links that pad the last word.
SDC_INLINE int32_t mixture_cost(const sdc_scorer* s, int32_t state, const int32_t bits) {
  const sdc_image* image = s->image;
  const uint32_t* bounds = (const uint32_t*)sdc_at(image, image->gaussians) + state;
  const uint16_t* weights = sdc_at(image, image->weights);
  const uint8_t* log_add = sdc_at(image, image->log_add);
  const ptrdiff_t each = 32 / bits, words = words_a_gaussian(image, bits);
  const uint32_t *links = sdc_at(image, image->links), mask = (1U << bits) - 1;
  int32_t total = INT32_MAX - SDC_LOG_ADD_SIZE;
  for (uint32_t gaussian = bounds[0]; gaussian < bounds[1]; ++gaussian) {
    const uint32_t *link = links + (ptrdiff_t)gaussian * words, *end = link + words;
    const uint16_t* costs = s->costs;
    int32_t cost = weights[gaussian];
    // No cost is negative, so a Gaussian is given up as soon as it is too far behind to count.
    do {
      const uint32_t word = *link++;
#pragma GCC unroll 8
      for (ptrdiff_t k = 0; k < each; ++k) cost += (costs + (k << bits))[word >> k * bits & mask];
      costs += each << bits;
    } while (link < end && cost < total + SDC_LOG_ADD_SIZE);
    const int32_t gap = cost < total ? total - cost : cost - total;
    total = (cost < total ? cost : total) - (gap < SDC_LOG_ADD_SIZE ? log_add[gap] : 0);
  }
  return total;
}

// A state's log-likelihood, but for a term that all states share.
static float score(const sdc_scorer* s, int32_t state) {
  int32_t cost;
  switch (s->image->link_bits) {
    case 4: cost = mixture_cost(s, state, 4); break;
    case 5: cost = mixture_cost(s, state, 5); break;
    case 6: cost = mixture_cost(s, state, 6); break;
    default: cost = mixture_cost(s, state, s->image->link_bits);
  }
  return (float)cost * (-1.0F / SDC_COSTS_PER_NAT);
}

static float clipped_fit(const sdc_image* image, float behind) {
  const float fit = behind * image->inverse_usual_spread;
  return fit > 0 ? 0 : fit > image->worst_fit ? fit : image->worst_fit;
}

// A state's fit is partly that of its phone's best judge, as in recognition/judges.py.
static void set_fit(sdc_scorer* s, int32_t state) {
  const sdc_image* image = s->image;
  const uint16_t phone = ((const uint16_t*)sdc_at(image, image->phones))[state];
  const float own = s->emitted[state] - s->best;
  s->fits[state] = clipped_fit(image, own > s->behind[phone] ? own : s->behind[phone]);
  if (phone) {
    const float fit = clipped_fit(image, own);
    s->fits[state] += image->own_share * (fit - s->fits[state]);
    s->fits[state] -= image->steepness * fit * fit + s->loss;
  } else if (own < -image->pause_floor) {
    s->emitted[state] = s->best - image->pause_floor;
  }
}

void sdc_score_state(void* scorer, int32_t state) {
  sdc_scorer* s = scorer;
  s->emitted[state] = score(s, state);
  set_fit(s, state);
}

float sdc_emitted(sdc_scorer* s, int32_t state) {
  if (s->emitted[state] == SDC_UNSCORED) s->emitted[state] = score(s, state);
  return s->emitted[state];
}

static void judge_phones(sdc_scorer* s) {
  const sdc_image* image = s->image;
  const uint16_t* phones = sdc_at(image, image->phones);
  for (int32_t phone = 0; phone < image->num_phones; ++phone) s->behind[phone] = -INFINITY;
  s->best = -INFINITY;
  for (int32_t state = 0; state < image->num_judges; ++state) {
    const float own = s->emitted[state] = score(s, state);
    if (own > s->behind[phones[state]]) s->behind[phones[state]] = own;
    if (own > s->best) s->best = own, s->leader = state;
  }
  for (int32_t phone = 0; phone < image->num_phones; ++phone) s->behind[phone] -= s->best;
  s->silence_fit = clipped_fit(image, s->behind[0]);
  s->loss = image->like_silence * (s->silence_fit - image->worst_fit);
  if (image->garbage && s->behind[image->garbage] == 0) s->loss += image->like_garbage;
  for (int32_t state = 0; state < image->num_judges; ++state) set_fit(s, state);
}

void sdc_scorer_begin(sdc_scorer* s, const float* row, bool judge) {
  const sdc_image* image = s->image;
  const uint16_t* stream = sdc_at(image, image->streams);
  const sdc_column* columns = sdc_at(image, image->columns);
  const uint8_t* codes = sdc_at(image, image->codebooks);
  uint16_t* costs = s->costs;
  for (int32_t k = 0; k < image->num_streams; ++k) {
    codes = tabulate(s, row, columns, stream, codes, costs);
    columns += stream[0], stream += 2, costs += (ptrdiff_t)1 << image->link_bits;
  }
  for (float *each = s->emitted, *end = each + image->num_states; each < end; ++each) {
    *each = SDC_UNSCORED;
  }
  if (judge) {
    judge_phones(s);
  } else {
    s->best = score(s, s->leader);
  }
}

sdc_scorer sdc_scorer_lay_out(const sdc_image* image, sdc_arena* arena) {
  sdc_scorer s = {.image = image};
  const int32_t bits = image->link_bits, rows = words_a_gaussian(image, bits) * (32 / bits);
  const size_t prototypes = (size_t)1 << bits;
  s.costs = sdc_take(arena, (size_t)rows * prototypes, sizeof *s.costs);
  s.sums = sdc_take(arena, prototypes, sizeof *s.sums);
  s.emitted = sdc_take(arena, (size_t)image->num_states, sizeof *s.emitted);
  const int32_t fits = image->num_states > image->most_cells ? image->num_states : image->most_cells;
  s.fits = sdc_take(arena, (size_t)fits, sizeof *s.fits);
  s.behind = sdc_take(arena, (size_t)image->num_phones, sizeof *s.behind);
  return s;
}
