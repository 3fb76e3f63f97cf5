// The entry points. The caller brings the threads and their memory.

// STAGES and PULLS_BACK say which kinds of launch it has to take.
#if STAGES
INLINE Index table_bytes(const Launch& launch) {
  return most(Sweep::table_bytes(launch, launch.forward), Sweep::table_bytes(launch, launch.adjoint));
}

static void run_stages(Tile& tile, T** slots) {
  const Launch& launch = tile.launch;
  const Step& step = launch.forward;
  if (!step.buffers) return Sweep(tile, step, slots, 0).run();
  tile.rows(true, [&](Index c, Index cell, Index pixel, Index n) { read_rows(tile, slots, c, cell, pixel, n); });
  for (Index n = 0; n < launch.steps; ++n) {
    tile.shrink((launch.steps - n) * launch.reach[launch.outer], slots);
    take_step(tile, step, slots, n);
  }
  for (Index r = 0; r < tile.results(); ++r)
    tile.rows(false, [&](Index c, Index cell, Index pixel, Index n) {
      write_row(tile, launch.out[r], slots[step.result_inputs[r]] + cell, c, pixel, n, launch.finish);
    });
}
#else
INLINE Index table_bytes(const Launch&) { return 0; }
#endif

EXPORT int vector_width() { return WIDTH; }

// How much memory each thread needs.
EXPORT Index scratch_bytes(const Launch* launch) {
  Tile largest(*launch, 0, nullptr, nullptr);
  for (int axis = 0; axis < 3; ++axis)
    largest.size[axis] = least(launch->tile[axis] + 2 * largest.halo(axis), launch->size[axis]);
  largest.lay_out();
  return table_bytes(*launch) + launch->group * largest.plane * sizeof(T);
}

// Threads take tiles until none is left. The signature is that which `torch_parallel_for` calls.
#if PULLS_BACK
EXPORT void pull_back(Index thread, Index, Launch* shared) {
#else
EXPORT void advance(Index thread, Index, Launch* shared) {
#endif
  const Launch& launch = *shared;
  char* const tables = launch.scratch + thread * launch.scratch_stride;
  T *const memory = (T*)(tables + table_bytes(launch)), *slots[launch.buffers + 1];
  for (Index task; (task = __atomic_fetch_add(&shared->next_task, 1, __ATOMIC_RELAXED)) < launch.tasks;) {
    Tile tile(launch, task, memory, tables);
    FlushDenormals flush(!tile.has_denormal_uniform());
    for (Index s = 0; s < launch.buffers; ++s) slots[s] = memory + s * tile.buffer + tile.origin();
#if PULLS_BACK
    run_backward(tile, slots);
#elif STAGES
    run_stages(tile, slots);
#else
    run_wave(tile, slots);
#endif
  }
}
