// Tiles of cells, and the patches of pixels that their stencils read.
//
// A cell is a block of 2×2 pixels or 2×2×2 voxels. An image is a volume with one flat axis.

struct Axis {
  Index pixels, cells;
  Index side, span;          // pixels of a cell, and cells of a stencil; 1 if the axis is flat
  Index tiles, tile, shift;  // the first tile of so many cells starts `shift` before the image

  // The pixel that the mirrored axis has at `place`. Stencils start to read it at 0.
  INLINE Index mirrored(Index place) const {
    for (place -= (span - 1) * side / 2; place < 0 || place >= pixels;)
      place = place < 0 ? -1 - place : 2 * pixels - 1 - place;
    return place;
  }
};

struct Box {
  Index image, first[3], end[3];
  INLINE Index size(int axis) const { return end[axis] - first[axis]; }
};

// The `pixels` of a box are those that its stencils read, channel by channel and cell by cell.
// A row of a stencil is then one run of numbers.
struct Tiling {
  Index channels;
  Axis axes[3];

  INLINE Index tiles() const { return axes[0].tiles * axes[1].tiles * axes[2].tiles; }
  INLINE Index cell_pixels() const { return axes[0].side * axes[1].side * axes[2].side; }
  INLINE Index run() const { return axes[2].span * cell_pixels(); }
  INLINE Index patch() const { return channels * axes[0].span * axes[1].span * run(); }
  INLINE Index extent(const Box& box, int axis) const {
    return box.size(axis) + axes[axis].span - 1;
  }

  // The most cells along an axis of a tile with a halo, and the most pixels that it reads.
  Index longest(int axis, Index halo) const {
    return least(axes[axis].tile + 2 * halo, axes[axis].cells);
  }
  Index most_pixels(Index halo) const {
    Index count = channels * cell_pixels();
    for (int axis = 0; axis < 3; ++axis) count *= longest(axis, halo) + axes[axis].span - 1;
    return padded(count);
  }

  Box tile(Index number, Index halo = 0) const {
    Box box;
    for (int axis = 2; axis >= 0; number /= axes[axis--].tiles) {
      const Index first = number % axes[axis].tiles * axes[axis].tile - axes[axis].shift;
      box.first[axis] = most(first - halo, 0);
      box.end[axis] = least(first + axes[axis].tile + halo, axes[axis].cells);
    }
    box.image = number;
    return box;
  }

  // `visit(start, row, z, y)` for each row of pixels: where it starts in `pixels` and in the batch.
  template <class Visit>
  INLINE void each_row(const Box& box, Visit visit) const {
    const Axis &deep = axes[0], &down = axes[1];
    const Index depth = extent(box, 0), height = extent(box, 1);
    const Index line = extent(box, 2) * cell_pixels();
    for (Index channel = 0; channel < channels; ++channel)
      for (Index z = 0; z < deep.side * depth; ++z) {
        const Index slice = deep.mirrored(deep.side * box.first[0] + z);
        const Index start = (channel * depth + z / deep.side) * height * line + z % deep.side * 4;
        const Index top = ((box.image * channels + channel) * deep.pixels + slice) * down.pixels;
        for (Index y = 0; y < 2 * height; ++y) {
          const Index row = down.mirrored(2 * box.first[1] + y);
          visit(start + y / 2 * line + y % 2 * 2, (top + row) * axes[2].pixels, slice, row);
        }
      }
  }

  // Copies a row of the image to `pixels`, or with ADDS adds `pixels` to it.
  template <bool ADDS>
  INLINE void exchange_row(float* __restrict pixels, float* __restrict row, const Box& box) const {
    const Axis& across = axes[2];
    const Index step = cell_pixels(), margin = across.span - 1, width = across.pixels;
    const Index first = 2 * box.first[2], end = first + 2 * extent(box, 2);
    for (Index x = first; x < end;) {
      const Index inside = x < margin ? 0 : least(end, width + margin - 1);
      for (; x < inside; x += 2, pixels += step)
        if (ADDS) *(Pair*)(row + x - margin) += *(Pair*)pixels;
        else *(Pair*)pixels = *(Pair*)(row + x - margin);
      if (x == end) break;
      for (Index n = 0; n < 2; ++n)
        if (ADDS) row[across.mirrored(x + n)] += pixels[n];
        else pixels[n] = row[across.mirrored(x + n)];
      x += 2, pixels += step;
    }
  }

  void read_pixels(float* pixels, float* batch, const Box& box) const {
    each_row(box, [&](Index start, Index row, Index, Index) {
      // The rows of a box lie too far apart for the processor to see the next ones coming.
      float* const later = batch + row + 4 * axes[2].pixels + 2 * box.first[2];
      for (Index x = 0; x < 2 * box.size(2); x += 16) __builtin_prefetch(later + x);
      exchange_row<false>(pixels + start, batch + row, box);
    });
  }

  // Each tile has its own sums for its pixels, which `fold` adds up.
  float* cleared_sums(float* sums, Index number) const {
    if (!sums) return nullptr;
    clear(sums + number * most_pixels(0), most_pixels(0));
    return sums + number * most_pixels(0);
  }
};

// Goes through the cells of a box, a chunk at a time. The box lies within a `frame`.
struct Chunk {
  const Tiling& tiling;
  const Box &box, &frame;
  Index count = 0, z, y, x;
  // The number of each cell in the batch, its number in the frame, and its coordinates.
  Index cells[CHUNK];
  int slots[CHUNK + LANES], places[3][CHUNK + LANES];

