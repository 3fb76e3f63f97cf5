// The passes between the matrix products of a learned step, with their derivatives.
// An array has one row for each cell, and the width of a row is a multiple of 16.

#pragma GCC optimize("fp-contract=fast")

typedef long long Index;
#ifdef BFLOAT16
constexpr Index LANES = 16;
#else
constexpr Index LANES = 8;
#endif
typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));
typedef int Bits __attribute__((vector_size(4 * LANES)));
constexpr Index SIZE = 8, STRIDE = 2;
constexpr Index CELLS = 256, KEYS = 16, VECTORS = CELLS / LANES;  // of a window of similar cells
constexpr Index PARTS = KEYS / LANES;  // of the keys of a cell

#ifdef BFLOAT16
typedef unsigned short Value;
typedef Value Stored __attribute__((vector_size(32), aligned(2), may_alias));

static inline Vector load(const Value* from) {
  return (Vector)(__builtin_convertvector(*(const Stored*)from, Bits) << 16);
}

static inline void store(Value* to, Vector v) {
  *(Stored*)to = __builtin_convertvector(((Bits)v + 0x8000) >> 16, Stored);
}

// As many rows of a window as fill a vector.
static inline Vector joined(const float* row, Index width) {
  return __builtin_shufflevector(*(const Eight*)row, *(const Eight*)(row + width),
                                 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
}
#else
typedef float Value;
static inline Vector load(const Value* from) { return *(const Vector*)from; }
static inline void store(Value* to, Vector v) { *(Vector*)to = v; }
static inline Vector joined(const float* row, Index) { return load(row); }
#endif

// Both are good to 1e-4, which is far more than bfloat16 holds.
static inline Vector logarithm(Vector v) {
  const Bits exponent = ((Bits)v - 0x3f3504f3) >> 23;
  const Vector mantissa = (Vector)((Bits)v - (exponent << 23));
  const Vector s = (mantissa - 1) / (mantissa + 1);
  return __builtin_convertvector(exponent, Vector) * 0.6931472f + s * (2 + 0.675f * s * s);
}

static inline Vector exponential(Vector v) {
  v = v < -30 ? -30 : v > 30 ? 30 : v;
  const Vector shifted = v * 1.442695f + 12582912.f;  // rounds to a whole number
  const Vector r = v - (shifted - 12582912.f) * 0.6931472f;
  return (1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24))))) *
         (Vector)(((Bits)shifted + 127) << 23);
}

static inline float total(Vector v) {
  Eight sum = {};
  for (Index part = 0; part < LANES / SIZE; ++part) sum += ((const Eight*)&v)[part];
  sum += __builtin_shufflevector(sum, sum, 4, 5, 6, 7, 0, 1, 2, 3);
  return sum[0] + sum[1] + sum[2] + sum[3];
}

#define UNROLLED _Pragma("GCC unroll 16")

// `visit(pixel, place)` for each 8×8 window: where it starts in the image, and among the rows.
template <class Visit>
static void each_window(Index batch, Index channels, Index height, Index width, Visit visit) {
  Index place = 0;
  for (Index image = 0; image < batch; ++image)
    for (Index y = 0; y + SIZE <= height; y += STRIDE)
      for (Index x = 0; x + SIZE <= width; x += STRIDE)
        for (Index channel = 0; channel < channels; ++channel, place += SIZE * SIZE)
          visit(((image * channels + channel) * height + y) * width + x, place);
}

#define EACH_VECTOR                          \
  for (Index row = 0; row < rows; ++row)     \
    for (Index s = 0, i = row * width; s < width; s += LANES, i += LANES)

