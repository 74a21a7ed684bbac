// The vector arithmetic of the native code, in GCC's and Clang's portable vector extensions.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

namespace {

#if defined(__AVX512BW__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));
typedef uint16_t Shorts __attribute__((vector_size(4 * kLanes)));

constexpr float kLog2E = 1.44269504f, kLog2TwoPi = 2.65149613f, kInfinity = __builtin_inff();

inline int64_t CeilDiv(int64_t a, int64_t b) { return (a + b - 1) / b; }

inline Floats Splat(float x) { return x - Floats{}; }
// Both give `a` if either is NaN.
inline Floats Max(Floats a, Floats b) { return b > a ? b : a; }
inline Floats Min(Floats a, Floats b) { return b < a ? b : a; }

inline Floats Abs(Floats x) { return (Floats)((Bits)x & 0x7fffffff); }

inline Floats Sqrt(Floats x) {
  for (int i = 0; i < kLanes; ++i) x[i] = __builtin_sqrtf(x[i]);
  return x;
}

// The first `count` of `from`, and `fill` in the other lanes.
inline Floats Load(const float* from, int64_t count, float fill = 0) {
  Floats vector = Splat(fill);
  if (count >= kLanes) std::memcpy(&vector, from, sizeof vector);
  else for (int i = 0; i < count; ++i) vector[i] = from[i];
  return vector;
}

inline void Store(Floats vector, float* to, int64_t count) {
  if (count >= kLanes) std::memcpy(to, &vector, sizeof vector);
  else for (int i = 0; i < count; ++i) to[i] = vector[i];
}

inline float Sum(Floats vector) {
  float sum = 0;
  for (int i = 0; i < kLanes; ++i) sum += vector[i];
  return sum;
}

// a - b, or zero if that is negative.
inline Shorts Deduct(Shorts a, Shorts b) {
#if defined(__AVX2__)  // GCC does not find this instruction by itself.
  asm("vpsubusw %2, %1, %0" : "=v"(a) : "v"(a), "vm"(b));
  return a;
#else
  return (a > b ? a : b) - b;
#endif
}

// 2^x for x <= 0, to a relative error of 3e-6.
inline Floats Exp2(Floats x) {
  constexpr float kRound = 0x1.8p23f + 127;  // Leaves round(x), biased, in the lowest bits.
  x = Max(x, Splat(-100));
  Floats rounded = x + kRound, f = x - (rounded - kRound);
  Floats power = 1 + f * (0.69312419f + f * (0.24024099f + f * (0.05590643f + f * 0.00958285f)));
  return power * (Floats)((Bits)rounded << 23);
}

// log2(x) for positive, normal x, by the series of artanh.
inline Floats Log2(Floats x) {
  Bits exponent = ((Bits)x + (0x3f800000 - 0x3f3504f3)) >> 23;  // Splits at sqrt(2).
  Floats mantissa = (Floats)((Bits)x - ((exponent - 127) << 23));
  Floats z = (mantissa - 1) / (mantissa + 1), zz = z * z;
  Floats whole = (Floats)(exponent | 0x4b000000) - (0x1p23f + 127);
  return whole + 2 * kLog2E * z * (1 + zz * (1.f / 3 + zz * (1.f / 5 + zz * (1.f / 7))));
}

inline bool Any(Bits mask) {
  uint32_t any = 0;
  for (int i = 0; i < kLanes; ++i) any |= mask[i];
  return any;
}

template <int kFrom, int... kLane>
inline Floats Interleave(Floats a, Floats b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kFrom + kLane / 2 + kLane % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, Bits{(kFrom + kLane / 2 + kLane % 2 * kLanes)...});
#endif
}

inline void Transpose(Floats (&square)[kLanes]) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  for (int round = 1; round < kLanes; round *= 2) {
    Floats next[kLanes];
    for (int i = 0; i < kLanes / 2; ++i) {
      next[2 * i] = Interleave<0>(square[i], square[i + kLanes / 2], lanes);
      next[2 * i + 1] = Interleave<kLanes / 2>(square[i], square[i + kLanes / 2], lanes);
    }
    for (int i = 0; i < kLanes; ++i) square[i] = next[i];
  }
}

}  // namespace
