// Small matrices and their products. A row is a cell, and its planes lie side by side in vectors.

// The cells that are worked on together.
constexpr Index CHUNK = 64;
// A block of a product stays in the registers. It has so many rows, of up to three vectors.
constexpr int ROWS = LANES == 16 ? 8 : 4;

// Rows are filled up to whole vectors of any processor, here and in `library.py`.
INLINE Index padded(Index count) { return (count + 15) / 16 * 16; }

struct Matrix {
  float* data;
  int rows, columns;
  Index pitch;

  INLINE float* operator[](Index row) const { return data + row * pitch; }
  INLINE Matrix part(Index first_row, Index count) const {
    return {(*this)[first_row], int(count), columns, pitch};
  }
  INLINE Matrix planes(Index first, Index count) const {
    return {data + first, rows, int(count), pitch};
  }
  // Its first row, as every row.
  INLINE Matrix repeated() const { return {data, rows, columns, 0}; }
};

// Hands out consecutive matrices from some memory.
struct Arena {
  Index address, used = 0;

  Matrix packed(Index rows, Index columns) { return next(rows, columns, padded(columns)); }
  // A product reads whole blocks of rows. An odd pitch spreads a column over the cache's sets.
  Matrix matrix(Index rows, Index columns) {
    return next(padded(rows), columns, padded(columns) | 16).part(0, rows);
  }
  Matrix next(Index rows, Index columns, Index pitch) {
    used += rows * pitch;
    return {(float*)(address + 4 * (used - rows * pitch)), int(rows), int(columns), pitch};
  }
};

// out = start + a·b, where the entry (m, k) of a is a[m·down + k·across].
// For a convolution, row m goes through several `taps`, and starts anew at a[offsets[tap][m]].
struct Product {
  const Matrix &out, &start, &b;
  const float* a;
  Index down, across, rows, depth, taps = 1;
  const int (*offsets)[CHUNK] = nullptr;

  template <int VECTORS, bool PAIRS, int ROWS = ::ROWS>
  INLINE void block(Index row, Index column) const {
    Vector sums[ROWS][VECTORS];
    UNROLLED for (int m = 0; m < ROWS; ++m)
      UNROLLED for (int v = 0; v < VECTORS; ++v) sums[m][v] = Vector{};
    float* right = b.data + column;
    Index tap = 0;
    do {
      const float* left[ROWS];
      if (offsets) UNROLLED for (int m = 0; m < ROWS; ++m) left[m] = a + offsets[tap][row + m];
      else UNROLLED for (int m = 0; m < ROWS; ++m) left[m] = a + (row + m) * down;
      Index k = 0;
      do {
        UNROLLED for (int m = 0; m < ROWS; ++m)
          UNROLLED for (int v = 0; v < VECTORS; ++v)
            sums[m][v] = add_product<PAIRS>(sums[m][v], all(left[m][k]), at(right + v * LANES));
        right += b.pitch;
      } while ((k += across) < depth * across);
    } while (++tap < taps);
    const Index count = rows - row, to_pitch = out.pitch, from_pitch = start.pitch;
    float *to = out[row] + column, *from = start.data ? start[row] + column : nullptr;
    UNROLLED for (int m = 0; m < ROWS; ++m, to += to_pitch) {
      if (m == count) break;
      if (from) {
        UNROLLED for (int v = 0; v < VECTORS; ++v) sums[m][v] += at(from + v * LANES);
        from += from_pitch;
      }
      UNROLLED for (int v = 0; v < VECTORS; ++v) at(to + v * LANES) = sums[m][v];
    }
  }

  template <bool PAIRS>
  __attribute__((noinline)) void compute() const {
    for (Index column = 0, vectors; column < b.columns; column += vectors * LANES) {
      const Index rest = (b.columns - column + LANES - 1) / LANES;
      vectors = rest == 4 ? 2 : least(rest, 3);
      Index row = 0;
      // Eight sums are too few to keep a core busy.
      if constexpr (ROWS == 4)
        for (; vectors == 2 && row < rows / 12 * 12; row += 6) block<2, PAIRS, 6>(row, column);
      for (; row < rows; row += ROWS)
        if (vectors == 3) block<3, PAIRS>(row, column);
        else if (vectors == 2) block<2, PAIRS>(row, column);
        else block<1, PAIRS>(row, column);
    }
  }
};

constexpr Matrix NOTHING{};

// out = start + a·b, for the first `count` rows of a.
static void multiply(const Matrix& out, const Matrix& a, const Matrix& b, Index count,
                     const Matrix& start = NOTHING) {
  Product{out, start, b, a.data, a.pitch, 1, count, b.rows}.compute<false>();
}

