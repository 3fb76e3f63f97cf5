// The means over similar cells, one window at a time. A plane holds the window's cells, row by row.
//
// Both sums over a window are convolutions, whose weights are the other cells' keys and values.

constexpr Index WINDOW = 16, CELLS = WINDOW * WINDOW;
constexpr Index QUERIES = 64;  // the cells whose weights stay in the cache together

struct Matching {
  Tasks tasks;
  Inputs images;
  Index channels, stencils, keys, features, shift;
  const float *bank, *key_bank, *attend, *attend_bias, *share;
  const float* f;
  float *means, *next_edges;
  float longest_key;
};

struct Window {
  const Matching& m;
  Index image, top, left;
  // `values` has the responses of f, the rectified edge field, and GROUP planes that count cells.
  float *phases, *keys, *attention, *values, *means, *weights, *packed_keys, *packed_values, *norms;

  Index value_planes() const { return m.stencils + m.features + GROUP; }
  Index first_x() const { return left < 0 ? -left : 0; }
  Index end_x() const { return within(m.images.cells_across - left, WINDOW + 1); }
  static Index within(Index n, Index count) { return n < 0 ? 0 : n < count ? n : count - 1; }

  // `visit(cell, pixel)` for each row that lies in the image: its start in the window, and there.
  template <class Visit>
  void each_row(Index planes, Index plane, Visit visit) const {
    const Inputs& in = m.images;
    for (Index y = top < 0 ? -top : 0; y < WINDOW && top + y < in.cells_down; ++y)
      visit(y * WINDOW, ((image * planes + plane) * in.cells_down + top + y) * in.cells_across + left);
  }

  // A plane for each channel, pixel of a cell, and column of a stencil. Rows need only an offset.
  void respond(const float* source, const float* bank, Index outputs, float* out) const {
    const Inputs& in = m.images;
    const Index planes = 4 * m.channels;
    for (Index plane = 0; plane < planes; ++plane)
      for (Index y = 0; y < WINDOW + TAPS - 1; ++y) {
        const Index row = in.rows[2 * within(top + y, in.cells_down + TAPS - 1) + plane / 2 % 2];
        const float* from = source + ((image * m.channels + plane / 4) * in.height + row) * in.width;
        float line[WINDOW + TAPS - 1];
        for (Index x = 0; x < WINDOW + TAPS - 1; ++x)
          line[x] = from[in.columns[2 * within(left + x, in.cells_across + TAPS - 1) + plane % 2]];
        for (Index column = 0; column < TAPS; ++column)
          for (Index x = 0; x < WINDOW; x += LANES)
            at(phases + (column * planes + plane) * PITCH + y * WINDOW + x) = at(line + column + x);
      }
    const float* taps[TAPS * TAPS];
    for (Index t = 0; t < TAPS * TAPS; ++t)
      taps[t] = phases + t % TAPS * planes * PITCH + t / TAPS * WINDOW;
    convolve({taps, TAPS * TAPS, planes, outputs, bank}, CELLS, out);
  }

  void read() const {
    const Inputs& in = m.images;
    const Index from = first_x(), to = end_x();
    respond(in.u, m.key_bank, m.keys, keys);
    respond(m.f, m.bank, m.stencils, values);
    for (Index plane = 0; plane < m.features; ++plane) {
      float* edges = values + (m.stencils + plane) * PITCH;
      each_row(m.features, plane, [&](Index cell, Index pixel) {
        if (to - from < WINDOW)
          for (Index x = from; x < to; ++x) edges[cell + x] = in.edges[pixel + x];
        else
          for (Index x = 0; x < WINDOW; x += LANES) at(edges + cell + x) = at(in.edges + pixel + x);
      });
      for (Index x = 0; x < CELLS; x += LANES) at(edges + x) = relu(at(edges + x));
    }
  }

  // The keys, and half their squared lengths.
  void weigh_keys() const {
    const Inputs& in = m.images;
    for (Index cell = 0; cell < CELLS; ++cell) {
      const Index row = image * in.precision_rows + within(top + cell / WINDOW, in.precision_rows);
      norms[cell] = in.precision[row * in.cells_across + within(left + cell % WINDOW, in.cells_across)];
    }
    const float* edges = values + m.stencils * PITCH;
    convolve({&edges, 1, m.features, m.keys, m.attend}, CELLS, attention);
    for (Index x = 0; x < CELLS; x += LANES) {
      const Vector precision = at(norms + x);
      Vector squares = {};
      for (Index k = 0; k < m.keys; ++k) {
        const Vector odds = at(attention + k * PITCH + x) + m.attend_bias[k];
        const Vector key = at(keys + k * PITCH + x) *= 2 / (1 + exponential(-odds));
        squares += key * key * precision;
      }
      const Vector shortening = 1 / (1 + squares / m.longest_key);
      const Vector scale = root(precision * shortening);
      for (Index k = 0; k < m.keys; ++k) at(keys + k * PITCH + x) *= scale;
      at(norms + x) = squares * shortening / 2;
    }
  }

