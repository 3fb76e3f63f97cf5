// Running all the steps of a pass as one wave down a 2D tile, if a step is one loop.
//
// At each turn, `pace` more rows are read. Every step then takes as many, `lag` rows behind the step
// before it, and the rows that the last step has finished are written. So a buffer needs only a
// `window` of rows, which it uses in a circle, and which stays in the cache however tall the tile.

static void run_wave(const Tile& tile, T* const* slots) {
  const Launch& launch = tile.launch;
  const Index height = tile.size[1], own = tile.own[1], own_end = own + tile.own_size[1];
  const Step& loop = launch.forward;
  T* results[loop.results];
  for (Index r = 0; r < loop.results; ++r) results[r] = slots[loop.result_inputs[r]];
  const Index mask = launch.window - 1, pitch = tile.layer;
  for (Index front = 0, written = own; written < own_end; front += launch.pace) {
    for (Index y = front; y < least(front + launch.pace, height); ++y)
      read_rows(tile, slots, 0, (y & mask) * pitch, tile.pixel_at(0, y, 0), tile.size[2]);

    for (Index step = 0; step < launch.steps; ++step) {
      // Each step needs less of the halo than the one before.
      const Index halo = (launch.steps - step) * launch.reach[1], top = most(own - halo, 0);
      const Index rows = least(own_end + halo, height) - top, first = front - (step + 1) * loop.lag - top;
      const Band band = {pitch, mask, step, top, rows, tile.size[2], most(first, 0), least(first + launch.pace, rows)};
      T* const ring = tile.rings() + step % launch.rings * launch.ring * pitch;
      if (band.first < band.end) tile.call_loop(loop, slots, results, ring, step, band);
    }

    for (; written < least(front + launch.pace - launch.steps * loop.lag, own_end); ++written)
      for (Index r = 0; r < tile.results(); ++r) {
        // Each result has overwritten its input, a few rows higher up.
        const Index row = (written - launch.steps * loop.homes[2 * r + 1]) & mask, x = tile.own[2];
        const T* from = results[r] + row * pitch + x;
        write_row(tile, launch.out[r], from, 0, tile.pixel_at(0, written, x), tile.own_size[2], launch.finish);
      }
  }
}
