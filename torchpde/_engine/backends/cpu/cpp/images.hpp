// Between the images in memory and the rows of a tile.
//
// Images are planes of T, except for the caller's data, its result and their cotangents. Those may
// be BFLOAT16 or CHANNELS_LAST, and their units change on the way, which costs nothing.

#if BFLOAT16
typedef unsigned short Stored;
typedef Stored Packed __attribute__((vector_size(VECTOR_BYTES / 2)));
typedef unsigned Words __attribute__((vector_size(VECTOR_BYTES)));
INLINE V unpack(Packed a) { return (V)(__builtin_convertvector(a, Words) << 16); }
// To the nearest, and at a tie to the even one.
INLINE Packed pack(V a, const Stored*) {
  const Words bits = (Words)a, nearest = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  return __builtin_convertvector(a == a ? nearest : Words{} + 0x7fc0, Packed);
}
#else
typedef T Stored;
#endif
INLINE V unpack(V a) { return a; }
INLINE V pack(V a, const T*) { return a; }

// Up to a vector of numbers that lie `apart`. The lanes from n on load as zeros.
template <class Number> INLINE V load_some(const Number* from, Index n, Index apart = 1) {
  decltype(pack(V{}, from)) a = {};
  if (apart == 1 && n >= WIDTH) __builtin_memcpy(&a, from, sizeof a);
#if defined(__AVX512BW__) && defined(__AVX512VL__)
  else if (apart == 1)
    asm("vmovdqu8 %1, %0%{%2%}%{z%}" : "=v"(a) : "m"(*(const char(*)[sizeof a])from), "Yk"((1ULL << n * sizeof(Number)) - 1));
#elif defined(__AVX2__) && !BFLOAT16
  else if (apart == 1)
    asm("vmaskmov" X86 " %1, %2, %0" : "=x"(a) : "m"(*(const char(*)[sizeof a])from), "x"(lane_numbers(0) < Integer(n)));
#endif
  else for (Index i = 0; i < least(n, WIDTH); ++i) a[i] = from[i * apart];
  return unpack(a);
}

template <class Number> INLINE void store_some(Number* to, V value, Index n, Index apart = 1) {
  const auto a = pack(value, to);
  if (apart == 1 && n >= WIDTH) __builtin_memcpy(to, &a, sizeof a);
#if defined(__AVX512BW__) && defined(__AVX512VL__)
  else if (apart == 1)
    asm("vmovdqu8 %1, %0%{%2%}" : "+m"(*(char(*)[sizeof a])to) : "v"(a), "Yk"((1ULL << n * sizeof(Number)) - 1));
#elif defined(__AVX2__) && !BFLOAT16
  else if (apart == 1)
    asm("vmaskmov" X86 " %1, %2, %0" : "+m"(*(char(*)[sizeof a])to) : "x"(a), "x"(lane_numbers(0) < Integer(n)));
#endif
  else for (Index i = 0; i < least(n, WIDTH); ++i) to[i * apart] = a[i];
}

// A pixel of an image, with the distances to the next one and to that of the next plane.
template <class Number, bool IS_CHANNELS_LAST> struct Pixel {
  Number* at;
  Index next, next_plane;

  __attribute__((always_inline)) Pixel(const Tile& tile, const void* image, Index c, Index pixel) {
    const Index pixels = tile.launch.pixels, channels = tile.launch.channels;
    const Index in_planes = (tile.image * channels + tile.channel + c) * pixels + pixel;
    at = (Number*)image + (IS_CHANNELS_LAST ? (tile.image * pixels + pixel) * channels + tile.channel + c : in_planes);
    next = IS_CHANNELS_LAST ? channels : 1, next_plane = IS_CHANNELS_LAST ? 1 : pixels;
  }
};
typedef Pixel<T, false> Plain;
typedef Pixel<Stored, CHANNELS_LAST> Callers;

#if INTERLEAVED
// A block of a row is WIDTH pixels, each of them a vector.
constexpr Index BLOCK = WIDTH;

template <int FIRST, int... I> INLINE V zip(V a, V b) {
  if constexpr (sizeof...(I) < WIDTH) return zip<FIRST + 1, I..., FIRST, FIRST + WIDTH>(a, b);
#ifdef __clang__
  else return __builtin_shufflevector(a, b, I...);
#else
  else return __builtin_shuffle(a, b, Bits{I...});
#endif
}

#define UNROLLED _Pragma("GCC unroll 16")
__attribute__((noinline)) static void transpose(V* block) {
  V rows[WIDTH], next[WIDTH];
  UNROLLED for (int i = 0; i < WIDTH; ++i) rows[i] = block[i];
  UNROLLED for (int round = 0; 1 << round < WIDTH; ++round) {
    UNROLLED for (int i = 0; i < WIDTH / 2; ++i) {
      next[2 * i] = zip<0>(rows[i], rows[i + WIDTH / 2]);
      next[2 * i + 1] = zip<WIDTH / 2>(rows[i], rows[i + WIDTH / 2]);
    }
    UNROLLED for (int i = 0; i < WIDTH; ++i) rows[i] = next[i];
  }
  UNROLLED for (int i = 0; i < WIDTH; ++i) block[i] = rows[i];
}

