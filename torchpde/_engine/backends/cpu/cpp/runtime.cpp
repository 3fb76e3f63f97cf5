// The entry points. The caller brings the threads and their memory.

// WAVES, STAGES and PULLS_BACK say which kinds of launch it has to take.
#if STAGES
INLINE Index table_bytes(const Launch& launch) {
  return launch.ring && !launch.loop ? Sweep::table_bytes(launch) / 64 * 64 + 64 : 0;
}

static void sweep_step(const Tile& tile, T* memory, char* tables, T** slots, Index step) {
  const Launch& launch = tile.launch;
  Sweep(tile, tile.rings(memory), tables, slots, step).run();
  // Each result has overwritten its input, a few layers higher up.
  for (Index r = 0; r < launch.results; ++r)
    slots[launch.result_inputs[r]] -= launch.homes[2 * launch.result_slots[r] + 1] * tile.layer;
}

static void run_stages(Tile& tile, T* memory, char* tables, T** slots) {
  const Launch& launch = tile.launch;
  if (!launch.buffers) return Sweep(tile, tile.rings(memory), tables, slots, 0).run();
  tile.rows(true, [&](Index c, Index cell, Index pixel, Index n) { tile.read_rows(slots, c, cell, pixel, n); });
  if (PULLS_BACK && launch.backward) return pull_back(tile, slots);
  for (Index step = 0; step < launch.steps; ++step) {
    tile.shrink(launch.steps - step, slots);
    if (launch.ring) sweep_step(tile, memory, tables, slots, step);
    else step_by_stages(tile, slots, step);
  }
  for (Index r = 0; r < tile.results(); ++r)
    tile.rows(false, [&](Index c, Index cell, Index pixel, Index n) {
      tile.write_row(r, c, slots[launch.result_inputs[r]] + cell, pixel, n);
    });
}
#else
INLINE Index table_bytes(const Launch&) { return 0; }
#endif

// How much memory each thread needs.
EXPORT Index scratch_bytes(const Launch* launch) {
  Tile largest(*launch, 0);
  for (int axis = 0; axis < 3; ++axis)
    largest.size[axis] = least(launch->tile[axis] + 2 * launch->steps * launch->reach[axis], launch->size[axis]);
  largest.lay_out();
  return table_bytes(*launch) + launch->group * largest.plane * sizeof(T);
}

// Threads take tiles until none is left. The signature is that which `torch_parallel_for` calls.
// Backward, overlapping tiles add to the same pixels, so they take turns by colour: that needs no
// lock, and the sums come out the same on every run.
EXPORT void work(Index thread, Index, Launch* shared) {
  const Launch& launch = *shared;
  char* const tables = launch.scratch + thread * launch.scratch_stride;
  T *const memory = (T*)(tables + table_bytes(launch)), *slots[launch.buffers + 1];
  for (Index task; (task = __atomic_fetch_add(&shared->next_task, 1, __ATOMIC_RELAXED)) < launch.tasks;) {
    Tile tile(launch, task);
    if (launch.backward && tile.colour != launch.colour) continue;
    FlushDenormals flush(!tile.has_denormal_uniform());
    for (Index s = 0; s < launch.buffers; ++s) slots[s] = memory + s * tile.buffer + tile.origin();
#if WAVES
    if (launch.loop) run_wave(tile, memory, slots);
#endif
#if STAGES
    if (!launch.loop) run_stages(tile, memory, tables, slots);
#endif
  }
}
