// Recognises speech with a model that `sdcjax export_model --format=c` has written. It allocates
// nothing and has no global state, so any number of listeners can share one image.
#ifndef SDCJAX_H
#define SDCJAX_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
  SDC_OK,
  SDC_DAMAGED_IMAGE,  // It is no image, or is cut short, or its checksum is wrong.
  SDC_OTHER_VERSION,  // It was exported for another version of this code or another config.h.
  SDC_TOO_LITTLE_MEMORY,
  SDC_MISALIGNED,  // The image must be aligned to 4 bytes, and the memory to 8.
  SDC_UNKNOWN_RULE
} sdc_status;

// What `sdc_find_match` reads of a word.
typedef struct {
  uint32_t reopened;  // A bit for each of its tags that it fills anew.
  int32_t in_number, new_number, amount;
} sdc_meaning;

// Times are milliseconds since the first sample. They wrap around after 49 days.
typedef struct {
  const char* text;
  const char* tags;  // The grammar's tags around it: strings in a row, and then an empty one.
  uint32_t start, end;
  float confidence;
  const sdc_meaning* meaning;
} sdc_word;

// One utterance. If it is rejected it has no words. It is valid until the listener is next called.
typedef struct {
  const sdc_word* words;
  int32_t num_words;
  uint32_t start, end;
  float confidence;
  const char* rule;  // The public rule that it matched. It is empty if there is none.
} sdc_result;

// One filling of a tag.
typedef struct {
  const char* name;
  const sdc_word* words;
  int32_t num_words;
  bool is_number;  // Whether the words are one number of a range, which is then its `value`.
  int32_t value;
} sdc_match;

typedef struct sdc_listener sdc_listener;

// Checks the image, and says how many bytes of memory a listener needs.
sdc_status sdc_memory(const void* image, size_t image_bytes, size_t* needed);

// Starts a recording. The listener lives in `memory`, and reads the image where it lies.
sdc_status sdc_init(const void* image, size_t image_bytes, void* memory, size_t memory_bytes,
                    sdc_listener** listener);

// Consumes samples at the model's rate, and moves `*samples` and `*count` past them. It returns
// as soon as an utterance ends, so call it until it gives NULL.
const sdc_result* sdc_feed(sdc_listener* listener, const int16_t** samples, size_t* count);

// Ends the recording; call it until it gives NULL. Later samples are ignored until `sdc_init`.
const sdc_result* sdc_finish(sdc_listener* listener);

// From now on, listens only for these public rules, whose names are parted by commas. NULL stands
// for all of them. If a name is unknown, nothing changes.
sdc_status sdc_set_rules(sdc_listener* listener, const char* rules);

// Sets the pause that ends an utterance.
void sdc_set_pause(sdc_listener* listener, uint32_t milliseconds);

// Gives the result's fillings of tags in order, from `index` 0, and false after the last.
bool sdc_find_match(const sdc_result* result, int32_t index, sdc_match* match);

// Writes the words under a tag to `text`, and returns their length as `snprintf` would.
size_t sdc_slot(const sdc_result* result, const char* tag, char* text, size_t room);

#ifdef __cplusplus
}
#endif

#endif
