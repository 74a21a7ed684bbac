// Kaldi's cepstra, as features/_cepstra.py computes them.

#include <float.h>
#include <string.h>

#include "stages.h"

// The C libraries' logarithms differ in the last bit. With this one, all machines hear the same.
static float logarithm(float x) {
  const uint32_t root_of_half = 0x3F3504F3, one = 0x3F800000;
  uint32_t bits;
  memcpy(&bits, &x, sizeof bits);
  bits += one - root_of_half;
  const int32_t exponent = (int32_t)(bits >> 23) - 127;
  bits = (bits & 0x7FFFFF) + root_of_half;
  memcpy(&x, &bits, sizeof x);
  const float s = (x - 1) / (x + 1), t = s * s;
  return (float)exponent * 0.69314718F + s * (2 + t * (2.0F / 3 + t * (2.0F / 5 + t * (2.0F / 7))));
}

static float floored_logarithm(float x) { return logarithm(x > FLT_EPSILON ? x : FLT_EPSILON); }

static sdc_complex times(sdc_complex a, sdc_complex b) {
  return (sdc_complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

static sdc_complex plus(sdc_complex a, sdc_complex b) {
  return (sdc_complex){a.re + b.re, a.im + b.im};
}

static sdc_complex minus(sdc_complex a, sdc_complex b) {
  return (sdc_complex){a.re - b.re, a.im - b.im};
}

// The Fourier transform of points in bit-reversed order, in radix 4. The twiddles are those of
// twice the size.
static void transform(sdc_complex* z, ptrdiff_t size, const sdc_complex* twiddles) {
  ptrdiff_t q = 1;
  if (size & 0x2AAAAAAA) {  // An odd power of two.
    for (sdc_complex* x = z; x < z + size; x += 2) {
      const sdc_complex a = x[0], b = x[1];
      x[0] = plus(a, b), x[1] = minus(a, b);
    }
    q = 2;
  }
  for (; q < size; q *= 4) {
    const ptrdiff_t stride = size / (2 * q);
    for (ptrdiff_t j = 0; j < q; ++j) {
      const sdc_complex w1 = twiddles[j * stride], w2 = twiddles[2 * j * stride];
      const sdc_complex w3 = twiddles[3 * j * stride];
      for (ptrdiff_t start = j; start < size; start += 4 * q) {
        sdc_complex* x = z + start;
        const sdc_complex a = x[0], b = times(x[q], w2);
        const sdc_complex c = times(x[2 * q], w1), d = times(x[3 * q], w3);
        const sdc_complex even = plus(a, b), odd = plus(c, d), rest = minus(a, b);
        const sdc_complex turned = {c.im - d.im, d.re - c.re};
        x[0] = plus(even, odd), x[q] = plus(rest, turned);
        x[2 * q] = minus(even, odd), x[3 * q] = minus(rest, turned);
      }
    }
  }
}

// From the transform of real samples taken in pairs, to four times their power, left in `re`.
static void power(sdc_complex* z, ptrdiff_t size, const sdc_complex* twiddles) {
  z[size] = z[0];
  for (ptrdiff_t k = 0; k <= size / 2; ++k) {
    const sdc_complex a = z[k], b = z[size - k], even = {a.re + b.re, a.im - b.im};
    const sdc_complex odd = times((sdc_complex){a.im + b.im, b.re - a.re}, twiddles[k]);
    const sdc_complex low = plus(even, odd), high = minus(even, odd);
    z[k].re = low.re * low.re + low.im * low.im;
    z[size - k].re = high.re * high.re + high.im * high.im;
  }
}

// Centres, emphasises and tapers a frame into the spectrum's memory.
static void load(sdc_cepstra* c, const int16_t* samples, float mean) {
  const sdc_image* image = c->image;
  const float *window = sdc_at(image, image->window), emphasis = image->preemphasis;
  const uint16_t* reversed = sdc_at(image, image->reversed);
  const float offset = mean * (1 - emphasis);
  float before = samples[0];  // The first is its own neighbour. The window is zero past the last.
  memset(c->spectrum, 0, (size_t)(image->fft_length / 2) * sizeof *c->spectrum);
  for (const int16_t* end = samples + image->window_length; samples < end; samples += 2) {
    const float first = samples[0], second = samples[1];
    c->spectrum[*reversed++] = (sdc_complex){(first - emphasis * before - offset) * window[0],
                                             (second - emphasis * first - offset) * window[1]};
    before = second, window += 2;
  }
}

// A constant frame would be a far outlier, so it is replaced by noise of unit variance.
static const int16_t* dithered(sdc_cepstra* c) {
  int16_t* noise = c->samples + c->image->window_length + 1;
  for (int32_t i = 0; i < c->image->window_length; ++i) {
    c->dither = c->dither * 1664525U + 1013904223U;
    int bits = 0;
    for (int bit = 28; bit < 32; ++bit) bits += (int)(c->dither >> bit & 1);
    noise[i] = (int16_t)(bits - 2);
  }
  return noise;
}

static void filter(sdc_cepstra* c) {
  const sdc_image* image = c->image;
  const uint16_t* bins = sdc_at(image, image->filter_bins);
  const float *weights = sdc_at(image, image->filters), *cosines = sdc_at(image, image->cosines);
  for (int32_t f = 0; f < image->num_filters; ++f, bins += 2) {
    const sdc_complex *bin = c->spectrum + bins[0], *end = bin + bins[1];
    float sum = 0;
    while (bin < end) sum += *weights++ * (bin++)->re;
    c->logs[f] = floored_logarithm(sum + (float)image->live);
  }
  for (int32_t i = 0; i < image->num_cepstra; ++i) {
    float sum = 0;
    for (int32_t f = 0; f < image->num_filters; ++f) sum += *cosines++ * c->logs[f];
    c->row[i] = sum;
  }
}

// Whether the mean counts this frame: it leaves out all but the start of a long pause.
static bool is_near_speech(sdc_cepstra* c) {
  const sdc_image* image = c->image;
  const float level = c->row[0] * image->level_unit, drifted = c->floor + image->floor_drift;
  c->floor = level < drifted ? level : drifted;
  c->quiet += c->quiet <= image->pause_frames;
  if (level > c->floor + image->speech_rise) c->quiet = 0;
  return c->quiet <= image->pause_frames;
}

static void subtract_mean(sdc_cepstra* c, bool audible) {
  const bool counted = audible && is_near_speech(c);
  c->heard += counted && c->heard < c->image->mean_frames;
  for (int32_t i = 0; i < c->image->num_cepstra; ++i) {
    if (counted) c->mean[i] += (c->row[i] - c->mean[i]) / (float)c->heard;
    c->row[i] -= c->mean[i];
  }
}

static void analyse(sdc_cepstra* c) {
  const sdc_image* image = c->image;
  const int32_t length = image->window_length;
  int32_t same = 1, total = 0;
  while (!image->live && same < length && c->samples[same] == c->samples[0]) ++same;
  const int16_t* samples = same < length ? c->samples : dithered(c);
  for (int32_t i = 0; i < length; ++i) total += samples[i];
  const float mean = (float)total / (float)length;
  load(c, samples, mean);
  transform(c->spectrum, image->fft_length / 2, sdc_at(image, image->twiddles));
  power(c->spectrum, image->fft_length / 2, sdc_at(image, image->twiddles));
  filter(c);
  if (image->log_energy) {
    float energy = 0;
    for (int32_t i = 0; i < length; ++i) {
      const float centred = (float)samples[i] - mean;
      energy += centred * centred;
    }
    c->row[0] = floored_logarithm(energy);
  }
  if (image->mean_frames) subtract_mean(c, same < length);
}

const float* sdc_cepstra_feed(sdc_cepstra* c, const int16_t** samples, size_t* count) {
  const int32_t length = c->image->window_length, shift = c->image->shift;
  while (*count && c->filled < length) {
    const size_t wanted = (size_t)(c->filled < 0 ? -c->filled : length - c->filled);
    const size_t taken = *count < wanted ? *count : wanted;
    if (c->filled >= 0) memcpy(c->samples + c->filled, *samples, taken * sizeof **samples);
    c->filled += (int32_t)taken, *samples += taken, *count -= taken;
  }
  if (c->filled < length) return NULL;
  analyse(c);
  c->filled -= shift;
  for (int32_t i = 0; i < c->filled; ++i) c->samples[i] = c->samples[i + shift];
  return c->row;
}

sdc_cepstra sdc_cepstra_lay_out(const sdc_image* image, sdc_arena* arena) {
  sdc_cepstra c = {.image = image, .floor = FLT_MAX};
  const size_t frame = (size_t)image->window_length + 1;  // Samples are read in pairs.
  c.samples = sdc_take(arena, image->live ? frame : 2 * frame, sizeof *c.samples);
  c.spectrum = sdc_take(arena, (size_t)image->fft_length / 2 + 1, sizeof *c.spectrum);
  c.logs = sdc_take(arena, (size_t)image->num_filters, sizeof *c.logs);
  c.row = sdc_take(arena, (size_t)image->num_cepstra, sizeof *c.row);
  c.mean = sdc_take(arena, (size_t)image->num_cepstra, sizeof *c.mean);
  return c;
}
