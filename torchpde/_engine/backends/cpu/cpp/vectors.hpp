// Vectors, and all that depends on the processor. T is float if SINGLE is 1, and else double.
// No header or library is used, so a kernel builds in a moment, and for any system.

typedef long long Index;
#if SINGLE
typedef float T;
typedef int Integer;
#define X86 "ps"
#define ARM ".4s"
#else
typedef double T;
typedef long long Integer;
#define X86 "pd"
#define ARM ".2d"
#endif

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

// V is a register of numbers, and Bits are its bits, or the result of a comparison.
typedef T V __attribute__((vector_size(VECTOR_BYTES)));
typedef Integer Bits __attribute__((vector_size(VECTOR_BYTES)));
typedef V Unaligned __attribute__((aligned(sizeof(T))));

// Every stage runs over a multiple of LANES cells, so its loop needs no scalar tail.
constexpr Index WIDTH = sizeof(V) / sizeof(T), LANES = 16;
#define EACH(x, from, to) for (Index x = from; x < (to); x += WIDTH)
#define INLINE static inline __attribute__((always_inline))

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif

// `taps` are those that a stage reads, and then those that it writes. An adjoint adds its sums to a
// row like that of the table of uniforms, in which the stage has these `columns`.
#define FORMULA(name) void name(T* const* taps, const T* uniforms, Index size, double* sums, const Index* columns)

struct Box {
  Index top, bottom, left, right;
};
// Some rows of a whole step. It sees `height` rows of a tile, from `top` on, and takes those of them
// from `first` to `end`. Row y of a buffer lies (y & mask) * pitch cells into it. Only its `own`
// pixels count in a sum.
struct Band {
  Index pitch, mask, step, top, height, width, first, end;
  Box own;
  bool shares_uniforms;  // whether interleaved planes do
};
#define LOOP(name) \
  void name(T* const* __restrict slots, T* const* __restrict results, T* ring, const T* uniforms, void* sums, const Band band)

INLINE Index least(Index a, Index b) { return a < b ? a : b; }
INLINE Index most(Index a, Index b) { return a > b ? a : b; }

INLINE V load(const T* from) { return *(const Unaligned*)from; }
INLINE void store(T* to, V a) { *(Unaligned*)to = a; }
INLINE V all(T a) { return a - V{}; }
INLINE Bits sign_bit(V a) { return (Bits)a & (Bits)all(-0.0); }
INLINE V abs_(V a) { return (V)((Bits)a & ~(Bits)all(-0.0)); }

#if VECTOR_BYTES / (SINGLE ? 4 : 8) == 2
#define FROM(n) n, n + 1
#elif VECTOR_BYTES / (SINGLE ? 4 : 8) == 4
#define FROM(n) n, n + 1, n + 2, n + 3
#else
#define EIGHT_FROM(n) n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7
#if VECTOR_BYTES / (SINGLE ? 4 : 8) == 8
#define FROM(n) EIGHT_FROM(n)
#else
#define FROM(n) EIGHT_FROM(n), EIGHT_FROM(n + 8)
#endif
#endif
INLINE Bits lane_numbers(Index first) { return Bits{FROM(0)} + Integer(first); }
INLINE Bits lanes_within(const Box& box, Index y, Index x) {
  const Integer right = y >= box.top && y < box.bottom ? box.right : 0;
  return (lane_numbers(x) >= Integer(box.left)) & (lane_numbers(x) < right);
}

// The vector that starts N lanes into `a`, and goes on in `b`.
template <int N> INLINE V shift_lanes(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, FROM(N));
#elif defined(__AVX512F__)
  asm("valignd %3, %1, %2, %0" : "=v"(a) : "v"(a), "v"(b), "i"(N * sizeof(T) / 4));
  return a;
#else
  return (V)__builtin_shuffle((Bits)a, (Bits)b, Bits{FROM(N)});
#endif
}

// Keeps a product out of a later fused multiply-add, so that it rounds alike wherever it is used.
INLINE V opaque_value(V a) {
#if defined(__AVX__)
  asm("" : "+v"(a));
#elif defined(__aarch64__)
  asm("" : "+w"(a));
#endif
  return a;
}

// Hides how an address came about. GCC would keep an index for each offset from it, and run out.
template <class Address> INLINE Address opaque(Address address) {
  asm("" : "+r"(address));
  return address;
}

INLINE V sqrt_(V a) {
  V root;
#if defined(__AVX__)
  asm("vsqrt" X86 " %1, %0" : "=v"(root) : "v"(a));
#elif defined(__SSE2__)
  asm("sqrt" X86 " %1, %0" : "=x"(root) : "x"(a));
#elif defined(__aarch64__)
  asm("fsqrt %0" ARM ", %1" ARM : "=w"(root) : "w"(a));
#else
  for (int i = 0; i < WIDTH; ++i) root[i] = __builtin_sqrt(a[i]);
#endif
  return root;
}

// If either is NaN, these give `a`.
#ifdef __AVX__
#define BOUNDED(name, instruction, test)                                     \
  INLINE V name(V a, V bound) {                                              \
    asm("v" instruction X86 " %1, %2, %0" : "=v"(a) : "v"(a), "v"(bound)); \
    return a;                                                                \
  }
