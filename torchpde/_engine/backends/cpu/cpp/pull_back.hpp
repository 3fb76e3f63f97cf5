// The backward pass of several steps on one tile. It computes their states again, into buffers that
// stay in the cache, and then runs the adjoint through them from the last to the first.
//
// The slots are those of the forward step, those of the adjoint, and then the earlier states.

// Takes step n as one loop over the whole tile. Result r is written to `to[r]`, or else in place.
static void take_loop(const Tile& tile, const Step& step, T** slots, Index n, T* const* to) {
  const Index *own = tile.own, *own_size = tile.own_size, height = tile.size[1];
  const Box box = {own[1], own[1] + own_size[1], own[2], own[2] + own_size[2]};
  T* results[step.results + 1];
  for (Index r = 0; r < step.results; ++r)
    results[r] = to ? to[r] + step.homes[2 * r + 1] * tile.layer : slots[step.result_inputs[r]];
  const Band band = {tile.layer, -1, 0, 0, height, tile.size[2], 0, height, box};
  tile.call_loop(step, slots, results, tile.rings(), n, band);
  for (Index r = 0; r < step.results; ++r) slots[step.result_inputs[r]] = results[r];
  tile.follow_results(step, slots);
}

static void clear_tile(const Tile& tile, T* at) {
  for (Index c = 0; c < tile.launch.group; ++c)
    clear(at + c * tile.plane, tile.cells(tile.size[tile.launch.outer]));
}

// Takes step n, and leaves the state before it in `kept`.
static void step_and_keep(const Tile& tile, const Step& step, T** slots, Index n, T** kept) {
  T* spare[step.results];
  for (Index r = 0; r < step.results; ++r) spare[r] = kept[r];
  if (!step.code_size) {
    for (Index r = 0; r < step.results; ++r) kept[r] = slots[step.result_inputs[r]];
    return take_loop(tile, step, slots, n, spare);
  }
#if STAGES
  const Index cells = tile.cells(tile.size[tile.launch.outer]);
  for (Index r = 0; r < step.results; ++r)
    for (Index c = 0; c < tile.launch.group; ++c)
      copy(kept[r] + c * tile.plane, slots[step.result_inputs[r]] + c * tile.plane, cells);
  take_step(tile, step, slots, n);
#endif
}

static void read_cotangents(const Tile& tile, T* const* slots, Index count) {
  const Launch& launch = tile.launch;
  for (Index i = 0; i < count; ++i)
    if (const T* const image = launch.cotangents[i])
      tile.rows(true, [&](Index c, Index cell, Index pixel, Index n) { read_row(tile, slots[i] + cell, image, c, pixel, n); });
    else clear_tile(tile, slots[i]);
}

static void write_gradients(const Tile& tile, T* const* slots) {
  const Launch& launch = tile.launch;
  const Step& adjoint = launch.adjoint;
  // To finish is to join the gradients of the first state and of f, which are both the data.
  const bool joins = launch.finish && adjoint.results > 1 && adjoint.result_inputs[1] == 1;
  for (Index r = 0; r < adjoint.results; ++r)
    if (const Index i = adjoint.result_inputs[r]; launch.out[r])
      tile.rows(false, [&](Index c, Index cell, Index pixel, Index n) {
        if (i == 0 && joins) add(slots[0] + cell, slots[1] + cell, n);
        write_row(tile, launch.out[r], slots[i] + cell, c, pixel, n, i == 0 && launch.finish);
      });
}

static void run_backward(Tile& tile, T** slots) {
  const Launch& launch = tile.launch;
  const Step &forward = launch.forward, &adjoint = launch.adjoint;
  const Index last = launch.steps - 1, reach = launch.reach[launch.outer];
  const Index count = adjoint.inputs - 1 - forward.inputs;
  T **const backward = slots + forward.buffers, **const states = backward + adjoint.buffers;

  tile.rows(true, [&](Index c, Index cell, Index pixel, Index n) { read_rows(tile, slots, c, cell, pixel, n); });
  for (Index n = 0; n < last; ++n) {
    step_and_keep(tile, forward, slots, n, states + n * forward.results);
    tile.shrink((2 * launch.steps - n - 1) * reach, slots);
  }

  read_cotangents(tile, backward, count);
#if STAGES
  if (T* const counted = backward[adjoint.inputs - 1]; adjoint.code_size) {
    clear_tile(tile, counted);
    tile.rows(false, [&](Index, Index cell, Index, Index n) {
      EACH(x, 0, n) store_some(counted + cell + x, all(1), n - x);
    });
  }
#endif
  for (Index n = last; n >= 0; --n) {
    for (Index r = 0; n < last && r < forward.results; ++r)
      slots[forward.result_inputs[r]] = states[n * forward.results + r];
    tile.shrink((n + 2) * reach, slots);
    for (Index i = 0; i < forward.inputs; ++i) backward[count + i] = slots[i];
    if (!adjoint.code_size) take_loop(tile, adjoint, backward, n, nullptr);
#if STAGES
    else take_step(tile, adjoint, backward, n);
#endif
  }
  write_gradients(tile, backward);
}
