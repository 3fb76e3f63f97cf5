// The learned flux Kᵀ(g ⊙ K u) and its backward pass, for images and volumes. A task is one tile.
//
// The edge field spreads to its neighbours, and its gradient comes back from them. So each direction
// has two passes. The first runs ahead, over the tile and a halo, and leaves its results in rings.
// The names that start with d are gradients.

struct FluxJob : Job {
  Tiling tiling;
  Index stencils, parts, features, dilation, sure_edge;  // with `means`, a stencil has two parts
  float *u, *edges, *precision, *relative, *means, *next_edges, *sums;
  float *d_flux, *d_next_edges, *d_edges, *d_precision, *d_relative, *d_means;

  INLINE Index responses() const { return parts * padded(stencils); }
  INLINE Index neighbours() const { return tiling.axes[0].span == 1 ? 9 : 27; }
};

struct FluxWeights {
  const FluxJob& job;
  Arena memory;
  const Index responses = job.responses(), features = job.features;
  const Matrix bank = memory.packed(job.tiling.patch(), padded(job.stencils));
  const Matrix gather = memory.packed(features, responses);
  const Matrix gather_bias = memory.packed(1, features);
  const Matrix spread = memory.packed(job.neighbours() * features, features);
  const Matrix spread_bias = memory.packed(1, features);
  const Matrix steer = memory.packed(features, responses), steer_bias = memory.packed(1, responses);
  const Matrix stop = memory.packed(1, responses);
};

// What both directions do.
struct Flux {
  const FluxJob& job;
  Arena& memory;
  const Tiling& tiling = job.tiling;
  const FluxWeights w{job, {Index(job.weights)}};
  const Index stencils = padded(job.stencils), responses = job.responses(), features = job.features;
  const Index halo = job.dilation, ring = ring_size();
  const float bound = 1.f / job.sure_edge;

  const Matrix bank_t = memory.matrix(stencils, tiling.patch());
  const Matrix gather_t = memory.matrix(responses, features);
  const Matrix patches = memory.matrix(CHUNK, tiling.patch());
  const Matrix edges = memory.matrix(CHUNK, features), odds = memory.matrix(CHUNK, responses);
  float *const pixels = memory.packed(1, tiling.most_pixels(halo)).data;
  const Matrix response_ring = memory.packed(ring, responses);
  const Matrix contrast_ring = memory.packed(ring, responses);
  const Matrix gathered_ring = memory.packed(ring, features);
  const RelativeNoise noise{job.relative, job.d_relative, job.stencils, job.parts, memory};

  Flux(const FluxJob& job, Arena& memory) : job(job), memory(memory) {}

  void prepare() const { transpose(bank_t, w.bank), transpose(gather_t, w.gather); }

  // How many slots lie between a cell and its last neighbour.
  Index lag(Index depth, Index height, Index width) const {
    return halo * ((depth > 1 ? height * width : 0) + (height > 1 ? width : 0) + 1);
  }

  Index ring_size() const {
    const Index depth = tiling.longest(0, halo), height = tiling.longest(1, halo);
    const Index width = tiling.longest(2, halo), in_use = 2 * lag(depth, height, width) + 3 * CHUNK;
    Index size = CHUNK;
    while (size < least(in_use, depth * height * width)) size *= 2;
    return size;
  }

  INLINE Vector relative_precision(Index s) const { return at(noise.factors.data + s); }

  INLINE Index slot(const Chunk& chunk, Index n) const { return chunk.slots[n] & (ring - 1); }
  // The first pass has whole chunks of consecutive slots.
  INLINE Matrix rows(const Matrix& of_ring, const Chunk& chunk) const {
    return of_ring.part(slot(chunk, 0), CHUNK);
  }

  template <class First, class Second>
  INLINE void two_passes(const Box& tile, const Box& frame, First first, Second second) const {
    tiling.read_pixels(pixels, job.u, frame);
    noise.begin(tile.image);
    const Index lead = lag(frame.size(0), frame.size(1), frame.size(2));
    Chunk ahead(tiling, frame, frame), behind(tiling, tile, frame);
    for (Index done = 0; behind.next();) {
      const Index needed = behind.slots[behind.count - 1] + lead;
      for (; done <= needed && ahead.next(); done += ahead.count) first(ahead);
      second(behind);
    }
  }

