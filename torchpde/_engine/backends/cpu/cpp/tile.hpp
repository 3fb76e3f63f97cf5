// A launch, and one tile of it: where it lies, how its buffers are laid out, and their borders.
//
// A tile is treated as an image of its own. Where its border is not the image's, that gives wrong
// values, but they stay within the halo, which is not copied out. All buffers of a tile have one
// layout, with ghost cells around the pixels, so a neighbour is a fixed distance away and a stage
// is one flat loop. What a stage writes into ghost cells is junk, and a fill overwrites it.
//
// If planes are INTERLEAVED, a pixel is a whole vector of cells, with a lane for each of WIDTH planes.
// Even small planes then make long rows.

// launch.py defines `Launch` ahead of this, and the kinds of fill: EDGE, ZERO, MIRROR, CHANNELS, and
// FACES + axis. It also writes the code, which is a list of these two instructions.
enum { STAGE, FILL };
struct Tap {
  Index slot, offset[3];
};
struct Stage {
  Index kind, lag, formula, reads, writes, uniforms;
  // There follow a tap for each read and write, and then the column of each uniform.
  const Tap* taps() const { return (const Tap*)(this + 1); }
  const Index* columns() const { return (const Index*)(taps() + reads + writes); }
};
struct Fill {
  Index kind, lag, slot, border, widths[3][2];
};
INLINE const Index* following(const Index* code) {
  const Stage* stage = (const Stage*)code;
  return code[0] == FILL ? (const Index*)((const Fill*)code + 1) : stage->columns() + stage->uniforms;
}
#define EACH_INSTRUCTION(code) \
  for (const Index* code = step.code; code < step.code + step.code_size; code = following(code))

INLINE Index round_up(Index a) { return (a + LANES - 1) / LANES * LANES; }
INLINE void copy(T* to, const T* from, Index n) { EACH(x, 0, n) store(to + x, load(from + x)); }
INLINE void clear(T* to, Index n) { EACH(x, 0, n) store(to + x, V{}); }

INLINE Index tiles_along(const Launch& launch, int axis) {
  return (launch.size[axis] + launch.tile[axis] - 1) / launch.tile[axis];
}

// Where the cell at `to`, along an axis of `n` pixels, takes its value from. -1 means zero.
static Index source(Index border, Index to, Index n) {
  if (border == EDGE) return to < 0 ? 0 : n - 1;
  if (border != MIRROR) return -1;
  while (to < 0 || to >= n) to = to < 0 ? -1 - to : 2 * n - 1 - to;
  return to;
}

struct Tile {
  const Launch& launch;
  T* const memory;
  char* const tables;  // of a sweep
  Index task, number;                  // among all tiles, and among those of its planes
  Index image, channel, planes;        // its first plane, and how many it has
  V units[2] = {};                     // of each lane, if planes are interleaved
  Index first[3], size[3], stride[3];  // where the tile lies in the image, with its halo
  Index own[3], own_size[3];           // the part that it answers for, within the tile
  Index layer, corner;                 // the cells of a layer, and the first pixel among them
  Index buffer, plane;                 // the cells of a buffer, and of all buffers of a channel

  Tile(const Launch& launch, Index task, T* memory, char* tables) : launch(launch), memory(memory), tables(tables), task(task) {
    const Index tiles = tiles_along(launch, 0) * tiles_along(launch, 1) * tiles_along(launch, 2);
    // Interleaved planes may be of several images, unless the channels come last.
    const Index together = INTERLEAVED ? WIDTH : launch.group;
    const Index run = launch.channels * (CHANNELS_LAST ? 1 : launch.batch), groups = (run + together - 1) / together;
    const Index skipped = task / tiles % groups * together, first_plane = task / tiles / groups * run + skipped;
    number = task % tiles, planes = least(together, run - skipped);
    image = first_plane / launch.channels, channel = first_plane % launch.channels;
    for (Index c = 0; INTERLEAVED && launch.units && c < planes; ++c)
      for (int i = 0; i < 2; ++i) units[i][c] = launch.units[2 * (first_plane + c) + i];
    for (Index axis = 2, rest = number; axis >= 0; rest /= tiles_along(launch, axis--)) {
      const Index place = rest % tiles_along(launch, axis), start = place * launch.tile[axis];
      own_size[axis] = least(launch.tile[axis], launch.size[axis] - start);
      first[axis] = most(start - halo(axis), 0);
      size[axis] = least(start + own_size[axis] + halo(axis), launch.size[axis]) - first[axis];
      own[axis] = start - first[axis];
    }
    lay_out();
  }

