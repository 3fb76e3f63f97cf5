// Running a step stage by stage, each on the whole tile: forward if rows are short, and backward.

static void fill_tile(const Tile& tile, const Fill& fill, T* at, bool transposed) {
  const Index layers = tile.size[tile.launch.outer];
  if (fill.border == CHANNELS) return tile.average(at, layers);
  for (Index c = 0; c < tile.launch.group; ++c)
    for (int turn = 0; turn < 3; ++turn)
      tile.fill_axis(fill, transposed ? turn : 2 - turn, at + c * tile.plane, layers, transposed);
}

// With `cotangents`, the instruction's adjoint runs.
static void run(const Tile& tile, const Index* code, T* const* slots, Index step,
                T* const* cotangents = nullptr, const T* interior = nullptr) {
  const Launch& launch = tile.launch;
  if (const Fill& fill = *(const Fill*)code; fill.kind == FILL)
    return fill_tile(tile, fill, (cotangents ? cotangents : slots)[fill.slot], cotangents);
  const Stage& stage = *(const Stage*)code;
  const Index count = stage.reads + stage.writes, cells = tile.cells(tile.size[launch.outer]);
  T *taps[count], *out[count], uniforms[stage.uniforms + 1];
  double gradient[stage.uniforms + 1];
  for (Index c = 0; c < launch.group; ++c) {
    for (Index j = 0; j < stage.uniforms; ++j)
      uniforms[j] = tile.uniforms_at(step, c)[stage.columns()[j]], gradient[j] = 0;
    for (Index i = 0; i < count; ++i) {
      const Tap& tap = stage.taps()[i];
      const Index* offset = tap.offset;
      const Index at = c * tile.plane + offset[0] * tile.stride[0] + offset[1] * tile.stride[1] + offset[2];
      taps[i] = (cotangents && i >= stage.reads ? cotangents : slots)[tap.slot] + at;
      if (cotangents) out[i] = cotangents[tap.slot] + at;
    }
    if (!cotangents) {
      ((FORWARD((*)))launch.forward[stage.formula])(taps, uniforms, cells);
      continue;
    }
    ((BACKWARD((*)))launch.backward[stage.formula])(taps, out, uniforms, interior, gradient, cells);
    const Index row = (tile.number * launch.batch + tile.image) * launch.channels + tile.channel + c;
    for (Index j = 0; j < stage.uniforms; ++j)
      launch.uniform_gradient[row * launch.uniform_count + stage.columns()[j]] += gradient[j];
  }
}

static void step_by_stages(const Tile& tile, T** slots, Index step) {
  const Launch& launch = tile.launch;
  EACH_INSTRUCTION(code) run(tile, code, slots, step);
  T* results[launch.results];
  for (Index r = 0; r < launch.results; ++r) results[r] = slots[launch.result_slots[r]];
  for (Index r = 0; r < launch.results; ++r) slots[launch.result_slots[r]] = slots[launch.result_inputs[r]];
  for (Index r = 0; r < launch.results; ++r) slots[launch.result_inputs[r]] = results[r];
}

// Recomputes the step's buffers, then runs the code in reverse on their cotangents. The slots are
// the buffers, their cotangents, and a mask of the cells that are pixels.
static void pull_back(const Tile& tile, T* const* slots) {
  const Launch& launch = tile.launch;
  const Index half = launch.buffers / 2;
  T* const interior = slots[2 * half];
  const Index* codes[launch.code_size];
  Index count = 0;
  EACH_INSTRUCTION(code) codes[count++] = code;
  for (Index i = 0; i < count - 1; ++i) run(tile, codes[i], slots, 0);

  // A cotangent has a buffer only from its first use to its last, so that few are in the cache.
  T *cotangents[half], *unused[half], **unused_end = unused;
  for (Index s = 0; s < half; ++s) cotangents[s] = nullptr, *unused_end++ = slots[half + s];
  const auto need = [&](Index s) {
    if (cotangents[s]) return;
    cotangents[s] = *--unused_end;
    for (Index c = 0; c < launch.group; ++c) clear(cotangents[s] - tile.origin() + c * tile.plane, tile.buffer);
  };
  clear(interior - tile.origin(), tile.buffer);
  for (Index r = 0; r < launch.results; ++r) need(launch.result_slots[r]);
  tile.rows(true, [&](Index, Index cell, Index, Index n) {
    map_row(interior + cell, interior + cell, interior + cell, n, [](V, V) { return all(1); });
  });
  for (Index r = 0; r < launch.results; ++r)
    tile.rows(false, [&](Index, Index cell, Index pixel, Index n) {
      const T* from = launch.out[r] + pixel;
      map_row(cotangents[launch.result_slots[r]] + cell, from, from, n, [](V a, V) { return a; });
    });
  while (count--) {
    const Stage& stage = *(const Stage*)codes[count];
    const Index taps = stage.kind == STAGE ? stage.reads + stage.writes : 0;
    if (stage.kind == FILL) need(((const Fill*)codes[count])->slot);
    for (Index i = 0; i < taps; ++i) need(stage.taps()[i].slot);
    run(tile, codes[count], slots, 0, cotangents, interior);
    for (Index i = taps ? stage.reads : 0; i < taps; ++i) *unused_end++ = cotangents[stage.taps()[i].slot];
  }
  for (Index i = 0; i < launch.inputs; ++i)
    if (launch.in_gradient[i] && cotangents[i])
      tile.rows(true, [&](Index, Index cell, Index pixel, Index n) {
        T* to = launch.in_gradient[i] + pixel;
        map_row(to, to, cotangents[i] + cell, n, [](V a, V b) { return a + b; });
      });
}
