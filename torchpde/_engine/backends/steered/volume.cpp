// The steered flux Kᵀ(g ⊙ K u) of a batch of volumes, in three passes.
//
// Each volume gets a rim of one cell. Then all cells count as one long row, in which a neighbour is
// a fixed offset away. A task is one stretch of that row, so short sides still fill the vectors.

constexpr Index STRETCH = 128, PHASES = 8;

// Planes of numbers, stored stretch by stretch. If it has few stretches, they take turns.
struct Field {
  float* memory;
  Index planes, stretches;
  float* operator[](Index stretch) const { return memory + stretch % stretches * planes * STRETCH; }
};

struct Volumes {
  Tasks tasks;
  Index pass, first;                  // what the tasks do, and the stretch of the first
  Index batch, depth, height, width;  // in cells, without the rim
  const float *bank, *gather, *gather_bias, *spread, *spread_bias, *steer, *steer_bias, *stop;
  const float *transposed, *edges, *precision;
  float* next_edges;
  Field u, gathered, fluxes, result;  // `fluxes` holds the responses until they are steered
  float sure_edge;
};

struct Stretch {
  const Volumes& v;
  Index number, stencils, features;
  float *precision, *is_inside, *sums, *contrasts, *rows;  // scratch

  // Calls `visit(x, count, image, cell)` for each piece of a row that is not rim.
  template <class Visit>
  void each_piece(Visit visit) const {
    const Index start = number * STRETCH, length = v.width + 2;
    for (Index row = start / length; row * length < start + STRETCH; ++row) {
      const Index slice = row / (v.height + 2), image = slice / (v.depth + 2);
      const Index y = row % (v.height + 2) - 1, z = slice % (v.depth + 2) - 1;
      const Index left = row * length + 1 - start, right = left + v.width;
      const Index from = left < 0 ? 0 : left, to = right > STRETCH ? STRETCH : right;
      if (image < v.batch && 0 <= z && z < v.depth && 0 <= y && y < v.height && from < to)
        visit(from, to - from, image, (z * v.height + y) * v.width + from - left);
    }
  }

  Index cells() const { return v.depth * v.height * v.width; }

  static void copy(const float* from, Index count, float* to) {
    Index x = 0;
    for (; x + LANES <= count; x += LANES) at(to + x) = at(from + x);
    for (; x < count; ++x) to[x] = from[x];
  }

  // Returns whether any of its cells lies inside a volume.
  bool locate() const {
    bool any = false;
    for (Index x = 0; x < STRETCH; x += LANES) at(is_inside + x) = Vector{};
    each_piece([&](Index x, Index count, Index image, Index cell) {
      copy(v.precision + image * cells() + cell, count, precision + x);
      for (Index n = 0; n < count; ++n) is_inside[x + n] = 1;
      any = true;
    });
    return any;
  }

  Vector inside(Index x, Vector values) const { return unless(at(is_inside + x) == 0, values); }

  // A convolution of 3×3×3 cells, into `sums`. Beyond the row's ends the field is zero.
  template <bool RECTIFIED>
  void convolve_cubes(const Field& field, Index outputs, const float* weights) const {
    const float* taps[27];
    for (Index row = 0; row < 9; ++row) {
      const Index offset = ((row / 3 - 1) * (v.height + 2) + row % 3 - 1) * (v.width + 2) - 1;
      float* const to = rows + row * field.planes * PITCH;
      for (Index x = 0, count; x < STRETCH + 2; x += count) {
        const Index place = number * STRETCH + offset + x, within = place & (STRETCH - 1);
        const bool exists = place >= 0 && place < v.u.stretches * STRETCH;
        const float* const from = field[exists ? place / STRETCH : 0] + within;
        count = STRETCH - within < STRETCH + 2 - x ? STRETCH - within : STRETCH + 2 - x;
        for (Index plane = 0; plane < field.planes; ++plane)
          for (Index n = 0; n < count; n += LANES) {
            const Vector values = exists ? at(from + plane * STRETCH + n) : Vector{};
            at(to + plane * PITCH + x + n) = RECTIFIED ? relu(values) : values;
          }
      }
      for (Index x = 0; x < 3; ++x) taps[3 * row + x] = to + x;
    }
    convolve({taps, 27, field.planes, outputs, weights}, STRETCH, sums);
  }

