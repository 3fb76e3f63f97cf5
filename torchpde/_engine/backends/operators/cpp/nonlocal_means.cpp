// The means over similar cells, and their backward pass. A task is one window.
// The names that start with d are gradients.

struct MeansJob : Job {
  Tiling tiling;
  Index stencils, keys, features, longest_key;
  float *u, *f, *edges, *precision, *relative;
  float *means, *next_edges;  // the results, or in a backward pass their gradients
  float *u_sums, *f_sums, *d_edges, *d_precision, *d_relative;
};

struct MeansWeights {
  const MeansJob& job;
  Arena memory;
  const Matrix bank = memory.packed(job.tiling.patch(), job.stencils);
  const Matrix key_bank = memory.packed(job.tiling.patch(), job.keys);
  const Matrix attend = memory.packed(job.features, job.keys);
  const Matrix attend_bias = memory.packed(1, job.keys);
  const Matrix share = memory.packed(job.features, job.features);
};

// What both directions do. A row of `values` has K f, and then what the cell shares of its edges.
struct Means {
  const MeansJob& job;
  Arena& memory;
  const Tiling& tiling = job.tiling;
  const MeansWeights w{job, {Index(job.weights)}};
  const Index stencils = padded(job.stencils), features = job.features;
  const Index planes = stencils + padded(features);
  const Index most_cells = padded(tiling.longest(1, 0) * tiling.longest(2, 0));

  float *const u_pixels = memory.packed(1, tiling.most_pixels(0)).data;
  float *const f_pixels = memory.packed(1, tiling.most_pixels(0)).data;
  const Matrix patches = memory.matrix(CHUNK, tiling.patch());
  const Matrix edges = memory.matrix(most_cells, features);
  const Matrix responses = memory.matrix(most_cells, job.keys);
  const Matrix attention = memory.matrix(most_cells, job.keys);
  const Matrix keys = memory.matrix(most_cells, job.keys);
  const Matrix keys_t = memory.matrix(job.keys, most_cells);
  const Matrix values = memory.matrix(most_cells, planes);
  const Matrix similarity = memory.matrix(CHUNK, most_cells);
  float *const biases = memory.packed(1, most_cells).data;
  float *const scales = memory.packed(1, most_cells).data;
  float *const normalisers = memory.packed(1, CHUNK).data;
  const RelativeNoise noise{job.relative, job.d_relative, job.keys, 1, memory};
  float* const whitening = memory.packed(1, job.keys).data;

  Means(const MeansJob& job, Arena& memory) : job(job), memory(memory) {}

  void prepare() const {}

  // The keys and values of a window. It returns the number of its cells.
  Index read_window(const Box& window) const {
    const Index cells = window.size(1) * window.size(2);
    tiling.read_pixels(u_pixels, job.u, window);
    tiling.read_pixels(f_pixels, job.f, window);
    noise.begin(window.image);
    for (Index k = 0; k < job.keys; ++k) whitening[k] = __builtin_sqrtf(noise.factors.data[k]);
    for (Chunk chunk(tiling, window, window); chunk.next();) {
      const Index first = chunk.slots[0], count = chunk.count;
      const Matrix e = edges.part(first, count), own_values = values.part(first, count);
      chunk.read_patches(patches, u_pixels, window);
      multiply(responses.part(first, count), patches, w.key_bank, count);
      chunk.read_patches(patches, f_pixels, window);
      multiply(own_values, patches, w.bank, count);
      chunk.read(e, job.edges);
      rectify(e, count);
      multiply(own_values.planes(stencils, features), e, w.share, count);
      multiply(attention.part(first, count), e, w.attend, count, w.attend_bias.repeated());
      for (Index n = 0; n < count; ++n) weigh_key(first + n, job.precision[chunk.cells[n]]);
    }
    transpose(keys_t, keys.part(0, cells));
    // The cells that fill up the last vector get no weight.
    for (Index j = cells; j < padded(cells); ++j) {
      biases[j] = -1e4;
      for (Index k = 0; k < job.keys; ++k) keys_t[k][j] = 0;
    }
    return cells;
  }