extern "C" {

// The stencils sum to zero, so a window may lose its level. Rounding then spares its detail.
void cut(const float* u, Value* windows, Index batch, Index channels, Index height, Index width) {
  each_window(batch, channels, height, width, [&](Index pixel, Index place) {
    const float level = u[pixel + SIZE / 2 * (width + 1)];
    for (Index y = 0; y < SIZE; y += LANES / SIZE)
      store(windows + place + y * SIZE, joined(u + pixel + y * width, width) - level);
  });
}

// A sum that overlaps the one just stored would have to wait, so there are four images to add to.
void paste(const Value* windows, float* u, Index batch, Index channels, Index height, Index width) {
  each_window(batch, channels, height, width, [&](Index pixel, Index place) {
    float* to = u + pixel + place / (SIZE * SIZE * channels) % 4 * batch * channels * height * width;
    for (Index y = 0; y < SIZE; y += LANES / SIZE) {
      const Vector v = load(windows + place + y * SIZE);
      for (Index part = 0; part < LANES / SIZE; ++part)
        *(Eight*)(to + (y + part) * width) += ((const Eight*)&v)[part];
    }
  });
}

void contrast(const Value* response, const float* precision, Value* out, Index rows, Index width) {
  EACH_VECTOR {
    const Vector r = load(response + i);
    store(out + i, logarithm(1 + r * r * precision[row]));
  }
}

void contrast_back(const Value* response, const float* precision, const Value* pull,
                   Value* response_pull, Index rows, Index width) {
  EACH_VECTOR {
    const Vector r = load(response + i), scaled = r * precision[row];
    store(response_pull + i, load(pull + i) * 2 * scaled / (1 + r * scaled));
  }
}

void conduct(const Value* response, const float* precision, const Value* steering, const float* stop,
             Value* out, Index sure_edge, Index rows, Index width) {
  EACH_VECTOR {
    const Vector r = load(response + i), z = r * r * precision[row];
    const Vector odds = load(steering + i) - *(const Vector*)(stop + s) * logarithm(1 + z);
    store(out + i, r / ((1 + exponential(-odds)) * (1 + z * (1.f / sure_edge))));
  }
}

void conduct_back(const Value* response, const float* precision, const Value* steering,
                  const float* stop, const Value* pull, Value* response_pull, Value* steering_pull,
                  float* stop_pull, Index sure_edge, Index rows, Index width) {
  EACH_VECTOR {
    const Vector r = load(response + i), z = r * r * precision[row], c = logarithm(1 + z);
    const Vector stopping = *(const Vector*)(stop + s);
    const Vector open = 1 / (1 + exponential(stopping * c - load(steering + i)));
    const Vector bound = 1 / (1 + z * (1.f / sure_edge)), through = load(pull + i) * open * bound;
    const Vector odds_pull = through * r * (1 - open);
    const Vector closing = (1 - open) * stopping * z / (1 + z) + (1 - bound);
    store(response_pull + i, through * (1 - 2 * closing));
    store(steering_pull + i, odds_pull);
    *(Vector*)(stop_pull + s) -= odds_pull * c;
  }
}

void similarities(const float* keys, const float* bias, Value* weights, Index windows) {
  for (; windows--; keys += CELLS * KEYS, bias += CELLS) {
    alignas(64) float across[KEYS][CELLS];
    for (Index j = 0; j < CELLS; ++j)
      for (Index k = 0; k < KEYS; ++k) across[k][j] = keys[j * KEYS + k];
    for (Index i = 0; i < CELLS; ++i, weights += CELLS) {
      // No cell is more like cell i than i itself, so no exponent is positive.
      Vector squares = {};
      for (Index part = 0; part < PARTS; ++part) {
        const Vector own = ((const Vector*)keys)[i * PARTS + part];
        squares += own * own;
      }
      const float largest = total(squares) / 2;
      Vector row[VECTORS], sum = {};
      for (Index first = 0; first < VECTORS; first += LANES) {  // half of the registers
        Vector some[LANES];
        UNROLLED for (Index v = 0; v < LANES; ++v) some[v] = ((const Vector*)bias)[first + v] - largest;
        for (Index k = 0; k < KEYS; ++k)
          UNROLLED for (Index v = 0; v < LANES; ++v) some[v] += keys[i * KEYS + k] * ((Vector*)across[k])[first + v];
        UNROLLED for (Index v = 0; v < LANES; ++v) row[first + v] = some[v];
      }
      UNROLLED for (Index v = 0; v < VECTORS; ++v) sum += row[v] = exponential(row[v]);
      const float scale = 1 / total(sum);
      UNROLLED for (Index v = 0; v < VECTORS; ++v) store(weights + v * LANES, row[v] * scale);
    }
  }
}

void similarities_back(const Vector* keys, const Value* weights, const Value* pull, Vector* keys_pull,
                       Vector* bias_pull, Index windows) {
  constexpr Index ROWS = LANES / 2;
  for (; windows--; keys += CELLS * PARTS, keys_pull += CELLS * PARTS, bias_pull += VECTORS)
    for (Index first = 0; first < CELLS; first += ROWS) {
      alignas(64) float exponents_pull[ROWS][CELLS];
      for (Index i = 0; i < ROWS; ++i, weights += CELLS, pull += CELLS) {
        Vector sum = {}, mass = {};
        for (Index j = 0; j < CELLS; j += LANES)
          sum += load(weights + j) * load(pull + j), mass += load(weights + j);
        const float mean = total(sum) / total(mass);
        for (Index j = 0; j < CELLS; j += LANES)
          bias_pull[j / LANES] += *(Vector*)(exponents_pull[i] + j) = load(weights + j) * (load(pull + j) - mean);
      }
      for (Index part = 0; part < PARTS; ++part) {
        Vector own[ROWS], own_pull[ROWS] = {};
        UNROLLED for (Index i = 0; i < ROWS; ++i) own[i] = keys[(first + i) * PARTS + part];
        for (Index j = 0; j < CELLS; ++j) {
          const Vector other = keys[j * PARTS + part];
          Vector other_pull = keys_pull[j * PARTS + part];
          UNROLLED for (Index i = 0; i < ROWS; ++i)
            own_pull[i] += exponents_pull[i][j] * other, other_pull += exponents_pull[i][j] * own[i];
          keys_pull[j * PARTS + part] = other_pull;
        }
        UNROLLED for (Index i = 0; i < ROWS; ++i) keys_pull[(first + i) * PARTS + part] += own_pull[i];
      }
    }
}
}
