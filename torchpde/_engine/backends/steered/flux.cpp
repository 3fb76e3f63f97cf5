// The steered flux Kᵀ(g ⊙ K u) on one tile, as a pipeline of rows.

// A row of a plane has up to 256 cells, and a margin of zeros on each side.
constexpr Index MARGIN = 16;

// With means, each stencil has two responses: its own, and how far that is from the mean.
struct Weights {
  Index channels, stencils, responses, features, dilation;
  const float *bank, *gather, *gather_bias, *spread, *spread_bias, *steer, *steer_bias, *stop;
  const float* transposed;
  float sure_edge;
};

struct Images : Inputs {
  const float* means;
  float *flux, *next_edges;
};

// Along one axis: the cells to compute, and those of them that no other tile writes.
struct Span {
  Index first, count, keep_from, keep_to;
};

struct Tile {
  Index image;
  Span down, across;
};

// `count` rows that take turns, each with several planes. Outside the tile they are zero.
struct Ring {
  float *memory, *zeros;
  Index planes, count, height;
  float* operator[](Index y) const {
    return (y < 0 || y >= height ? zeros : memory + y % count * planes * PITCH) + MARGIN;
  }
};

struct Pipeline {
  const Weights& w;
  const Images& images;
  const Tile& tile;
  Index width;
  Ring phases, responses, contrasts, gathered, active, fluxes;
  float* sums;

  // Each 2×2 block of a row of the mirrored image becomes four planes.
  void read(Index y) const {
    const Index* columns = images.columns + 2 * tile.across.first;
    for (Index plane = 0; plane < 4 * w.channels; ++plane) {
      const Index channel = tile.image * w.channels + plane / 4;
      const Index row = images.rows[2 * (tile.down.first + y) + plane / 2 % 2];
      const float* from = images.u + (channel * images.height + row) * images.width;
      float* to = phases[y] + plane * PITCH;
      for (Index x = 0; x < width + TAPS - 1; ++x) to[x] = from[columns[2 * x + plane % 2]];
    }
  }

  // K u, its contrast, and the edge field once that is gathered.
  void respond(Index y) const {
    const float* taps[TAPS * TAPS];
    for (Index t = 0; t < TAPS * TAPS; ++t) taps[t] = phases[y + t / TAPS] + t % TAPS;
    float *response = responses[y], *contrast = contrasts[y];
    convolve({taps, TAPS * TAPS, 4 * w.channels, w.stencils, w.bank}, width, response);
    for (Index s = 0; s < w.responses - w.stencils; ++s) {
      const float *own = response + s * PITCH, *mean = images.means + cell(w.stencils, s, y);
      for (Index x = 0; x < width; x += LANES)
        at(response + (w.stencils + s) * PITCH + x) = at(own + x) - at(mean + x);
    }
    const float* inverse = precision(y);
    for (Index plane = 0; plane < w.responses * PITCH; plane += PITCH)
      for (Index x = 0; x < width; x += LANES) {
        const Vector r = at(response + plane + x);
        at(contrast + plane + x) = logarithm(1 + r * r * at(inverse + x));
      }

    convolve({&contrast, 1, w.responses, w.features, w.gather}, width, gathered[y]);
    for (Index f = 0; f < w.features; ++f) {
      const float* before = images.edges + cell(w.features, f, y);
      float *e = gathered[y] + f * PITCH, *rectified = active[y] + f * PITCH;
      const float bias = w.gather_bias[f];
      for (Index x = 0; x < width; x += LANES)
        at(rectified + x) = relu(at(e + x) += at(before + x) + bias);
      at(rectified + width) = Vector{};
    }
  }

  // The edge field once it has spread, and the flux that it steers.
  void steer(Index y) const {
    const float* taps[9];
    for (Index t = 0; t < 9; ++t)
      taps[t] = active[y + (t / 3 - 1) * w.dilation] + (t % 3 - 1) * w.dilation;
    convolve({taps, 9, w.features, w.features, w.spread}, width, sums);
    const bool is_kept = tile.down.keep_from <= y && y < tile.down.keep_to;
    for (Index f = 0; f < w.features; ++f) {
      float *e = gathered[y] + f * PITCH, *spread = sums + f * PITCH;
      const float bias = w.spread_bias[f];
      for (Index x = 0; x < width; x += LANES)
        at(spread + x) = relu(at(e + x) += at(spread + x) + bias);
      if (is_kept) keep(e, images.next_edges + cell(w.features, f, y));
    }

    convolve({&sums, 1, w.features, w.responses, w.steer}, width, fluxes[y]);
    const float *inverse = precision(y), bound = 1 / w.sure_edge;
    for (Index s = 0; s < w.responses; ++s) {
      const float *response = responses[y] + s * PITCH, *contrast = contrasts[y] + s * PITCH;
      const float stop = w.stop[s], bias = w.steer_bias[s];
      float* flux = fluxes[y] + s * PITCH;
      for (Index x = 0; x < width; x += LANES) {
        const Vector r = at(response + x), odds = at(flux + x) + bias - stop * at(contrast + x);
        at(flux + x) = r / ((1 + exponential(-odds)) * (1 + r * r * at(inverse + x) * bound));
      }
      at(flux + width) = Vector{};
      if (s >= w.stencils)
        for (Index x = 0; x < width; x += LANES) at(flux - w.stencils * PITCH + x) += at(flux + x);
    }
  }