  INLINE void weigh_key(Index i, float precision) const {
    Vector squares = {};
    EACH_VECTOR(k, job.keys) {
      at(attention[i] + k) = 2 / (1 + exponential(-at(attention[i] + k)));
      at(responses[i] + k) *= at(whitening + k);
      const Vector key = at(keys[i] + k) = at(attention[i] + k) * at(responses[i] + k);
      squares += key * key;
    }
    const float length = total(squares) * precision, shortening = 1 / (1 + length / job.longest_key);
    scales[i] = __builtin_sqrtf(precision * shortening), biases[i] = -length * shortening / 2;
    EACH_VECTOR(k, job.keys) at(keys[i] + k) *= scales[i];
  }

  // exp(−|keyᵢ − keyⱼ|²/2) for the cells i of a chunk, and what scales each row to a sum of 1.
  void compare(const Chunk& chunk, Index cells) const {
    const Index first = chunk.slots[0];
    const Matrix own_keys = keys.part(first, chunk.count), all_biases{biases, 1, int(cells), 0};
    multiply(similarity, own_keys, keys_t.planes(0, cells), chunk.count, all_biases);
    for (Index n = 0; n < chunk.count; ++n) {
      float *row = similarity[n], bias = biases[first + n];
      Vector sum = {};
      EACH_VECTOR(j, cells) sum += at(row + j) = exponential(at(row + j) + bias);
      normalisers[n] = 1 / total(sum);
    }
  }
};

struct MeansForward : Means {
  using Means::Means;
  const Matrix means = memory.matrix(CHUNK, planes), next_edges = memory.matrix(CHUNK, features);

  void run(Index task, Index) const {
    const Box window = tiling.tile(task);
    const Index cells = read_window(window);
    for (Chunk chunk(tiling, window, window); chunk.next();) {
      compare(chunk, cells);
      multiply(means, similarity, values.part(0, cells), chunk.count);
      chunk.read(next_edges, job.edges);
      for (Index n = 0; n < chunk.count; ++n) {
        float *mean = means[n], *e = next_edges[n], normaliser = normalisers[n];
        EACH_VECTOR(s, stencils) at(mean + s) *= normaliser;
        EACH_VECTOR(f, features) at(e + f) += at(mean + stencils + f) * normaliser;
      }
      chunk.write(job.means, means.planes(0, job.stencils));
      chunk.write(job.next_edges, next_edges);
    }
  }
};

struct MeansBackward : Means {
  using Means::Means;
  const Matrix bank_t = memory.matrix(job.stencils, tiling.patch());
  const Matrix key_bank_t = memory.matrix(job.keys, tiling.patch());
  const Matrix attend_t = memory.matrix(job.keys, features);
  const Matrix share_t = memory.matrix(features, features);
  const Matrix values_t = memory.matrix(planes, most_cells);
  const Matrix d_values = memory.matrix(most_cells, planes);
  const Matrix d_means = memory.matrix(CHUNK, planes);
  const Matrix d_exponents = memory.matrix(CHUNK, most_cells);
  const Matrix d_keys = memory.matrix(most_cells, job.keys);
  const Matrix d_biases = memory.matrix(1, most_cells);
  const Matrix d_odds = memory.matrix(CHUNK, job.keys), d_edges = memory.matrix(CHUNK, features);
  const Matrix d_next_edges = memory.matrix(CHUNK, features);
  const GradientProducts products = job.gradient_products(memory);
  const bool rounds = products.memory, learns = job.weight_gradients;

  void prepare() const {
    transpose(bank_t, w.bank), transpose(key_bank_t, w.key_bank);
    transpose(attend_t, w.attend), transpose(share_t, w.share);
  }

  void run(Index task, Index share) const {
    const Box window = tiling.tile(task);
    const Index cells = read_window(window);
    transpose(values_t, values.part(0, cells));
    for (Index plane = 0; plane < planes; ++plane)
      for (Index j = cells; j < padded(cells); ++j) values_t[plane][j] = 0;
    clear(d_values.data, cells * d_values.pitch), clear(d_keys.data, cells * d_keys.pitch);
    clear(d_biases.data, cells);
    for (Chunk chunk(tiling, window, window); chunk.next();) average_backward(chunk, cells);

    const MeansWeights d_w{job, job.gradients_of(share)};
    float *u_sums = tiling.cleared_sums(job.u_sums, task);
    float *f_sums = tiling.cleared_sums(job.f_sums, task);
    for (Chunk chunk(tiling, window, window); chunk.next();) {
      const Index first = chunk.slots[0], count = chunk.count;
      for (Index n = 0; n < count; ++n) weigh_key_backward(first + n, n, chunk.cells[n]);
      const Matrix d_own = d_values.part(first, count);
      patches_backward(chunk, d_keys.part(first, count), u_pixels, key_bank_t, u_sums, d_w.key_bank);
      patches_backward(chunk, d_own.planes(0, stencils), f_pixels, bank_t, f_sums, d_w.bank);
      edges_backward(chunk, d_own.planes(stencils, features), d_w);
    }
    noise.write_gradients(task);
  }