  // The cells that lie in the image become weights. It returns their number, in whole groups.
  Index pack() const {
    const Index planes = m.stencils + m.features, from = first_x(), to = end_x();
    Index cells[CELLS], count = 0;
    each_row(1, 0, [&](Index cell, Index) {
      for (Index x = from; x < to; ++x) cells[count++] = cell + x;
    });
    const Index filled = (count + GROUP - 1) / GROUP * GROUP;
    for (Index j = 0; j < filled; ++j) {
      const Index cell = cells[j < count ? j : 0];
      const float counted = j < count;
      norms[PITCH + j] = norms[cell];
      for (Index k = 0; k < m.keys; ++k)
        packed_keys[(j / GROUP * m.keys + k) * GROUP + j % GROUP] = keys[k * PITCH + cell];
      for (Index plane = 0; plane < planes + GROUP; plane += GROUP)
        UNROLLED for (Index g = 0; g < GROUP; ++g)
          packed_values[plane * filled + j * GROUP + g] =
              counted * (plane < planes ? values[(plane + g) * PITCH + cell] : 1);
    }
    return filled;
  }

  void average(Index count) const {
    for (Index first = 0; first < CELLS; first += QUERIES) {
      const float* own = keys + first;
      convolve({&own, 1, m.keys, count, packed_keys}, QUERIES, weights);
      for (Index j = 0; j < count; ++j)
        for (Index x = 0; x < QUERIES; x += LANES) {
          Vector& weight = at(weights + j * PITCH + x);
          weight = exponential(weight - norms[PITCH + j] - at(norms + first + x));
        }
      convolve({&weights, 1, count, value_planes(), packed_values}, QUERIES, means + first);
    }
    const Index planes = m.stencils + m.features;
    for (Index x = 0; x < CELLS; x += LANES) {
      const Vector share = 1 / at(means + planes * PITCH + x);
      for (Index plane = 0; plane < planes; ++plane) at(means + plane * PITCH + x) *= share;
    }
  }

  // `to` gets the planes of `found`, added to `before` if there is one.
  void write(const float* found, Index planes, const float* before, float* to) const {
    const Index from = first_x(), end = end_x();
    for (Index plane = 0; plane < planes; ++plane, found += PITCH)
      each_row(planes, plane, [&](Index cell, Index pixel) {
        if (end - from < WINDOW)
          for (Index x = from; x < end; ++x)
            to[pixel + x] = found[cell + x] + (before ? before[pixel + x] : 0);
        else
          for (Index x = 0; x < WINDOW; x += LANES)
            at(to + pixel + x) = at(found + cell + x) + (before ? at(before + pixel + x) : Vector{});
      });
  }
};

// A task is one row of windows. The scratch memory has the planes that `matching.py` counts.
EXPORT void matched(Index thread, Index, Matching* job) {
  const Matching& m = *job;
  const Index rows = (m.images.cells_down + m.shift + WINDOW - 1) / WINDOW;
  const Index values = m.stencils + m.features + GROUP;
  float* free = job->tasks.memory(thread);
  auto planes = [&](Index count) { return (free += count * PITCH) - count * PITCH; };
  Window window{m, 0, 0, 0, planes(4 * TAPS * m.channels), planes(m.keys), planes(m.keys),
                planes(values), planes(values), planes(CELLS), planes(m.keys), planes(values), planes(2)};
  for (Index task; job->tasks.take(task);) {
    window.image = task / rows, window.top = task % rows * WINDOW - m.shift;
    for (window.left = -m.shift; window.left < m.images.cells_across; window.left += WINDOW) {
      window.read();
      window.weigh_keys();
      window.average(window.pack());
      const float* shared = window.means + m.stencils * PITCH;
      convolve({&shared, 1, m.features, m.features, m.share}, CELLS, window.values);
      window.write(window.means, m.stencils, nullptr, m.means);
      window.write(window.values, m.features, m.images.edges, m.next_edges);
    }
  }
}
