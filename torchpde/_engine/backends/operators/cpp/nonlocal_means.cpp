// The means over similar cells, and their backward pass. A task is one window.
// The names that start with d are gradients.

struct MeansJob : Job {
  Tiling tiling;
  Index stencils, keys, features, longest_key;
  float *u, *f, *edges, *precision;
  float *means, *next_edges;  // the results, or in a backward pass their gradients
  float *u_sums, *f_sums, *d_edges, *d_precision;
};

struct MeansWeights {
  const MeansJob& job;
  Arena memory;
  const Matrix bank = memory.packed(job.tiling.patch(), job.stencils);
  const Matrix key_bank = memory.packed(job.tiling.patch(), job.keys);
  const Matrix attend = memory.packed(job.features, job.keys), attend_bias = memory.packed(1, job.keys);
  const Matrix share = memory.packed(job.features, job.features);
};

// What both directions do. A row of `values` has K f, and then what the cell shares of its edges.
struct Means {
  const MeansJob& job;
  Arena& memory;
  const Tiling& tiling = job.tiling;
  const MeansWeights w{job, {Index(job.weights)}};
  const Index stencils = padded(job.stencils), features = job.features, planes = stencils + padded(features);
  const Index most_cells = padded(tiling.longest(1, 0) * tiling.longest(2, 0));

  float *const u_pixels = memory.packed(1, tiling.most_pixels(0)).data;
  float *const f_pixels = memory.packed(1, tiling.most_pixels(0)).data;
  const Matrix patches = memory.matrix(CHUNK, tiling.patch()), edges = memory.matrix(most_cells, features);
  const Matrix responses = memory.matrix(most_cells, job.keys), attention = memory.matrix(most_cells, job.keys);
  const Matrix keys = memory.matrix(most_cells, job.keys), keys_t = memory.matrix(job.keys, most_cells);
  const Matrix values = memory.matrix(most_cells, planes), similarity = memory.matrix(CHUNK, most_cells);
  float *const biases = memory.packed(1, most_cells).data, *const scales = memory.packed(1, most_cells).data;
  float *const normalisers = memory.packed(1, CHUNK).data;

  Means(const MeansJob& job, Arena& memory) : job(job), memory(memory) {}

  void prepare() const {}

  // The keys and values of a window. It returns the number of its cells.
  Index read_window(const Box& window) const {
    const Index cells = window.size(1) * window.size(2);
    tiling.read_pixels(u_pixels, job.u, window);
    tiling.read_pixels(f_pixels, job.f, window);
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
    const Matrix all_biases{biases, 1, int(cells), 0};
    multiply(similarity, keys.part(first, chunk.count), keys_t.planes(0, cells), chunk.count, all_biases);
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

KERNEL(nonlocal_means, MeansJob, MeansForward)
