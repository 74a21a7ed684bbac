#include "json.h"

#include <stdbool.h>
#include <string.h>

void put_text(const char* text) {
  while (*text) put_character(*text++);
}

void put_number(uint32_t number) {
  uint32_t unit = 1;
  while (number / unit >= 10) unit *= 10;
  for (; unit; unit /= 10) put_character((char)('0' + number / unit % 10));
}

static void put_thousandths(const char* before, uint32_t number) {
  put_text(before), put_number(number / 1000), put_character('.');
  for (uint32_t unit = 100; unit; unit /= 10) put_number(number / unit % 10);
}

static void put_escaped(const char* text) {
  for (; *text; ++text) {
    const unsigned char code = (unsigned char)*text;
    if (code < ' ' || code == '"' || code == '\\') {
      put_text("\\u00"), put_number(code / 16), put_character("0123456789abcdef"[code % 16]);
    } else {
      put_character(*text);
    }
  }
}

static void put_measures(uint32_t start, uint32_t end, float confidence) {
  put_thousandths(", \"start\": ", start);
  put_thousandths(", \"end\": ", end);
  put_thousandths(", \"confidence\": ", (uint32_t)(confidence * 2000 + 1) / 2);
}

static bool has_tag(const sdc_word* word, const char* tag) {
  const char* each = word->tags;
  while (*each && strcmp(each, tag) != 0) each += strlen(each) + 1;
  return *each != '\0';
}

// The words under a tag or, without one, all of them.
static void put_words(const sdc_result* result, const char* tag) {
  const char* separator = "";
  put_character('"');
  for (int32_t i = 0; i < result->num_words; ++i) {
    if (tag && !has_tag(&result->words[i], tag)) continue;
    put_text(separator), put_escaped(result->words[i].text);
    separator = " ";
  }
  put_character('"');
}

static void put_slots(const sdc_result* result) {
  const char* separator = "\"";
  for (int32_t i = 0; i < result->num_words; ++i) {
    for (const char* tag = result->words[i].tags; *tag; tag += strlen(tag) + 1) {
      int32_t first = 0;
      while (!has_tag(&result->words[first], tag)) ++first;
      if (first < i) continue;
      put_text(separator), put_escaped(tag), put_text("\": "), put_words(result, tag);
      separator = ", \"";
    }
  }
}

static void put_matches(const sdc_result* result) {
  sdc_match match;
  for (int32_t i = 0; sdc_find_match(result, i, &match); ++i) {
    const sdc_result part = {.words = match.words, .num_words = match.num_words};
    put_text(i ? ", {\"name\": \"" : "{\"name\": \""), put_escaped(match.name);
    put_text("\", \"text\": "), put_words(&part, NULL), put_text(", \"value\": ");
    if (match.is_number) {
      put_text(match.value < 0 ? "-" : "");
      put_number((uint32_t)(match.value < 0 ? -match.value : match.value));
    } else {
      put_words(&part, NULL);
    }
    put_character('}');
  }
}

void put_result(const sdc_result* result) {
  put_text("{\"text\": "), put_words(result, NULL);
  put_measures(result->start, result->end, result->confidence);
  put_text(", \"words\": [");
  for (int32_t i = 0; i < result->num_words; ++i) {
    const sdc_word* word = &result->words[i];
    put_text(i ? ", {\"word\": \"" : "{\"word\": \""), put_escaped(word->text), put_character('"');
    put_measures(word->start, word->end, word->confidence), put_character('}');
  }
  put_text("], \"slots\": {"), put_slots(result);
  put_text("}, \"rule\": \""), put_escaped(result->rule);
  put_text("\", \"matches\": ["), put_matches(result), put_text("]}\n");
}
