// Reads what a grammar's tags matched, as language/meanings.py does.

#include <string.h>

#include "sdcjax.h"

static size_t append(const char* more, char* text, size_t length, size_t room) {
  for (; *more; ++more, ++length) {
    if (length < room) text[length] = *more;
  }
  return length;
}

// The place of `tag` among the word's tags, or -1.
static int32_t place_of(const sdc_word* word, const char* tag) {
  int32_t place = 0;
  for (const char* each = word->tags; *each; each += strlen(each) + 1, ++place) {
    if (!strcmp(each, tag)) return place;
  }
  return -1;
}

size_t sdc_slot(const sdc_result* result, const char* tag, char* text, size_t room) {
  size_t length = 0;
  for (int32_t i = 0; i < result->num_words; ++i) {
    if (place_of(&result->words[i], tag) < 0) continue;
    length = append(length ? " " : "", text, length, room);
    length = append(result->words[i].text, text, length, room);
  }
  if (room) text[length < room ? length : room - 1] = '\0';
  return length;
}

// Whether word `i` goes on with a filling of `tag` that the word before it is in.
static bool continues(const sdc_result* result, int32_t i, const char* tag) {
  if (i < 1 || i >= result->num_words || place_of(&result->words[i - 1], tag) < 0) return false;
  const int32_t place = place_of(&result->words[i], tag);
  return place >= 0 && !(result->words[i].meaning->reopened >> place & 1);
}

static void read_number(sdc_match* match) {
  int32_t sign = 1, total = 0, group = 0;
  for (int32_t i = 0; i < match->num_words; ++i) {
    const sdc_meaning* meaning = match->words[i].meaning;
    if (!meaning->in_number || (i && meaning->new_number)) return;
    if (meaning->amount < 0) {
      sign = -1;
    } else if (meaning->amount < 100) {
      group += meaning->amount;
    } else if (meaning->amount == 100) {
      group *= 100;
    } else {
      total += group * meaning->amount, group = 0;
    }
  }
  match->is_number = true, match->value = sign * (total + group);
}

bool sdc_find_match(const sdc_result* result, int32_t index, sdc_match* match) {
  for (int32_t i = 0; i < result->num_words; ++i) {
    for (const char* tag = result->words[i].tags; *tag; tag += strlen(tag) + 1) {
      if (continues(result, i, tag) || index-- != 0) continue;
      *match = (sdc_match){tag, &result->words[i], 1, false, 0};
      while (continues(result, i + match->num_words, tag)) ++match->num_words;
      read_number(match);
      return true;
    }
  }
  return false;
}