// out += a convolution of `field`, where `offsets` has the places that each tap reads.
static void add_convolution(const Matrix& out, const Matrix& field, const int (*offsets)[CHUNK],
                            const Matrix& weights, Index count) {
  const Index planes = field.columns, taps = weights.rows / planes;
  Product{out, out, weights, field.data, 0, 1, count, planes, taps, offsets}.compute<false>();
}

static void transpose(const Matrix& out, const Matrix& a) {
  for (Index row = 0; row < a.rows; ++row)
    for (Index column = 0; column < out.rows; ++column) out[column][row] = a[row][column];
}

static void rectify(Matrix a, Index count) {
  EACH_VECTOR(x, a.columns) for (Index n = 0; n < count; ++n) at(a[n] + x) = relu(at(a[n] + x));
}

static void add_bias(Matrix a, const Matrix& bias, Index count) {
  EACH_VECTOR(x, a.columns) {
    const Vector added = at(bias.data + x);
    for (Index n = 0; n < count; ++n) at(a[n] + x) += added;
  }
}

static void clear(float* row, Index count) { EACH_VECTOR(x, count) at(row + x) = Vector{}; }

// The last vector of a cell overlaps the one before it, and so keeps within the cell.
template <bool READS>
INLINE void copy_cells(Matrix a, float* field, const Index* cells, Index count) {
  const Index planes = a.columns;
  if (planes < LANES) {
    for (Index n = 0; n < count; ++n)
      for (Index x = 0; x < planes; ++x)
        if (READS) a[n][x] = field[cells[n] * planes + x];
        else field[cells[n] * planes + x] = a[n][x];
    return;
  }
  EACH_VECTOR(first, planes) {
    const Index x = least(first, planes - LANES);
    for (Index n = 0; n < count; ++n)
      if (READS) at(a[n] + x) = at(field + cells[n] * planes + x);
      else at(field + cells[n] * planes + x) = at(a[n] + x);
  }
}

// From the cells of a field that has as many planes as `out` has columns.
static void read(const Matrix& out, float* field, const Index* cells, Index count) {
  const Index planes = out.columns, whole = planes / LANES * LANES, end = padded(planes);
  for (Index x = whole; x < end; x += LANES)
    for (Index n = 0; n < count; ++n) at(out[n] + x) = Vector{};
  copy_cells<true>(out, field, cells, count);
}

static void write(float* field, const Index* cells, const Matrix& a, Index count) {
  copy_cells<false>(a, field, cells, count);
}

// The products of a backward pass. They round their factors to bfloat16 if there is `memory` for it.
struct GradientProducts {
  float* memory;

  void multiply(const Matrix& out, const Matrix& a, const Matrix& b, Index count,
                const Matrix& start = NOTHING) const {
    if (!memory || b.rows % 2) return ::multiply(out, a, b, count, start);
    const Index half = b.rows / 2;
    Arena arena{(Index)memory};
    const Matrix left = arena.matrix(count, half), right = paired_rows(arena, b, b.rows);
    for (Index n = 0; n < count; ++n)
      EACH_VECTOR(x, half) at(left[n] + x) = pairs_of(at(a[n] + x), at(a[n] + half + x));
    Product{out, start, right, left.data, left.pitch, 1, count, half}.compute<HAS_BFLOAT16>();
  }

  // sums += aᵀ·b over the first `count` rows, which is the gradient of a matrix of weights.
  void add_outer(const Matrix& sums, const Matrix& a, const Matrix& b, Index count) const {
    if (!memory)
      return Product{sums, sums, b, a.data, 1, a.pitch, sums.rows, count}.compute<false>();
    Arena arena{(Index)memory};
    const Matrix left = paired_rows(arena, a, count), right = paired_rows(arena, b, count);
    Product{sums, sums, right, left.data, 1, left.pitch, sums.rows, left.rows}
        .compute<HAS_BFLOAT16>();
  }

  // Each row of the first half with one of the second.
  static Matrix paired_rows(Arena& arena, const Matrix& a, Index count) {
    const Index half = (count + 1) / 2;
    const Matrix pairs = arena.matrix(half, a.columns);
    for (Index n = 0; n < half; ++n) {
      float *to = pairs[n], *first = a[n], *second = n + half < count ? a[n + half] : nullptr;
      EACH_VECTOR(x, a.columns)
        at(to + x) = pairs_of(at(first + x), second ? at(second + x) : Vector{});
    }
    return pairs;
  }
};

// The gradient of a bias.
static void add_rows(const Matrix& sums, const Matrix& a, Index count) {
  EACH_VECTOR(x, a.columns) {
    Vector sum = {};
    for (Index n = 0; n < count; ++n) sum += at(a[n] + x);
    at(sums.data + x) += sum;
  }
}