  // Kᵀ of the flux, for a row of cells of the mirrored image, which has TAPS - 1 more each way.
  void write(Index y) const {
    const float* taps[TAPS * TAPS];
    for (Index t = 0; t < TAPS * TAPS; ++t) taps[t] = fluxes[y - t / TAPS] - t % TAPS;
    const Index from = tile.across.keep_from, to = kept_end(tile.across, images.cells_across);
    convolve({taps, TAPS * TAPS, w.stencils, 4 * w.channels, w.transposed}, to, sums);
    const Index height = 2 * (images.cells_down + TAPS - 1);
    const Index pitch = 2 * (images.cells_across + TAPS - 1);
    for (Index pair = 0; pair < 2 * w.channels; ++pair) {
      const Index channel = tile.image * w.channels + pair / 2;
      const Index row = channel * height + 2 * (tile.down.first + y) + pair % 2;
      float* out = images.flux + row * pitch + 2 * tile.across.first;
      const float *even = sums + 2 * pair * PITCH, *odd = even + PITCH;
      for (Index x = from; x < to; ++x) out[2 * x] = even[x], out[2 * x + 1] = odd[x];
    }
  }

  void keep(const float* row, float* out) const {
    Index x = tile.across.keep_from;
    for (; x + LANES <= tile.across.keep_to; x += LANES) at(out + x) = at(row + x);
    for (; x < tile.across.keep_to; ++x) out[x] = row[x];
  }

  // The last tile along an axis also writes what lies beyond the last cell.
  static Index kept_end(const Span& span, Index cells) {
    return span.keep_to + (span.first + span.keep_to == cells ? TAPS - 1 : 0);
  }

  Index cell(Index planes, Index plane, Index y) const {
    const Index row = (tile.image * planes + plane) * images.cells_down + tile.down.first + y;
    return row * images.cells_across + tile.across.first;
  }

  const float* precision(Index y) const {
    const Index row = images.precision_rows == 1 ? 0 : tile.down.first + y;
    return images.precision + (tile.image * images.precision_rows + row) * images.cells_across +
           tile.across.first;
  }
};

struct Flux {
  Tasks tasks;
  Weights weights;
  Images images;
  const Tile* tiles;
};

// The scratch memory starts as zeros, with the planes that `flux.py` counts.
EXPORT void steered_flux(Index thread, Index, Flux* job) {
  const Weights& w = job->weights;
  const Index lag = w.dilation, widest = w.responses + w.features + 4 * w.channels;
  float* const scratch = job->tasks.memory(thread);
  for (Index task; job->tasks.take(task);) {
    const Tile& tile = job->tiles[task];
    const Index height = tile.down.count;
    float* free = scratch + widest * PITCH;
    auto ring = [&](Index planes, Index count, Index rows) {
      free += planes * count * PITCH;
      return Ring{free - planes * count * PITCH, scratch, planes, count, rows};
    };
    const Pipeline pipeline{w, job->images, tile, tile.across.count,
                            ring(4 * w.channels, TAPS, height + TAPS - 1),
                            ring(w.responses, lag + 1, height),
                            ring(w.responses, lag + 1, height),
                            ring(w.features, lag + 1, height),
                            ring(w.features, 2 * lag + 1, height),
                            ring(w.responses, TAPS, height),
                            ring(widest, 1, 1)[0]};
    const Index end = Pipeline::kept_end(tile.down, job->images.cells_down);
    for (Index y = 1 - TAPS; y - lag < end; ++y) {
      if (y < height) pipeline.read(y + TAPS - 1);
      if (0 <= y && y < height) pipeline.respond(y);
      if (0 <= y - lag && y - lag < height) pipeline.steer(y - lag);
      if (tile.down.keep_from <= y - lag) pipeline.write(y - lag);
    }
  }
}