  // K u, its contrast, and the edge field once that is gathered.
  void respond(const Chunk& chunk) const {
    const Matrix response = rows(response_ring, chunk), contrast = rows(contrast_ring, chunk);
    const Matrix gathered = rows(gathered_ring, chunk);
    chunk.read_patches(patches, pixels, chunk.frame);
    multiply(response, patches, w.bank, chunk.count);
    if (job.means) {
      chunk.read(response.planes(stencils, job.stencils), job.means);
      for (Index n = 0; n < chunk.count; ++n) {
        float *own = response[n], *other = own + stencils;
        EACH_VECTOR(s, stencils) at(other + s) = at(own + s) - at(other + s);
      }
    }
    EACH_VECTOR(s, responses) {
      const Vector relative = relative_precision(s);
      for (Index n = 0; n < chunk.count; ++n) {
        const Vector r = at(response[n] + s), precision = relative * job.precision[chunk.cells[n]];
        at(contrast[n] + s) = logarithm(1 + r * r * precision);
      }
    }
    chunk.read(gathered, job.edges);
    add_bias(gathered, w.gather_bias, chunk.count);
    multiply(gathered, contrast, gather_t, chunk.count, gathered);
  }

  // Where each cell has its neighbours in a ring of the edge field. After that comes a row of zeros.
  void find_neighbours(int (*offsets)[CHUNK], const Chunk& chunk) const {
    const int line = chunk.frame.size(2), slice = chunk.frame.size(1) * line;
    const int rows = ring, pitch = padded(features);
    for (int t = 0; t < job.neighbours(); ++t) {
      const int steps[] = {job.neighbours() == 9 ? 0 : t / 9 - 1, t / 3 % 3 - 1, t % 3 - 1};
      const int distance = halo * (steps[0] * slice + steps[1] * line + steps[2]);
      EACH_VECTOR(n, chunk.count) {
        Bits is_inside = ~Bits{};
        UNROLLED for (int axis = 0; axis < 3; ++axis) {
          const Bits place = *(Bits*)(chunk.places[axis] + n) + int(steps[axis] * halo);
          is_inside &= (place >= 0) & (place < int(tiling.axes[axis].cells));
        }
        const Bits slot = (*(Bits*)(chunk.slots + n) + distance) & (rows - 1);
        *(Bits*)(offsets[t] + n) = (is_inside ? slot : Bits{} + rows) * pitch;
      }
    }
  }

  // Both parts of a stencil go into the first.
  void add_parts(const Matrix& a, Index count) const {
    if (!job.means) return;
    for (Index n = 0; n < count; ++n)
      EACH_VECTOR(s, stencils) at(a[n] + s) += at(a[n] + stencils + s);
  }
};

struct FluxForward : Flux {
  using Flux::Flux;
  const Matrix active_ring = memory.packed(ring + 1, features);

  void run(Index task, Index) const {
    const Box tile = tiling.tile(task), frame = tiling.tile(task, halo);
    float* sums = tiling.cleared_sums(job.sums, task);
    two_passes(tile, frame, [&](const Chunk& chunk) { respond(chunk), activate(chunk); },
               [&](const Chunk& chunk) { conduct(chunk, sums); });
  }

  void activate(const Chunk& chunk) const {
    float *from = rows(gathered_ring, chunk).data, *to = rows(active_ring, chunk).data;
    EACH_VECTOR(x, chunk.count * active_ring.pitch) at(to + x) = relu(at(from + x));
  }

