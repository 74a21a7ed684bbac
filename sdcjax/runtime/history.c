// A path's words are a chain of records. Those that no path needs are collected, so memory does
// not grow with frames times units.

#include "tokens.h"

static int32_t renumbered(const sdc_record* records, int32_t record) {
  return record < 0 ? -1 : records[record].moved;
}

int32_t sdc_collect(sdc_record* records, int32_t num_records, sdc_token* tokens,
                    int32_t num_tokens) {
  for (int32_t r = 0; r < num_records; ++r) records[r].moved = -1;
  for (int32_t i = 0; i < num_tokens; ++i) {
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      int32_t r = tokens[i].traces[lane].record;
      for (; r >= 0 && records[r].moved < 0; r = records[r].previous) records[r].moved = 0;
    }
  }
  int32_t kept = 0;
  for (int32_t r = 0; r < num_records; ++r) {
    if (records[r].moved < 0) continue;
    records[r].moved = (sdc_index)kept++;
    records[r].previous = (sdc_index)renumbered(records, records[r].previous);
  }
  for (int32_t i = 0; i < num_tokens; ++i) {
    for (int lane = 0; lane < SDC_LANES; ++lane) {
      sdc_trace* trace = &tokens[i].traces[lane];
      trace->record = renumbered(records, trace->record);
    }
  }
  for (int32_t r = 0; r < num_records; ++r) {
    if (records[r].moved >= 0) records[records[r].moved] = records[r];
  }
  return kept;
}

static const sdc_record* before(const sdc_record* records, const sdc_record* record) {
  return record->previous < 0 ? NULL : &records[record->previous];
}

sdc_path sdc_trace_back(const sdc_record* records, sdc_record last, sdc_span* words, int32_t room) {
  sdc_path path = {0, 0, 0, 0, 0, 0};
  int32_t spoken = 0;
  for (const sdc_record* each = &last; each; each = before(records, each)) {
    path.fit += each->fit;
    if (each->word >= 0 && path.num_words++ == 0) spoken = each->end;
    path.lead = each->word < 0 ? path.lead + each->fit : 0;
    if (!path.num_words) path.trail += each->fit;
  }
  path.pause = last.word == SDC_PAUSE ? last.end - spoken : 0;
  int32_t place = path.num_words;
  for (const sdc_record* each = &last; each && room > 0; each = before(records, each)) {
    if (each->word < 0 || --place >= room) continue;
    const sdc_record* earlier = before(records, each);
    words[place] = (sdc_span){each->word, earlier ? earlier->end : 0, each->end, each->fit};
  }
  return path;
}
