// The image that `sdcjax export_model` wrote to model.c.
#ifndef SDC_MODEL_H
#define SDC_MODEL_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

extern const uint32_t sdc_model[];
extern const size_t sdc_model_bytes;
extern const uint32_t sdc_model_sample_rate;

#ifdef __cplusplus
}
#endif

#endif