// Short rows give the processor no time to see what comes next: the same pixel of the next planes.
template <class Number> INLINE void prefetch_next_planes(const Number* at, Index next_plane) {
  for (Index i = WIDTH; i < 2 * WIDTH; ++i) __builtin_prefetch(at + i * next_plane, 0, 2);
}

// The block of a row that starts x cells after `from`, and has n cells.
template <class Image> INLINE void load_block(const Tile& tile, V* block, Image from, Index x, Index n) {
  const auto* const at = from.at + x / WIDTH * from.next;
  if (from.next_plane == 1) {
    for (Index i = 0; i < n / WIDTH; ++i) block[i] = load_some(at + i * from.next, tile.planes);
    return;
  }
  prefetch_next_planes(at, from.next_plane);
  for (Index i = 0; i < WIDTH; ++i) block[i] = load_some(at + least(i, tile.planes - 1) * from.next_plane, n / WIDTH);
  transpose(block);
}

template <class Image> INLINE void store_block(const Tile& tile, Image to, V* block, Index x, Index n) {
  auto* const at = to.at + x / WIDTH * to.next;
  if (to.next_plane == 1) {
    for (Index i = 0; i < n / WIDTH; ++i) store_some(at + i * to.next, block[i], tile.planes);
    return;
  }
  prefetch_next_planes(at, to.next_plane);
  transpose(block);
  for (Index i = 0; i < tile.planes; ++i) store_some(at + i * to.next_plane, block[i], n / WIDTH);
}
#else
constexpr Index BLOCK = 1;

template <class Image> INLINE void load_block(const Tile&, V* block, Image from, Index x, Index n) {
  *block = load_some(from.at + x * from.next, n, from.next);
}

template <class Image> INLINE void store_block(const Tile&, Image to, V* block, Index x, Index n) {
  store_some(to.at + x * to.next, *block, n, to.next);
}
#endif

// Calls f(x, cells) for the blocks of a row of n cells.
template <class Function> INLINE void each_block(Index n, Function f) {
  Index x = 0;
  for (; BLOCK == 1 && x + WIDTH <= n; x += WIDTH) f(x, WIDTH);
  for (; x < n; x += BLOCK * WIDTH) f(x, least(n - x, BLOCK * WIDTH));
}
#define EACH_BLOCK(...) each_block(n, [&](Index x, Index cells) __attribute__((always_inline)) { V block[BLOCK] = {}; __VA_ARGS__ })
#define EACH_VECTOR(i) for (Index i = 0; i < (BLOCK == 1 ? 1 : cells / WIDTH); ++i)

template <class Image> INLINE void read_scaled(const Tile& tile, T* to, Image from, Index n, V factor) {
  EACH_BLOCK(load_block(tile, block, from, x, cells); EACH_VECTOR(i) store(to + x + i * WIDTH, block[i] * factor););
}

// Reads n cells of channel c, from a `pixel` on. It may fill the last vector beyond them.
static void read_row(const Tile& tile, T* to, const T* image, Index c, Index pixel, Index n) {
  const bool is_seed = PULLS_BACK && image == tile.launch.seed, is_callers = is_seed || image == tile.launch.data;
  const V factor = is_callers ? tile.unit_factor(is_seed, c) : all(1);
  if ((BFLOAT16 || CHANNELS_LAST) && is_callers) read_scaled(tile, to, Callers(tile, image, c, pixel), n, factor);
  else read_scaled(tile, to, Plain(tile, image, c, pixel), n, factor);
}

// All inputs at once, since two of them are often one image.
static void read_rows(const Tile& tile, T* const* slots, Index c, Index cell, Index pixel, Index n) {
  const T* const* sources = tile.launch.sources;
  for (Index i = 0; i < tile.launch.forward.inputs; ++i) {
    if (i && sources[i] && sources[i] == sources[0]) copy(slots[i] + cell, slots[0] + cell, n);
    else if (sources[i]) read_row(tile, slots[i] + cell, sources[i], c, pixel, n);
  }
}

// To finish is to add the change to the data, in their units. Backward, the seed takes their place.
static void write_row(const Tile& tile, T* image, const T* from, Index c, Index pixel, Index n, bool finish) {
  if (!finish) {
    const Plain to(tile, image, c, pixel);
    return EACH_BLOCK(EACH_VECTOR(i) block[i] = load(from + x + i * WIDTH); store_block(tile, to, block, x, cells););
  }
  const Callers data(tile, PULLS_BACK ? tile.launch.seed : tile.launch.data, c, pixel), to(tile, image, c, pixel);
  const V in = tile.unit_factor(PULLS_BACK, c), out = tile.unit_factor(!PULLS_BACK, c);
  EACH_BLOCK(
    load_block(tile, block, data, x, cells);
    EACH_VECTOR(i) block[i] += (load(from + x + i * WIDTH) - block[i] * in) * out;
    store_block(tile, to, block, x, cells););
}
