// For a host: reads 16-bit little-endian mono samples from standard input, and prints a line of
// JSON as each utterance ends. It takes --rules=a,b and --pause=SECONDS.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "json.h"
#include "model.h"

enum { PIECE = 160 };

void put_character(char character) {
  putchar(character);
  if (character == '\n') (void)fflush(stdout);
}

static int fail(const char* cause) {
  (void)fprintf(stderr, "listen: %s\n", cause);
  return EXIT_FAILURE;
}

static int is_header(const void* start) {
  static const char* const headers[] = {"RIFF", "RF64", "fLaC",  "OggS",  "FORM",
                                        "NIST", ".snd", "ID3\2", "ID3\3", "ID3\4"};
  for (size_t i = 0; i < sizeof headers / sizeof *headers; ++i) {
    if (!memcmp(start, headers[i], 4)) return 1;
  }
  return 0;
}

static int listen_to(sdc_listener* listener, FILE* input) {
  int16_t piece[PIECE];
  const sdc_result* result;
  size_t count = fread(piece, sizeof *piece, PIECE, input);
  if (count > 1 && is_header(piece)) {
    return fail("standard input has a file's header; give raw samples");
  }
  while (count) {
    const int16_t* samples = piece;
    while ((result = sdc_feed(listener, &samples, &count))) put_result(result);
    count = feof(input) || ferror(input) ? 0 : fread(piece, sizeof *piece, PIECE, input);
  }
  while ((result = sdc_finish(listener))) put_result(result);
  return ferror(input) || ferror(stdout) ? fail("cannot read or write") : EXIT_SUCCESS;
}

static int run(sdc_listener* listener, char** flags) {
  for (; *flags; ++flags) {
    if (!strncmp(*flags, "--rules=", 8)) {
      if (sdc_set_rules(listener, *flags + 8)) return fail("--rules names no public rule");
    } else if (!strncmp(*flags, "--pause=", 8)) {
      char* end;
      const double seconds = strtod(*flags + 8, &end);
      if (*end || !(seconds > 0 && seconds <= 30)) return fail("--pause must be up to 30 seconds");
      sdc_set_pause(listener, (uint32_t)(1000 * seconds + 0.5));
    } else {
      return fail("it takes only --rules=a,b and --pause=SECONDS");
    }
  }
  return listen_to(listener, stdin);
}

int main(int count, char** words) {
  size_t bytes;
  if (sdc_memory(sdc_model, sdc_model_bytes, &bytes) != SDC_OK) {
    return fail("the image in model.c is damaged, or was exported for other code");
  }
  sdc_listener* listener;
  void* memory = malloc(bytes);
  const sdc_status status = sdc_init(sdc_model, sdc_model_bytes, memory, bytes, &listener);
  const int outcome = status ? fail("out of memory") : run(listener, words + (count > 0));
  free(memory);
  return outcome;
}
