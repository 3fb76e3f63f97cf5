// Running all the steps of a pass as one wave down a 2D tile, if a step is one loop.
//
// At each turn, `pace` more rows are read. Every step then takes as many, `lag` rows behind the step
// before it, and the rows that the last step has finished are written. So a buffer needs only a
// `window` of rows, which it uses in a circle, and which stays in the cache however tall the tile.

static void run_wave(const Tile& tile, T* memory, T* const* slots) {
  const Launch& launch = tile.launch;
  const Index height = tile.size[1], own = tile.own[1], own_end = own + tile.own_size[1];
  const Index mask = launch.window - 1, pitch = tile.layer;
  for (Index front = 0, written = own; written < own_end; front += launch.pace) {
    for (Index y = front; y < least(front + launch.pace, height); ++y)
      tile.read_rows(slots, 0, (y & mask) * pitch, tile.pixel_at(0, 0, y, 0), tile.size[2]);

    for (Index step = 0; step < launch.steps; ++step) {
      // Each step needs less of the halo than the one before.
      const Index halo = (launch.steps - step) * launch.reach[1], top = most(own - halo, 0);
      const Index rows = least(own_end + halo, height) - top, first = front - (step + 1) * launch.lag - top;
      const Band band = {pitch, mask, step, top, rows, tile.size[2], most(first, 0), least(first + launch.pace, rows)};
      T* const ring = tile.rings(memory) + step % launch.rings * launch.ring * pitch;
      if (band.first < band.end) ((LOOP((*)))launch.loop[0])(slots, ring, tile.uniforms_at(step, 0), band);
    }

    for (; written < least(front + launch.pace - launch.steps * launch.lag, own_end); ++written)
      for (Index r = 0; r < tile.results(); ++r) {
        // Each result has overwritten its input, a few rows higher up.
        const Index row = (written - launch.steps * launch.homes[2 * r + 1]) & mask, x = tile.own[2];
        const T* from = slots[launch.result_inputs[r]] + row * pitch + x;
        tile.write_row(r, 0, from, tile.pixel_at(0, 0, written, x), tile.own_size[2]);
      }
  }
}
