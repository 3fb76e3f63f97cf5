// Running a step as one sweep down the tile, a layer at a time: a row in 2D, or a plane in 3D.
//
// At each turn, every instruction takes `pace` layers, `lag` layers behind the front. A field between
// two stages then needs only its last few layers. Those of all such fields share one ring, which
// stays in the cache. sweep.py works out the lags, and each slot's home and shift.
//
// A single step in 2D *streams*. Its inputs and results are then in the ring too, and are read and
// written as the sweep passes, so it needs no whole buffers.

class Sweep {
  struct Ghost {
    Index to, from;
  };
  // An instruction at work on one channel, and on one layer of each turn.
  struct Cursor {
    Index lag, channel;
    const Fill* fill;
    FORMULA((*stage));
    T** taps;
    const T* uniforms;
    double* sums;
    const Index* columns;
    Ghost *ghosts, *ghosts_end;
  };

  const Tile& tile;
  const Launch& launch;
  const Step& step;
  T *const *slots, *const ring;
  const Index layers, layer, ring_cells, cells, room;
  // Tables, each with `room` for all instructions.
  Cursor *const cursors, *cursors_end;
  T **const taps, **taps_end, **const ring_ends;
  T* const uniforms;
  Ghost *const ghosts, *ghosts_end;
  Index settled = 0;  // the front from which every instruction has begun

  T* layer_of(Index slot, Index index, Index c) const {
    const Index home = step.homes[2 * slot], place = index - step.homes[2 * slot + 1];
    if (home >= 0) return slots[home] + c * tile.plane + place * layer;
    return ring + c * tile.plane + (place % step.ring + step.ring) % step.ring * layer + tile.corner;
  }

  // Moves all taps on by a turn, in vectors: the tables have room for a few more.
  // Whole buffers lie before the ring, so only a tap in the ring wraps.
  void advance() const {
    typedef Index Addresses __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
    const Index forward = step.pace * layer * sizeof(T), back = ring_cells * sizeof(T);
    const Addresses *ring_end = (Addresses*)ring_ends, *end = (Addresses*)taps_end;
    for (Addresses* tap = (Addresses*)taps; tap < end; ++tap, ++ring_end)
      *tap += forward - (back & (*tap + forward >= *ring_end));
  }

  __attribute__((always_inline)) void take_layer(const Cursor& cursor) const {
    if (!cursor.fill) return cursor.stage(cursor.taps, cursor.uniforms, cells, cursor.sums, cursor.columns);
    T* const at = cursor.taps[0];
    for (const Ghost* ghost = cursor.ghosts; ghost < cursor.ghosts_end; ++ghost)
      at[ghost->to] = ghost->from < 0 ? 0 : at[ghost->from];
    if (launch.outer == 0 || cursor.fill->border == CHANNELS) fill_plane(*cursor.fill, at, cursor.channel);
  }

  __attribute__((noinline)) void fill_plane(const Fill& fill, T* at, Index c) const {
    if (fill.border != CHANNELS)
      for (int axis = 2; axis > 0; --axis) tile.fill_axis(fill, axis, at, 1);
    else if (c == 0) tile.average(at, 1);
  }

  // The ghost layers before the tile are set once their sources exist, and the others in turn.
  __attribute__((noinline)) void fill_ends(const Cursor& cursor, Index index) const {
    const Fill& fill = *cursor.fill;
    const Index ready = fill.border == MIRROR ? most(fill.widths[launch.outer][0] - 1, 0) : 0;
    tile.ghosts(fill, launch.outer, [&](Index to, Index from) {
      if (index != (to < 0 ? ready : to)) return;
      T* const source = from < 0 ? nullptr : layer_of(fill.slot, from, cursor.channel);
      tile.fill_slab(launch.outer, layer_of(fill.slot, to, cursor.channel), source);
    });
  }

  // Runs some of the instructions of a turn.
  void take(Index front, const Cursor* cursor, const Cursor* end) const {
    // Away from the ends of the tile, every instruction has a layer to take.
    if (front >= settled && front < layers - step.pace)
      for (; cursor < end; ++cursor) take_layer(*cursor);
    for (; cursor < end; ++cursor) {
      const Index index = front - cursor->lag;
      if (index >= 0 && index < layers) take_layer(*cursor);
      if (cursor->fill && index >= 0) fill_ends(*cursor, index);
    }
  }

  // A turn in 2D goes through some rows of each input, and if it streams of each result.
  struct Row {
    Index image, result, channel, y;  // `result` is negative for an input
    bool exists;
  };
  Row row_of_turn(Index front, Index number) const {
    const Index image = number / step.pace / launch.group, c = number / step.pace % launch.group;
    const Index r = image - step.inputs, y = front + number % step.pace - (r < 0 ? 0 : step.result_lags[r]);
    const bool is_own = y >= tile.own[1] && y < tile.own[1] + tile.own_size[1];
    return {image, r, c, y, r < 0 ? (step.buffers || launch.sources[image]) && y < layers : is_own};
  }