  // From the means of a chunk back to the keys and values of the window.
  void average_backward(const Chunk& chunk, Index cells) const {
    const Index first = chunk.slots[0], count = chunk.count;
    compare(chunk, cells);
    chunk.read(d_means.planes(0, job.stencils), job.means);
    chunk.read(d_means.planes(stencils, features), job.next_edges);
    for (Index n = 0; n < count; ++n) EACH_VECTOR(x, planes) at(d_means[n] + x) *= normalisers[n];
    products.add_outer(d_values.part(0, cells), similarity, d_means, count);
    products.multiply(d_exponents, d_means, values_t.planes(0, cells), count);
    for (Index n = 0; n < count; ++n) {
      float *row = similarity[n], *d_row = d_exponents[n];
      Vector sum = {};
      EACH_VECTOR(j, cells) sum += at(row + j) * at(d_row + j);
      const float mean = total(sum) * normalisers[n];
      EACH_VECTOR(j, cells) at(d_row + j) = at(row + j) * (at(d_row + j) - mean);
    }
    // These terms nearly cancel, so they are never rounded.
    const Matrix d_own = d_keys.part(first, count);
    multiply(d_own, d_exponents, keys.part(0, cells), count, d_own);
    GradientProducts{}.add_outer(d_keys.part(0, cells), d_exponents, keys.part(first, count), count);
    add_rows(d_biases, d_exponents.planes(0, cells), count);
  }

  // It leaves the gradients of the key's responses in `d_keys`.
  INLINE void weigh_key_backward(Index i, Index n, Index cell) const {
    float *key = keys[i], *d_key = d_keys[i];
    Vector along = {}, d_scale = {};
    EACH_VECTOR(k, job.keys) {
      at(d_key + k) -= d_biases.data[i] * at(key + k);
      along += at(key + k) * at(d_key + k);
    }
    const float shortening = total(along) / job.longest_key;
    EACH_VECTOR(k, job.keys) {
      const Vector gate = at(attention[i] + k);
      at(d_key + k) = scales[i] * (at(d_key + k) - shortening * at(key + k)) * gate;
      const Vector d_logarithm = at(d_key + k) * at(responses[i] + k);
      at(d_odds[n] + k) = d_logarithm * (1 - gate / 2), d_scale += d_logarithm;
      at(noise.d_logarithms.data + k) += d_logarithm / 2, at(d_key + k) *= at(whitening + k);
    }
    job.d_precision[cell] = total(d_scale) / (2 * job.precision[cell]);
  }

  void patches_backward(const Chunk& chunk, const Matrix& d_responses, float* pixels,
                        const Matrix& transposed, float* sums, const Matrix& d_bank) const {
    if (learns) {
      chunk.read_patches(patches, pixels, chunk.box, rounds);
      products.add_outer(d_bank, patches, d_responses, chunk.count);
    }
    if (sums) {
      products.multiply(patches, d_responses, transposed, chunk.count);
      chunk.add_patches(sums, patches);
    }
  }

  void edges_backward(const Chunk& chunk, const Matrix& d_shared, const MeansWeights& d_w) const {
    const Index count = chunk.count;
    const Matrix e = edges.part(chunk.slots[0], count);
    if (learns) {
      products.add_outer(d_w.share, e, d_shared, count);
      products.add_outer(d_w.attend, e, d_odds, count);
      add_rows(d_w.attend_bias, d_odds, count);
    }
    products.multiply(d_edges, d_shared, share_t, count);
    products.multiply(d_edges, d_odds, attend_t, count, d_edges);
    chunk.read(d_next_edges, job.next_edges);
    for (Index n = 0; n < count; ++n)
      EACH_VECTOR(f, features)
        at(d_next_edges[n] + f) += relu_gradient(at(e[n] + f), at(d_edges[n] + f));
    chunk.write(job.d_edges, d_next_edges);
  }
};

KERNEL(nonlocal_means, MeansJob, MeansForward, MeansBackward)