  // A gradient depends on the results within the reach, and those on pixels twice as far.
  Index halo(Index axis) const { return (1 + PULLS_BACK) * launch.steps * launch.reach[axis]; }

  void lay_out() {
    const Index ghost = launch.ghost[2];
    // In a ring, rows of different buffers lie side by side, so none may write into the next.
    const Index row = launch.ring ? most(round_up(size[2]), size[2] + ghost) + ghost : size[2] + 2 * ghost;
    stride[2] = 1;
    // An odd number of cache lines spreads a column, or the buffers, over the whole cache.
    stride[1] = round_up(row) | (size[2] > 200 ? LANES : 0);
    stride[0] = stride[1] * (size[1] + 2 * launch.ghost[1]);
    layer = stride[launch.outer];
    corner = launch.outer == 0 ? launch.ghost[1] * stride[1] : 0;
    const Index layers = launch.window ? launch.window : top() + size[launch.outer] + launch.ghost[launch.outer];
    buffer = layers * layer + 2 * round_up(ghost) | LANES;
    plane = launch.buffers * buffer + launch.rings * launch.ring * layer + 2 * round_up(ghost);
  }

  // The layers of a buffer before its first pixel. Outside a wave, a field drifts up into them.
  Index top() const { return launch.ghost[launch.outer] + (launch.window ? 0 : launch.steps * launch.drift); }
  Index origin() const { return round_up(launch.ghost[2]) + top() * layer + corner; }

  T* rings() const { return memory + launch.buffers * buffer + round_up(launch.ghost[2]); }

  // The cells from the first pixel to the last, in so many layers.
  Index cells(Index layers) const {
    return (layers - 1) * layer + (launch.outer == 0 ? size[1] - 1 : 0) * stride[1] + round_up(size[2]);
  }

  // Drops the outer layers beyond a `halo`, which is all that the remaining steps need.
  void shrink(Index halo, T** slots) {
    const Index axis = launch.outer, before = most(own[axis] - halo, 0);
    size[axis] = least(own[axis] + own_size[axis] + halo, size[axis]) - before;
    first[axis] += before, own[axis] -= before;
    for (Index s = 0; s < launch.buffers; ++s) slots[s] += before * layer;
  }

  // Each result has overwritten its input, a few layers higher up.
  void follow_results(const Step& step, T** slots) const {
    for (Index r = 0; r < step.results; ++r)
      slots[step.result_inputs[r]] -= step.homes[2 * step.result_slots[r] + 1] * layer;
  }

  // Where the table has the uniforms of step n, for channel or lane c.
  const T* uniforms_at(Index n, Index c) const {
    const Index* stride = launch.uniform_stride;
    Index b = image, ch = channel + c;
    while (INTERLEAVED && ch >= launch.channels) ++b, ch -= launch.channels;
    return launch.uniforms + n * stride[0] + b * stride[1] + ch * stride[2];
  }

  // Planes that share their uniforms also share their sums.
  bool shares_uniforms() const { return !launch.uniform_stride[1] && !launch.uniform_stride[2]; }

  double* sums_at(Index n, Index c) const {
    if (!PULLS_BACK) return nullptr;
    const Index planes_in_all = launch.batch * launch.channels;
    const Index row = shares_uniforms() ? task : number * planes_in_all + image * launch.channels + channel + c;
    return launch.sums + (launch.uniform_stride[0] ? row * launch.steps + n : row) * launch.uniform_count;
  }

  // A coefficient that small may be all that guards a division, and must not be flushed to zero.
  bool has_denormal_uniform() const {
    const T smallest = SINGLE ? __FLT_MIN__ : __DBL_MIN__;
    for (Index n = 0; n < (launch.uniform_stride[0] ? launch.steps : 1); ++n)
      for (Index c = 0; c < (shares_uniforms() ? 1 : planes); ++c)
        for (const T *a = uniforms_at(n, c), *end = a + launch.uniform_count; a < end; ++a)
          if (*a != 0 && *a < smallest && *a > -smallest) return true;
    return false;
  }

