// Vectors of floats, and their pointwise functions.
// No standard header is included: parsing one takes longer than compiling the kernels.

#ifdef __clang__
#pragma clang fp contract(fast)
#else
#pragma GCC optimize("fp-contract=fast")
#if !BACKWARD
// These passes gain next to nothing on loops that are tuned by hand, and the first call waits for them.
#pragma GCC optimize("no-tree-vectorize,no-tree-vrp,no-tree-pre,no-gcse,no-code-hoisting,no-tree-dse,no-dse")
#pragma GCC optimize("no-schedule-insns2,no-rerun-cse-after-loop,no-cse-follow-jumps,no-peephole2")
#pragma GCC optimize("no-ipa-cp,no-ipa-icf,no-crossjumping,no-tree-tail-merge,no-store-merging,no-thread-jumps")
#endif
#endif

typedef long long Index;

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float Quad __attribute__((vector_size(16), aligned(4)));
typedef float Pair __attribute__((vector_size(8), aligned(4)));
typedef int Bits __attribute__((vector_size(4 * LANES), aligned(4)));
#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_VECTOR(x, count) for (Index x = 0, x##_end = (count); x < x##_end; x += LANES)

constexpr int NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
#define LANE_NUMBERS (*(const Bits*)NUMBERS)

INLINE Index least(Index a, Index b) { return a < b ? a : b; }
INLINE Index most(Index a, Index b) { return a > b ? a : b; }

INLINE Vector& at(float* row) { return *(Vector*)row; }
INLINE Vector all(float number) { return number - Vector{}; }
INLINE Vector relu(Vector v) { return v < 0 ? Vector{} : v; }
INLINE Vector relu_gradient(Vector v, Vector gradient) { return v > 0 ? gradient : Vector{}; }

INLINE float total(Vector v) {
  Quad sum = ((Quad*)&v)[0];
  UNROLLED for (int n = 1; n < LANES / 4; ++n) sum += ((Quad*)&v)[n];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

// Both keep NaN, and are good to about one unit in the last place.
INLINE Vector logarithm(Vector v) {
  const Bits exponent = ((Bits)v - 0x3f3504f3) >> 23;  // leaves a mantissa of √½ to √2
  const Vector mantissa = (Vector)((Bits)v - (exponent << 23));
  const Vector s = (mantissa - 1) / (mantissa + 1), q = s * s;
  const Vector atanh = s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7))));
  return __builtin_convertvector(exponent, Vector) * 0.693147181f + atanh + v * 0;
}

INLINE Vector exponential(Vector v) {
  v = v < -40 ? all(-40) : v;
  v = v > 40 ? all(40) : v;
  const Vector shifted = v * 1.44269504f + 12582912.f;  // rounds to a whole number
  const Vector r = v - (shifted - 12582912.f) * 0.693147181f;
  const Vector q = r * r, tail = (1.f / 24 + r * (1.f / 120)) + q * (1.f / 720);
  return ((1 + r) + q * ((0.5f + r * (1.f / 6)) + q * tail)) * (Vector)(((Bits)shifted + 127) << 23);
}

// Intel's processors, which have AMX instead, take no less time for these than for two products.
#if defined(__AVX512BF16__) && !defined(__AMX_BF16__)
constexpr bool HAS_BFLOAT16 = true;
#else
constexpr bool HAS_BFLOAT16 = false;
#endif

// Each lane of the result holds a number from both, rounded to bfloat16.
INLINE Vector pairs_of(Vector a, Vector b) {
  return (Vector)((((Bits)a + 0x8000) >> 16 & 0xffff) | (((Bits)b + 0x8000) & ~0xffff));
}

template <bool PAIRS>
INLINE Vector add_product(Vector sum, Vector a, Vector b) {
  if constexpr (!PAIRS) return sum + a * b;
#ifdef __AVX512BF16__
  asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#endif
  return sum;
}
