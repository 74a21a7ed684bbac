// Does nothing but load the scoring kernel's vectors from the L1 cache: the most it could hope for.

#include "../../sdcjax/kernels/vectors.h"

// Gives the number of bytes loaded.
extern "C" int LoadFromCache() {
  constexpr int kRows = 16384 / sizeof(Shorts), kRounds = 20000;
  static volatile Shorts table[kRows];
  for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 16
    for (int row = 0; row < kRows; ++row) Shorts loaded = table[row];
  }
  return kRounds * sizeof table;
}