  // Runs step n of one loop. If planes are interleaved, each uniform and each sum is a vector.
  void call_loop(const Step& step, T* const* slots, T* const* results, T* ring, Index n, Band band) const {
    const auto loop = (LOOP((*)))step.functions[0];
    if (!INTERLEAVED) return loop(slots, results, ring, uniforms_at(n, 0), sums_at(n, 0), band);
    const Index count = launch.uniform_count;
    V uniforms[count], sums[count];
    band.shares_uniforms = shares_uniforms();
    for (Index j = 0; j < count; ++j) uniforms[j] = all(uniforms_at(n, 0)[j]), sums[j] = V{};
    for (Index c = 1; c < planes && !shares_uniforms(); ++c)
      for (Index j = 0; j < count; ++j) uniforms[j][c] = uniforms_at(n, c)[j];
    loop(slots, results, ring, (T*)uniforms, sums, band);
    for (Index c = 0; c < planes && PULLS_BACK && &step == &launch.adjoint; ++c)
      for (Index j = 0; j < count; ++j) sums_at(n, c)[j] += sums[j][c];
  }

  // The scale of channel c or of each lane, which turns the data into grey levels; or its unit.
  V unit_factor(bool is_unit, Index c) const {
    return INTERLEAVED ? units[is_unit] : all(launch.units[2 * (image * launch.channels + channel + c) + is_unit]);
  }

  // The place of a cell's pixel in its plane.
  Index pixel_at(Index z, Index y, Index x) const {
    return (((first[0] + z) * launch.size[1] + first[1] + y) * launch.size[2] + first[2] + x) / (INTERLEAVED ? WIDTH : 1);
  }

  // Calls row(channel, cell in a buffer, pixel in a plane, length) for the tile or its own part.
  template <class Row> __attribute__((flatten)) void rows(bool whole, Row row) const {
    Index from[3], count[3];
    for (int axis = 0; axis < 3; ++axis)
      from[axis] = whole ? 0 : own[axis], count[axis] = whole ? size[axis] : own_size[axis];
    for (Index c = 0; c < launch.group; ++c)
      for (Index z = from[0]; z < from[0] + count[0]; ++z)
        for (Index y = from[1]; y < from[1] + count[1]; ++y)
          row(c, c * plane + z * stride[0] + y * stride[1] + from[2], pixel_at(z, y, from[2]), count[2]);
  }

  Index results() const { return launch.finish ? 1 : launch.forward.results; }

  // Calls ghost(to, from) for each ghost cell of a fill along one axis.
  template <class Ghost> void ghosts(const Fill& fill, Index axis, Ghost ghost) const {
    const Index n = size[axis], closed = fill.border == FACES + axis;
    for (Index to = -fill.widths[axis][0]; to < n + fill.widths[axis][1]; ++to) {
      if (to == 0) to = n - closed;
      if (to < n + fill.widths[axis][1]) ghost(to, source(fill.border, to, n));
    }
  }

  // Sets a whole row or plane, with its ghost cells.
  void fill_slab(Index axis, T* to, T* from) const {
    const Index lead = launch.ghost[2] + (axis == 0 ? corner : 0);
    if (!from) clear(to - lead, stride[axis]);
    else copy(to - lead, from - lead, stride[axis]);
  }

  // Sets the ghost cells along one axis, in so many layers.
  void fill_axis(const Fill& fill, Index axis, T* at, Index layers) const {
    const Index planes = launch.outer == 0 ? layers : 1, height = launch.outer == 0 ? size[1] : layers;
    const Index step = stride[axis], pitch = stride[1];
    ghosts(fill, axis, [&](Index to, Index from) {
      for (Index z = 0; z < (axis == 0 ? 1 : planes); ++z) {
        T* row = at + z * stride[0];
        if (axis < 2) fill_slab(axis, row + to * step, from < 0 ? nullptr : row + from * step);
        else if (from < 0) for (Index y = 0; y < height; ++y, row += pitch) row[to] = 0;
        else for (Index y = 0; y < height; ++y, row += pitch) row[to] = row[from];
      }
    });
  }

  // Replaces each channel by their mean.
  void average(T* at, Index layers) const {
    const Index n = cells(layers);
    for (Index c = 1; c < launch.group; ++c) add(at, at + c * plane, n);
    EACH(x, 0, n) store(at + x, load(at + x) / T(launch.group));
    for (Index c = 1; c < launch.group; ++c) copy(at + c * plane, at, n);
  }
};