  // K u, and the edge field once it has gathered the contrasts.
  void respond() const {
    float *responses = v.fluxes[number], *e = v.gathered[number];
    if (locate()) {
      convolve_cubes<false>(v.u, stencils, v.bank);
      for (Index s = 0; s < stencils; ++s)
        for (Index x = 0; x < STRETCH; x += LANES) {
          const Vector r = at(responses + s * STRETCH + x) = at(sums + s * PITCH + x);
          at(contrasts + s * PITCH + x) = logarithm(1 + r * r * at(precision + x));
        }
      convolve({&contrasts, 1, stencils, features, v.gather}, STRETCH, sums);
    }
    each_piece([&](Index x, Index count, Index image, Index cell) {
      for (Index f = 0; f < features; ++f)
        copy(v.edges + (image * features + f) * cells() + cell, count, e + f * STRETCH + x);
    });
    for (Index f = 0; f < features; ++f, e += STRETCH)
      for (Index x = 0; x < STRETCH; x += LANES)
        at(e + x) = inside(x, at(e + x) + at(sums + f * PITCH + x) + v.gather_bias[f]);
  }

  // The edge field once it has spread, and the flux that it steers.
  void steer() const {
    float *flux = v.fluxes[number], *const active = contrasts;
    if (!locate()) {
      for (Index x = 0; x < stencils * STRETCH; x += LANES) at(flux + x) = Vector{};
      return;
    }
    convolve_cubes<true>(v.gathered, features, v.spread);
    const float* e = v.gathered[number];
    for (Index f = 0; f < features; ++f, e += STRETCH)
      for (Index x = 0; x < STRETCH; x += LANES)
        at(active + f * PITCH + x) = relu(at(sums + f * PITCH + x) += at(e + x) + v.spread_bias[f]);
    each_piece([&](Index x, Index count, Index image, Index cell) {
      for (Index f = 0; f < features; ++f)
        copy(sums + f * PITCH + x, count, v.next_edges + (image * features + f) * cells() + cell);
    });

    convolve({&active, 1, features, stencils, v.steer}, STRETCH, sums);
    const float bound = 1 / v.sure_edge;
    for (Index s = 0; s < stencils; ++s, flux += STRETCH)
      for (Index x = 0; x < STRETCH; x += LANES) {
        const Vector r = at(flux + x), z = r * r * at(precision + x);
        const Vector steered = at(sums + s * PITCH + x) + v.steer_bias[s];
        const Vector odds = steered - v.stop[s] * logarithm(1 + z);
        at(flux + x) = inside(x, r / ((1 + exponential(-odds)) * (1 + z * bound)));
      }
  }

  // Kᵀ of the flux, which also falls on the rim.
  void write() const {
    convolve_cubes<false>(v.fluxes, PHASES, v.transposed);
    for (Index phase = 0; phase < PHASES; ++phase)
      copy(sums + phase * PITCH, STRETCH, v.result[number] + phase * STRETCH);
  }
};

// A pass reads the one before it at the neighbours of its cells, so `volume.py` lets it lag behind.
EXPORT void volume_flux(Index thread, Index, Volumes* job) {
  const Index stencils = job->fluxes.planes, features = job->gathered.planes;
  const Index widest = (stencils > features ? stencils : features) + PHASES;
  float *const scratch = job->tasks.memory(thread), *const sums = scratch + 2 * PITCH;
  for (Index task; job->tasks.take(task);) {
    const Stretch stretch{*job, job->first + task, stencils, features, scratch, scratch + PITCH,
                          sums, sums + widest * PITCH, sums + 2 * widest * PITCH};
    if (job->pass == 0) stretch.respond();
    if (job->pass == 1) stretch.steer();
    if (job->pass == 2) stretch.write();
  }
}