  Chunk(const Tiling& tiling, const Box& box, const Box& frame)
      : tiling(tiling), box(box), frame(frame), z(box.first[0]), y(box.first[1]), x(box.first[2]) {}

  // The slots of a chunk lie less than two chunks apart.
  bool next() {
    const Axis* axes = tiling.axes;
    for (count = 0; count < CHUNK && z < box.end[0];) {
      const Index cell = ((box.image * axes[0].cells + z) * axes[1].cells + y) * axes[2].cells + x;
      const Index row = (z - frame.first[0]) * frame.size(1) + y - frame.first[1];
      const Index slot = row * frame.size(2) + x - frame.first[2];
      if (count && slot > slots[0] + CHUNK) break;
      const Index length = least(CHUNK - count, box.end[2] - x);
      for (Index n = 0; n < length; ++n) cells[count + n] = cell + n;
      EACH_VECTOR(n, length) {
        const Index i = count + n;
        *(Bits*)(slots + i) = LANE_NUMBERS + int(slot + n);
        *(Bits*)(places[2] + i) = LANE_NUMBERS + int(x + n);
        *(Bits*)(places[0] + i) = Bits{} + int(z), *(Bits*)(places[1] + i) = Bits{} + int(y);
      }
      count += length, x += length;
      if (x == box.end[2]) x = box.first[2], ++y;
      if (y == box.end[1]) y = box.first[1], ++z;
    }
    return count;
  }

  INLINE bool lies_in(const Box& other, Index n) const {
    bool is_inside = true;
    UNROLLED for (int axis = 0; axis < 3; ++axis)
      is_inside &= other.first[axis] <= places[axis][n] && places[axis][n] < other.end[axis];
    return is_inside;
  }

  // Copies each cell's patch from the pixels of `owner`, or with ADDS adds it to them.
  // With LEVELS a patch loses its level, which no stencil sees. Rounding then spares its detail.
  template <bool ADDS, bool LEVELS>
  INLINE void exchange(const Matrix& patches, float* pixels, const Box& owner) const {
    const Index step = tiling.cell_pixels(), line = tiling.extent(owner, 2) * step;
    const Index slice = tiling.extent(owner, 1) * line, volume = tiling.extent(owner, 0) * slice;
    const Index deep = tiling.axes[0].span, span = tiling.axes[1].span, run = tiling.run();
    const Index middle = deep / 2 * slice + span / 2 * (line + step);
    const Index origin = owner.first[0] * slice + owner.first[1] * line + owner.first[2] * step;
    // A sum that overlaps the one just stored would have to wait for it.
    const Index apart = ADDS ? span : 1;
    for (Index channel = 0; channel < tiling.channels; ++channel)
      for (Index first = 0; first < apart; ++first)
        for (Index n = first; n < count; n += apart) {
          const Index place = places[0][n] * slice + places[1][n] * line + places[2][n] * step;
          float *corner = pixels + (channel * volume + place - origin);
          float* patch = patches[n] + channel * deep * span * run;
          const float level = LEVELS ? corner[middle] : 0;
          if (deep == 1)
            UNROLLED for (int row = 0; row < 4; ++row)
              exchange_run<ADDS, 16>(patch + 16 * row, corner + row * line, level);
          else
            for (int z = 0; z < 3; ++z, patch += 72, corner += slice)
              UNROLLED for (int row = 0; row < 3; ++row)
                exchange_run<ADDS, 24>(patch + 24 * row, corner + row * line, level);
        }
  }

  // Stencils are 8×8 or 6×6×6, so their runs have 16 or 24 numbers.
  template <bool ADDS, int RUN>
  static INLINE void exchange_run(float* patch, float* pixels, float level) {
    constexpr int WHOLE = RUN / LANES * LANES;
    UNROLLED for (int x = 0; x < WHOLE; x += LANES)
      if (ADDS) at(pixels + x) += at(patch + x);
      else at(patch + x) = at(pixels + x) - level;
    UNROLLED for (int x = WHOLE; x < RUN; x += 4)
      if (ADDS) *(Quad*)(pixels + x) += *(Quad*)(patch + x);
      else *(Quad*)(patch + x) = *(Quad*)(pixels + x) - level;
  }

  void read_patches(const Matrix& out, float* pixels, const Box& owner, bool levels = false) const {
    if (levels) exchange<false, true>(out, pixels, owner);
    else exchange<false, false>(out, pixels, owner);
  }
  void add_patches(float* sums, const Matrix& patches) const {
    exchange<true, false>(patches, sums, box);
  }
  void read(const Matrix& out, float* field) const { ::read(out, field, cells, count); }
  void write(float* field, const Matrix& a) const { ::write(field, cells, a, count); }
};

// For noise with a spectrum: a factor on the precision of each stencil, in one image.
// With several `parts`, the stencils repeat. Without any `variances`, all factors are 1.
struct RelativeNoise {
  float *const variances, *const d_variances;  // a row for each image, and one for each task
  const Index count, parts;
  Arena& memory;
  const Matrix factors = memory.packed(parts, count);
  const Matrix d_logarithms = memory.packed(parts, count);  // of the factors

  void begin(Index image) const {
    for (Index part = 0; part < parts; ++part)
      for (Index s = 0; s < padded(count); ++s) {
        factors[part][s] = variances && s < count ? 1 / variances[image * count + s] : 1;
        d_logarithms[part][s] = 0;
      }
  }

  void write_gradients(Index task) const {
    for (Index s = 0; d_variances && s < count; ++s) {
      float sum = 0;
      for (Index part = 0; part < parts; ++part) sum += d_logarithms[part][s];
      d_variances[task * count + s] = -sum * factors[0][s];
    }
  }
};