  // The edge field once it has spread, the flux g ⊙ K u, and Kᵀ of that.
  void conduct(const Chunk& chunk, float* sums) const {
    const Index count = chunk.count;
    int neighbours[27][CHUNK];
    find_neighbours(neighbours, chunk);
    EACH_VECTOR(f, features)
      for (Index n = 0; n < count; ++n)
        at(edges[n] + f) = at(gathered_ring[slot(chunk, n)] + f) + at(w.spread_bias.data + f);
    add_convolution(edges, active_ring, neighbours, w.spread, count);
    chunk.write(job.next_edges, edges);
    rectify(edges, count);
    multiply(odds, edges, w.steer, count, w.steer_bias.repeated());
    const Matrix& flux = odds;
    EACH_VECTOR(s, responses)
      for (Index n = 0; n < count; ++n) {
        const Index i = slot(chunk, n);
        const Vector precision = relative_precision(s) * job.precision[chunk.cells[n]];
        const Vector r = at(response_ring[i] + s), z = r * r * precision;
        const Vector stopping = at(w.stop.data + s) * at(contrast_ring[i] + s);
        at(flux[n] + s) = r / ((1 + exponential(stopping - at(odds[n] + s))) * (1 + z * bound));
      }
    add_parts(flux, count);
    multiply(patches, flux, bank_t, count);
    chunk.add_patches(sums, patches);
  }
};

// It computes the responses again. Here `spread` is the transposed convolution.
struct FluxBackward : Flux {
  using Flux::Flux;
  const Matrix steer_t = memory.matrix(responses, features);
  const Matrix around = memory.matrix(CHUNK, job.neighbours() * features + LANES);
  const Matrix flux = memory.matrix(CHUNK, responses), d_flux = memory.matrix(CHUNK, stencils);
  const Matrix contrast = memory.matrix(CHUNK, responses), d_edges = memory.matrix(CHUNK, features);
  const GradientProducts products = job.gradient_products(memory);
  float* const d_pixels = memory.packed(1, tiling.most_pixels(halo)).data;
  // The gradients of the next edge field; of a response where g is fixed; and of z where e is.
  const Matrix d_edges_ring = memory.packed(ring + 1, features);
  const Matrix d_response_ring = memory.packed(ring, responses);
  const Matrix d_z_ring = memory.packed(ring, responses);
  const bool rounds = products.memory, learns = job.weight_gradients;

  void prepare() const { Flux::prepare(), transpose(steer_t, w.steer); }

  void run(Index task, Index share) const {
    const Box tile = tiling.tile(task), frame = tiling.tile(task, halo);
    const FluxWeights d_w{job, job.gradients_of(share)};
    float* sums = tiling.cleared_sums(job.sums, task);
    tiling.read_pixels(d_pixels, job.d_flux, frame);
    two_passes(tile, frame,
               [&](const Chunk& chunk) { respond(chunk), conduct_backward(chunk, tile, d_w); },
               [&](const Chunk& chunk) { respond_backward(chunk, sums, d_w); });
    noise.write_gradients(task);
  }

  // From the flux back to the next edge field.
  void conduct_backward(const Chunk& chunk, const Box& tile, const FluxWeights& d_w) const {
    const Index count = chunk.count;
    const Matrix &d_odds = odds, &d_stop = contrast, d_next = rows(d_edges_ring, chunk);
    chunk.read(edges, job.next_edges);
    rectify(edges, count);
    multiply(odds, edges, w.steer, count, w.steer_bias.repeated());
    chunk.read_patches(patches, d_pixels, chunk.frame, rounds);
    products.multiply(d_flux, patches, w.bank, count);
    for (Index n = 0; n < count; ++n) {
      const Index i = slot(chunk, n);
      const Vector precision = all(job.precision[chunk.cells[n]]);
      EACH_VECTOR(s, responses) {
        const Vector r = at(response_ring[i] + s), c = at(contrast_ring[i] + s);
        const Vector stop = at(w.stop.data + s), z = r * r * (precision * relative_precision(s));
        const Vector against = exponential(stop * c - at(odds[n] + s));
        const Vector sigmoid = 1 / (1 + against), limit = 1 / (1 + z * bound), g = sigmoid * limit;
        const Vector d_r = g * at(d_flux[n] + (s < stencils ? s : s - stencils));
        const Vector d_odd = d_r * r * (against * sigmoid);
        at(d_response_ring[i] + s) = d_r;
        at(d_z_ring[i] + s) = -d_r * r * limit * bound - stop * d_odd / (1 + z);
        at(d_odds[n] + s) = d_odd, at(d_stop[n] + s) = -d_odd * c, at(flux[n] + s) = g * r;
      }
    }
    products.multiply(d_edges, d_odds, steer_t, count);
    chunk.read(d_next, job.d_next_edges);
    for (Index n = 0; n < count; ++n)
      EACH_VECTOR(f, features)
        at(d_next[n] + f) += relu_gradient(at(edges[n] + f), at(d_edges[n] + f));
    if (!learns) return;

    for (Index n = 0; n < count; ++n)
      if (!chunk.lies_in(tile, n))  // The halo counts in another tile.
        clear(d_odds[n], responses), clear(d_stop[n], responses), clear(flux[n], responses);
    add_rows(d_w.stop, d_stop, count);
    add_rows(d_w.steer_bias, d_odds, count);
    products.add_outer(d_w.steer, edges, d_odds, count);
    add_parts(flux, count);
    products.add_outer(d_w.bank, patches, flux.planes(0, stencils), count);
  }

