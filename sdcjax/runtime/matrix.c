// The product of a vector and a matrix of few-bit codes, in integers.

#include <math.h>
#include <string.h>

#include "stages.h"

#ifdef __ARM_FEATURE_SIMD32
#include <arm_acle.h>
#endif

// `sum` plus two products: of the halves of `codes`, and of two neighbouring inputs.
static inline int32_t add_pair(int32_t sum, uint32_t codes, const int16_t* inputs) {
#ifdef __ARM_FEATURE_SIMD32
  int32_t pair;
  memcpy(&pair, inputs, sizeof pair);
  return __smlad((int32_t)codes, pair, sum);
#else
  return sum + (int32_t)(codes & 0xFFFF) * inputs[0] + (int32_t)(codes >> 16) * inputs[1];
#endif
}

// Takes two rows at once, so that each input is loaded half as often. The compiler makes a copy
// for each number of `fields`, in which the shifts and masks are constants.
static inline void multiply(const uint32_t* codes, const int16_t* inputs, int32_t count,
                            float* outputs, int32_t rows, const int fields) {
  const int bits = 16 / fields;
  const uint32_t mask = ((1U << bits) - 1) * 0x10001U;
  const ptrdiff_t words = (count + 2 * fields - 1) / (2 * fields);
  for (int32_t row = 0; row < rows; row += 2) {
    const int32_t next = row + 1 < rows ? row + 1 : row;
    const uint32_t *upper = codes + row * words, *lower = codes + next * words;
    const int16_t* x = inputs;
    int32_t above = 0, below = 0;
    for (const uint32_t* end = upper + words; upper < end;) {
      const uint32_t a = *upper++, b = *lower++;
      above = add_pair(above, a & mask, x), below = add_pair(below, b & mask, x);
      if (fields > 1) {
        above = add_pair(above, a >> bits & mask, x + 2);
        below = add_pair(below, b >> bits & mask, x + 2);
      }
      if (fields > 2) {
        above = add_pair(above, a >> 2 * bits & mask, x + 4);
        below = add_pair(below, b >> 2 * bits & mask, x + 4);
      }
      x += (ptrdiff_t)2 * fields;
    }
    outputs[row] = (float)above, outputs[next] = (float)below;
  }
}

void sdc_multiply(const sdc_image* image, const sdc_matrix* matrix, const float* inputs,
                  int16_t* scratch, float* outputs) {
  const int32_t count = matrix->inputs, rows = matrix->outputs;
  float peak = 1e-20F;
  for (int32_t i = 0; i < count; ++i) peak = fabsf(inputs[i]) > peak ? fabsf(inputs[i]) : peak;
  const float scale = (float)matrix->loudest / peak;
  int32_t total = 0;
  for (int32_t i = 0; i < count; ++i) {
    scratch[i] = (int16_t)((int32_t)(inputs[i] * scale + 32768.5F) - 32768);
    total += scratch[i];
  }
  const uint32_t* codes = sdc_at(image, matrix->weights.codes);
  switch (matrix->fields) {
    case 1: multiply(codes, scratch, count, outputs, rows, 1); break;
    case 2: multiply(codes, scratch, count, outputs, rows, 2); break;
    default: multiply(codes, scratch, count, outputs, rows, 3);
  }
  const float step = matrix->weights.step / scale;
  const float offset = matrix->weights.low * (float)total / scale;
  for (int32_t row = 0; row < rows; ++row) outputs[row] = step * outputs[row] + offset;
}
