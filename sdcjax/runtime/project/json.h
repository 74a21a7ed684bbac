// Prints results as `sdcjax listen` does, without the C library's printf.
#ifndef SDC_JSON_H
#define SDC_JSON_H

#include "sdcjax.h"

#ifdef __cplusplus
extern "C" {
#endif

// The program supplies this.
void put_character(char character);

void put_text(const char* text);
void put_number(uint32_t number);
void put_result(const sdc_result* result);

#ifdef __cplusplus
}
#endif

#endif