  // Sets the gradients of each cell's neighbours side by side in `around`.
  void read_neighbours(const Chunk& chunk) const {
    int neighbours[27][CHUNK];
    find_neighbours(neighbours, chunk);
    const Index taps = job.neighbours(), planes = features;
    for (Index n = 0; n < chunk.count; ++n) {
      float *to = around[n], *field = d_edges_ring.data;
      for (Index t = 0; t < taps; ++t, to += planes)
        EACH_VECTOR(f, planes) at(to + f) = at(field + neighbours[t][n] + f);
    }
  }

  // From there back to the edge field that came in, the means and the image.
  void respond_backward(const Chunk& chunk, float* sums, const FluxWeights& d_w) const {
    const Index count = chunk.count;
    const Matrix &d_contrast = odds, &d_response = odds;
    const Matrix d_next = around.planes(job.neighbours() / 2 * features, features);
    read_neighbours(chunk);
    products.multiply(d_edges, around, w.spread, count);
    for (Index n = 0; n < count; ++n) {
      float *gathered = gathered_ring[slot(chunk, n)], *e = edges[n];
      float *d_e = d_edges[n], *own = d_next[n];
      EACH_VECTOR(f, features) {
        at(d_e + f) = at(own + f) + relu_gradient(at(gathered + f), at(d_e + f));
        at(e + f) = relu(at(gathered + f));
      }
    }
    if (job.d_edges) chunk.write(job.d_edges, d_edges);
    products.multiply(d_contrast, d_edges, w.gather, count);
    for (Index n = 0; n < count; ++n) {
      const Index i = slot(chunk, n);
      const Vector precision = all(job.precision[chunk.cells[n]]);
      Vector d_precision = {};
      EACH_VECTOR(s, responses) {
        const Vector r = at(response_ring[i] + s), weighted = r * relative_precision(s);
        const Vector z = r * weighted * precision;
        const Vector d_z = at(d_z_ring[i] + s) + at(d_contrast[n] + s) / (1 + z);
        at(d_response[n] + s) = at(d_response_ring[i] + s) + 2 * weighted * precision * d_z;
        at(contrast[n] + s) = at(contrast_ring[i] + s);
        d_precision += r * weighted * d_z;
        at(noise.d_logarithms.data + s) += z * d_z;
      }
      job.d_precision[chunk.cells[n]] = total(d_precision);
    }
    add_parts(d_response, count);
    if (job.d_means) {
      const Matrix d_means = d_response.planes(stencils, job.stencils);
      for (Index n = 0; n < count; ++n) EACH_VECTOR(s, stencils) at(d_means[n] + s) *= -1;
      chunk.write(job.d_means, d_means);
    }
    if (learns) {
      add_rows(d_w.spread_bias, d_next, count);
      products.add_outer(d_w.spread, around, edges, count);
      add_rows(d_w.gather_bias, d_edges, count);
      products.add_outer(d_w.gather, d_edges, contrast, count);
      chunk.read_patches(patches, pixels, chunk.frame, rounds);
      products.add_outer(d_w.bank, patches, d_response.planes(0, stencils), count);
    }
    if (sums) {
      products.multiply(patches, d_response, bank_t, count);
      chunk.add_patches(sums, patches);
    }
  }
};

KERNEL(learned_flux, FluxJob, FluxForward, FluxBackward)
