// The entry points. The caller brings the threads and their memory.

// WAVES, STAGES and PULLS_BACK say which kinds of job it has to take.
#if STAGES
INLINE Index table_bytes(const Job& job) {
  return job.ring && !job.loop ? Sweep::table_bytes(job) / 64 * 64 + 64 : 0;
}

static void sweep_step(const Tile& tile, T* memory, char* tables, T** slots, Index step) {
  const Job& job = tile.job;
  Sweep(tile, tile.rings(memory), tables, slots, step).run();
  // Each result has overwritten its input, a few layers higher up.
  for (Index r = 0; r < job.results; ++r)
    slots[job.result_inputs[r]] -= job.homes[2 * job.result_slots[r] + 1] * tile.layer;
}

static void run_stages(Tile& tile, T* memory, char* tables, T** slots) {
  const Job& job = tile.job;
  if (!job.buffers) return Sweep(tile, tile.rings(memory), tables, slots, 0).run();
  tile.rows(true, [&](Index c, Index cell, Index pixel, Index n) { tile.read_rows(slots, c, cell, pixel, n); });
  if (PULLS_BACK && job.backward) return pull_back(tile, slots);
  for (Index step = 0; step < job.steps; ++step) {
    tile.shrink(job.steps - step, slots);
    if (job.ring) sweep_step(tile, memory, tables, slots, step);
    else step_by_stages(tile, slots, step);
  }
  for (Index r = 0; r < tile.results(); ++r)
    tile.rows(false, [&](Index c, Index cell, Index pixel, Index n) {
      tile.write_row(r, c, slots[job.result_inputs[r]] + cell, pixel, n);
    });
}
#else
INLINE Index table_bytes(const Job&) { return 0; }
#endif

// How much memory each thread needs.
EXPORT Index scratch_bytes(const Job* job) {
  Tile largest(*job, 0);
  for (int axis = 0; axis < 3; ++axis)
    largest.size[axis] = least(job->tile[axis] + 2 * job->steps * job->reach[axis], job->size[axis]);
  largest.lay_out();
  return table_bytes(*job) + job->group * largest.plane * sizeof(T);
}

// Threads take tiles until none is left. The signature is that which `torch_parallel_for` calls.
// Backward, overlapping tiles add to the same pixels, so they take turns by colour: that needs no
// lock, and the sums come out the same on every run.
EXPORT void work(Index thread, Index, Job* shared) {
  const Job& job = *shared;
  char* const tables = job.scratch + thread * job.scratch_stride;
  T *const memory = (T*)(tables + table_bytes(job)), *slots[job.buffers + 1];
  for (Index task; (task = __atomic_fetch_add(&shared->next_task, 1, __ATOMIC_RELAXED)) < job.tasks;) {
    Tile tile(job, task);
    if (job.backward && tile.colour != job.colour) continue;
    FlushDenormals flush(!tile.has_denormal_uniform());
    for (Index s = 0; s < job.buffers; ++s) slots[s] = memory + s * tile.buffer + tile.origin();
#if WAVES
    if (job.loop) run_wave(tile, memory, slots);
#endif
#if STAGES
    if (!job.loop) run_stages(tile, memory, tables, slots);
#endif
  }
}