#else
#define BOUNDED(name, instruction, test) \
  INLINE V name(V a, V bound) { return a test bound ? bound : a; }
#endif
BOUNDED(at_least, "max", <)
BOUNDED(at_most, "min", >)

// Whether a > b in any lane.
INLINE bool any_above(V a, V b) {
#if defined(__AVX512F__)
  unsigned short lanes;
  asm("vcmplt" X86 " %1, %2, %0" : "=k"(lanes) : "v"(a), "v"(b));
#elif defined(__AVX__)
  int lanes;
  asm("vmovmskps %1, %0" : "=r"(lanes) : "x"(a > b));
#elif defined(__SSE2__)
  int lanes;
  asm("movmskps %1, %0" : "=r"(lanes) : "x"(a > b));
#else
  Integer lanes = 0;
  for (int i = 0; i < WIDTH; ++i) lanes |= (a > b)[i];
#endif
  return lanes;
}

#if SINGLE && defined(__AVX512DQ__)
// An estimate of 14 bits and one step of Newton's method are good to the last bit or two.
// At 0 and at infinity the estimate is exact but its error is NaN, which this turns into 1.
INLINE V finite(V error) {
  asm("vrangeps $6, %2, %1, %0" : "=v"(error) : "0"(error), "v"(all(1)));
  return error;
}
INLINE V inverse_root(V a) {
  V r;
  asm("vrsqrt14ps %1, %0" : "=v"(r) : "v"(a));
  return r + r * T(0.5) * finite(1 - a * r * r);
}
#else
INLINE V inverse_root(V a) { return 1 / sqrt_(a); }
#endif

#if SINGLE && defined(__AVX512DQ__) && SLOW_DIVISION
INLINE V inverse(V a) {
  V r;
  asm("vrcp14ps %1, %0" : "=v"(r) : "v"(a));
  return r + r * finite(1 - a * r);
}
INLINE V over(V a, V b) { return a * inverse(b); }
INLINE V over_root(V a, V b) { return a * inverse_root(b); }
#else
INLINE V inverse(V a) { return 1 / a; }
INLINE V over(V a, V b) { return a / b; }
INLINE V over_root(V a, V b) { return a / sqrt_(b); }
#endif

INLINE V whole_part(V a) { return __builtin_convertvector(__builtin_convertvector(a, Bits), V); }

// The lanes of a `table`, in the order of `places`, of which only the lowest bits count.
#if defined(__AVX512F__) || (defined(__AVX2__) && SINGLE)
constexpr bool CAN_PERMUTE = true;
INLINE V permute(V table, Bits places) {
  asm("vperm" X86 " %1, %2, %0" : "=v"(table) : "v"(table), "v"(places));
  return table;
}
#else
constexpr bool CAN_PERMUTE = false;
INLINE V permute(V table, Bits) { return table; }
#endif

// Values to look up by an index. Those that are `alike` in all lanes are packed into vectors. They
// are, unless a loop over interleaved planes has an `alike` of its own that says otherwise.
constexpr bool alike = true;
template <int N> struct Table {
  V values[N], packed[(N + WIDTH - 1) / WIDTH];
};
template <class... Values> INLINE auto table_of(Values... values) {
  Table<sizeof...(values)> table = {{values...}, {}};
  Integer i = 0;
  ((table.packed[i / WIDTH] = lane_numbers(0) == Integer(i % WIDTH) ? values : table.packed[i / WIDTH], ++i), ...);
  for (V& packed : table.packed) packed = opaque_value(packed);
  return table;
}
template <int N> INLINE V look_up(const Table<N>& table, V index, bool alike) {
  const Bits places = __builtin_convertvector(index, Bits);
  V found = CAN_PERMUTE && alike ? permute(table.packed[0], places) : table.values[0];
  if (CAN_PERMUTE && alike)
    for (Integer i = WIDTH; i < N; i += WIDTH) found = places >= i ? permute(table.packed[i / WIDTH], places) : found;
  else
    _Pragma("GCC unroll 16") for (Integer i = 1; i < N; ++i) found = places >= i ? table.values[i] : found;
  return found;
}

INLINE void add(T* to, const T* from, Index n) {
  EACH(x, 0, n) store(to + x, load(to + x) + load(from + x));
}

INLINE T sum(V a) {
  if constexpr (WIDTH > 8) a += shift_lanes<8 % WIDTH>(a, a);
  if constexpr (WIDTH > 4) a += shift_lanes<4 % WIDTH>(a, a);
  if constexpr (WIDTH > 2) a += shift_lanes<2 % WIDTH>(a, a);
  return a[0] + a[1];
}

// Denormal numbers are many times slower on some x86 processors, and far below any grey level.
struct FlushDenormals {
#ifdef __SSE__
  const unsigned saved = __builtin_ia32_stmxcsr();
  FlushDenormals(bool flush) { __builtin_ia32_ldmxcsr(flush ? saved | 0x8040 : saved); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#else
  FlushDenormals(bool) {}
#endif
};
