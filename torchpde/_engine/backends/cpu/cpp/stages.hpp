// Running a step stage by stage, each on the whole tile, if its rows are too short for a sweep.

static void fill_tile(const Tile& tile, const Fill& fill, T* at) {
  const Index layers = tile.size[tile.launch.outer];
  if (fill.border == CHANNELS) return tile.average(at, layers);
  for (Index c = 0; c < tile.launch.group; ++c)
    for (int axis = 2; axis >= 0; --axis) tile.fill_axis(fill, axis, at + c * tile.plane, layers);
}

static void run_stage(const Tile& tile, const Step& step, const Stage& stage, T* const* slots, Index n) {
  const Index count = stage.reads + stage.writes, cells = tile.cells(tile.size[tile.launch.outer]);
  T *taps[count], uniforms[stage.uniforms + 1];
  for (Index c = 0; c < tile.launch.group; ++c) {
    for (Index j = 0; j < stage.uniforms; ++j) uniforms[j] = tile.uniforms_at(n, c)[stage.columns()[j]];
    for (Index i = 0; i < count; ++i) {
      const auto& [slot, offset] = stage.taps()[i];
      taps[i] = slots[slot] + c * tile.plane + offset[0] * tile.stride[0] + offset[1] * tile.stride[1] + offset[2];
    }
    ((FORMULA((*)))step.functions[stage.formula])(taps, uniforms, cells, tile.sums_at(n, c), stage.columns());
  }
}

// Takes step n, by stages or as a sweep. The slots of the inputs then hold the results.
static void take_step(const Tile& tile, const Step& step, T** slots, Index n) {
  if (step.ring) {
    Sweep(tile, step, slots, n).run();
    return tile.follow_results(step, slots);
  }
  EACH_INSTRUCTION(code) {
    if (const Fill& fill = *(const Fill*)code; fill.kind == FILL) fill_tile(tile, fill, slots[fill.slot]);
    else run_stage(tile, step, *(const Stage*)code, slots, n);
  }
  T* results[step.results + 1];
  for (Index r = 0; r < step.results; ++r) results[r] = slots[step.result_slots[r]];
  for (Index r = 0; r < step.results; ++r) slots[step.result_slots[r]] = slots[step.result_inputs[r]];
  for (Index r = 0; r < step.results; ++r) slots[step.result_inputs[r]] = results[r];
}