  // GCC would drop a call that only prefetches, as having no effect.
  __attribute__((always_inline)) void prefetch(const Row& row) const {
    const auto [i, r, c, y, exists] = row;
    if (!exists) return;
    const T* const from = step.buffers ? layer_of(i, y, c) : Plain(tile, r < 0 ? launch.sources[i] : launch.out[r], c, tile.pixel_at(0, y, 0)).at;
    for (Index x = 0; x < tile.size[2]; x += 64 / sizeof(T)) __builtin_prefetch(from + x, 0, 2);
  }

  void read_or_write(const Row& row) const {
    const auto [i, r, c, y, exists] = row;
    const Index pixel = tile.pixel_at(0, y, 0), x = tile.own[2];
    if (!exists) return;
    if (r < 0) read_row(tile, layer_of(i, y, c), launch.sources[i], c, pixel, tile.size[2]);
    else write_row(tile, launch.out[r], layer_of(step.result_slots[r], y, c) + x, c, pixel + x, tile.own_size[2], launch.finish);
  }

  void turn_in_2d(Index front) const {
    const bool streams = !step.buffers;
    const Index per_image = launch.group * step.pace, count = cursors_end - cursors;
    const Index reads = step.inputs * per_image, rows = reads + streams * tile.results() * per_image;
    for (Index n = 0; streams && n < reads; ++n) read_or_write(row_of_turn(front, n));
    // Meanwhile the rows of the next turn arrive one at a time, so that nothing waits for them.
    for (Index n = 0; n < rows; ++n) {
      prefetch(row_of_turn(front + step.pace, n));
      take(front, cursors + n * count / rows, cursors + (n + 1) * count / rows);
    }
    for (Index n = reads; n < rows; ++n) read_or_write(row_of_turn(front, n));
  }

  void add_tap(T* tap, Index c) {
    ring_ends[taps_end - taps] = ring + c * tile.plane + ring_cells - launch.ghost[2];
    *taps_end++ = tap;
  }

  static Index room_for(const Launch& launch, const Step& step) { return round_up(step.pace * launch.group * step.code_size + LANES); }

 public:
  static Index table_bytes(const Launch& launch, const Step& step) {
    const Index entry = sizeof(Cursor) + 3 * sizeof(T*) + (step.ghost[2] + 1) * sizeof(Ghost);
    return room_for(launch, step) * entry / 64 * 64 + 64;
  }

  Sweep(const Tile& tile, const Step& step, T* const* slots, Index n)
      : tile(tile), launch(tile.launch), step(step), slots(slots), ring(tile.rings()),
        layers(tile.size[launch.outer]), layer(tile.layer), ring_cells(step.ring * layer),
        cells(tile.cells(1)), room(room_for(launch, step)), cursors((Cursor*)tile.tables), cursors_end(cursors),
        taps((T**)(cursors + room)), taps_end(taps), ring_ends(taps + room),
        uniforms((T*)(taps + 2 * room)), ghosts((Ghost*)(taps + 3 * room)), ghosts_end(ghosts) {
    T* uniform = uniforms;
    EACH_INSTRUCTION(code) for (Index i = 0; i < launch.group * step.pace; ++i) {
      Cursor& cursor = *cursors_end++;
      const Index c = i / step.pace;
      cursor.lag = code[1] - i % step.pace, cursor.channel = c, settled = most(settled, cursor.lag + most(launch.ghost[launch.outer], 1));
      if ((cursor.fill = code[0] == FILL ? (const Fill*)code : nullptr)) continue;
      const Stage& stage = *(const Stage*)code;
      cursor.stage = (FORMULA((*)))step.functions[stage.formula], cursor.taps = taps_end;
      for (const Tap* tap = stage.taps(); tap < stage.taps() + stage.reads + stage.writes; ++tap) {
        const Index within = (launch.outer == 0 ? tap->offset[1] * tile.stride[1] : 0) + tap->offset[2];
        add_tap(layer_of(tap->slot, tap->offset[launch.outer] - cursor.lag, c) + within, c);
      }
      cursor.uniforms = uniform, cursor.sums = tile.sums_at(n, c), cursor.columns = stage.columns();
      for (Index j = 0; j < stage.uniforms; ++j) *uniform++ = tile.uniforms_at(n, c)[stage.columns()[j]];
    }
    for (Cursor* cursor = cursors; cursor < cursors_end; ++cursor) {
      if (!cursor->fill) continue;
      cursor->taps = taps_end, cursor->ghosts = ghosts_end;
      add_tap(layer_of(cursor->fill->slot, -cursor->lag, cursor->channel), cursor->channel);
      if (launch.outer == 1)
        tile.ghosts(*cursor->fill, 2, [&](Index to, Index from) {
          ghosts_end->to = to, ghosts_end++->from = from;
        });
      cursor->ghosts_end = ghosts_end;
    }
  }

  void run() const {
    for (Index front = 0; front < layers + settled; front += step.pace) {
      if (launch.outer == 1) turn_in_2d(front);
      else take(front, cursors, cursors_end);
      advance();
    }
  }
};
