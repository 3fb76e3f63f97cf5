// What the kernels of learned steps share: vectors, convolutions, and tasks for threads.
//
// A cell is a block of 2×2 pixels. A vector holds neighbouring cells of one plane, so each
// convolution is a sum of whole vectors times single weights, whatever its numbers of planes.
// No standard header is included: parsing one takes longer than compiling this.

#ifdef __clang__
#pragma clang fp contract(fast)
#else
#pragma GCC optimize("fp-contract=fast")
#endif

typedef long long Index;

// The floats in a vector, and how many vectors of each of GROUP sums fit the registers.
#if defined(__AVX512F__)
constexpr int LANES = 16, RUN = 4;
#elif defined(__AVX__)
constexpr int LANES = 8, RUN = 3;
#else
constexpr int LANES = 4, RUN = 3;
#endif
constexpr int GROUP = 4;
// The floats from one plane to the next. `library.py` has the same numbers.
constexpr Index PITCH = 304;
constexpr Index TAPS = 4;  // cells along a side of a stencil

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int Bits __attribute__((vector_size(4 * LANES)));
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4")

INLINE Vector& at(float* row) { return *(Vector*)row; }
INLINE Vector at(const float* row) { return *(const Vector*)row; }
INLINE Vector unless(Bits mask, Vector v) { return (Vector)(~mask & (Bits)v); }
INLINE Vector relu(Vector v) { return unless(v < 0, v); }

// GCC would rather load a vector again for each product, and then waits for memory.
INLINE Vector in_register(Vector v) {
#ifdef __AVX__
  __asm__("" : "+v"(v));
#endif
  return v;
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
  const Bits low = v < -40, high = v > 40;
  v = unless(low | high, v) + unless(~high, Vector{} + 40) - unless(~low, Vector{} + 40);
  const Vector shifted = v * 1.44269504f + 12582912.f;  // rounds to a whole number
  const Vector r = v - (shifted - 12582912.f) * 0.693147181f;
  const Vector tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)));
  return (1 + r * (1 + r * (0.5f + r * tail))) * (Vector)(((Bits)shifted + 127) << 23);
}

// Newton's method, from the guess that halving the exponent gives.
INLINE Vector root(Vector v) {
  Vector guess = (Vector)(((Bits)v >> 1) + 0x1fbd1df5);
  for (int n = 0; n < 3; ++n) guess = (guess + v / guess) / 2;
  return guess;
}

// The weights are laid out as [output group][tap][input][GROUP].
struct Convolution {
  const float* const* taps;
  Index tap_count, inputs, outputs;
  const float* weights;
};

template <int VECTORS>
INLINE void convolve_run(const Convolution& c, Index x, float* out) {
  const float* weights = c.weights;
  for (Index output = 0; output < c.outputs; output += GROUP) {
    Vector sums[GROUP][VECTORS];
    UNROLLED for (int g = 0; g < GROUP; ++g)
      UNROLLED for (int v = 0; v < VECTORS; ++v) sums[g][v] = Vector{};
    for (Index tap = 0; tap < c.tap_count; ++tap) {
      const float* in = c.taps[tap] + x;
      for (Index input = 0; input < c.inputs; ++input, in += PITCH, weights += GROUP) {
        Vector values[VECTORS];
        UNROLLED for (int v = 0; v < VECTORS; ++v) values[v] = in_register(at(in + v * LANES));
        UNROLLED for (int g = 0; g < GROUP; ++g)
          UNROLLED for (int v = 0; v < VECTORS; ++v) sums[g][v] += weights[g] * values[v];
      }
    }
    UNROLLED for (int g = 0; g < GROUP; ++g)
      UNROLLED for (int v = 0; v < VECTORS; ++v)
        at(out + (output + g) * PITCH + x + v * LANES) = sums[g][v];
  }
}

__attribute__((noinline)) static void convolve(const Convolution& c, Index width, float* out) {
  Index x = 0;
  for (; x + (RUN - 1) * LANES < width; x += RUN * LANES) convolve_run<RUN>(c, x, out);
  for (; x < width; x += LANES) convolve_run<1>(c, x, out);
}

// The batch, and what steers it.
struct Inputs {
  Index height, width, cells_down, cells_across;
  Index precision_rows;         // 1 if all rows have the same
  const Index *rows, *columns;  // for each pixel of the mirrored image, the one that it repeats
  const float *u, *edges, *precision;
};

// Threads take tasks until none is left. Each has its own part of `scratch`.
struct Tasks {
  Index count, next, scratch_floats;
  float* scratch;

  bool take(Index& task) { return (task = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < count; }
  float* memory(Index thread) const { return scratch + thread * scratch_floats; }
};

// An entry point has the signature that `torch_parallel_for` calls.
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif
