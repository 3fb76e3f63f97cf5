// What the fine and the coarse edge field take from each other, and the backward passes.
// A task is one row of coarse cells. The names that start with d are gradients.

struct LevelsJob : Job {
  Index features, coarse_features, height, width;  // the last two count fine cells
  // `out` is the result, or in a backward pass the gradient of the field that is taken from.
  float *fine, *coarse, *out, *d_result;
};

// Some coarse cells, and the fine ones in their four quarters. An odd side repeats its last cell.
struct Blocks {
  const LevelsJob& job;
  Index row, first = 0, count = 0;
  Index coarse[CHUNK], fine[4][CHUNK];

  Blocks(const LevelsJob& job, Index row) : job(job), row(row) {}

  bool next() {
    const Index down = (job.height + 1) / 2, across = (job.width + 1) / 2;
    first += count, count = least(CHUNK, across - first);
    for (Index quarter = 0; quarter < 4; ++quarter) {
      const Index y = row / down * job.height + least(row % down * 2 + quarter / 2, job.height - 1);
      for (Index n = 0; n < count; ++n)
        fine[quarter][n] = y * job.width + least(2 * (first + n) + quarter % 2, job.width - 1);
    }
    for (Index n = 0; n < count; ++n) coarse[n] = row * across + first + n;
    return count;
  }

  INLINE Matrix quarter_of(const Matrix& a, Index quarter) const {
    return a.planes(quarter * padded(job.features), job.features);
  }

  void read_fine(const Matrix& out, float* field) const {
    for (Index quarter = 0; quarter < 4; ++quarter)
      read(quarter_of(out, quarter), field, fine[quarter], count);
  }

  // Backwards, so that a cell overwrites its repetitions.
  void write_fine(float* field, const Matrix& a) const {
    for (Index quarter = 3; quarter >= 0; --quarter)
      write(field, fine[quarter], quarter_of(a, quarter), count);
  }

  // Sets the repetitions to zero. With `adds`, they first go to the cell that they repeat.
  void drop_repetitions(const Matrix& a, bool adds) const {
    for (Index n = 0; n < count; ++n)
      for (Index quarter = 1; quarter < 4; ++quarter) {
        Index original = 0;
        while (fine[original][n] != fine[quarter][n]) ++original;
        if (original == quarter) continue;
        float *from = quarter_of(a, quarter)[n], *to = quarter_of(a, original)[n];
        if (adds) EACH_VECTOR(f, job.features) at(to + f) += at(from + f);
        clear(from, job.features);
      }
  }
};

// Both operators have their weights as a row for each coarse plane.
template <bool RESTRICTS>
struct Transfer {
  const LevelsJob& job;
  Arena& memory;
  const Index fine_planes = 4 * padded(job.features), coarse_planes = job.coarse_features;
  Arena weights{Index(job.weights)};
  const Matrix weight = weights.packed(coarse_planes, fine_planes);
  const Matrix bias = weights.packed(1, RESTRICTS ? coarse_planes : fine_planes);
  const Matrix weight_t = memory.matrix(fine_planes, coarse_planes);
  const Matrix fine = memory.matrix(CHUNK, fine_planes);
  const Matrix coarse = memory.matrix(CHUNK, coarse_planes);
  const Matrix &source = RESTRICTS ? fine : coarse, &target = RESTRICTS ? coarse : fine;

  Transfer(const LevelsJob& job, Arena& memory) : job(job), memory(memory) {}

  void prepare() const { transpose(weight_t, weight); }

  void read_both(const Blocks& blocks, float* fine_field, float* coarse_field) const {
    blocks.read_fine(fine, fine_field);
    read(coarse, coarse_field, blocks.coarse, blocks.count);
    rectify(source, blocks.count);
  }

  void run(Index task, Index) const {
    for (Blocks blocks(job, task); blocks.next();) {
      read_both(blocks, job.fine, job.coarse);
      add_bias(target, bias, blocks.count);
      multiply(target, source, RESTRICTS ? weight_t : weight, blocks.count, target);
      if (RESTRICTS) write(job.out, blocks.coarse, coarse, blocks.count);
      else blocks.write_fine(job.out, fine);
    }
  }
};

template <bool RESTRICTS>
struct TransferBackward {
  const LevelsJob& job;
  Arena& memory;
  const Transfer<RESTRICTS> t{job, memory};
  const Matrix d_source = memory.matrix(CHUNK, t.source.columns);
  const GradientProducts products = job.gradient_products(memory);

  TransferBackward(const LevelsJob& job, Arena& memory) : job(job), memory(memory) {}

  void prepare() const { t.prepare(); }

  void run(Index task, Index share) const {
    Arena gradients = job.gradients_of(share);
    const Matrix d_weight = gradients.packed(t.coarse_planes, t.fine_planes);
    const Matrix d_bias = gradients.packed(1, t.bias.columns), &d_target = t.target;
    for (Blocks blocks(job, task); blocks.next();) {
      const Index count = blocks.count;
      if (RESTRICTS) t.read_both(blocks, job.fine, job.d_result);
      else t.read_both(blocks, job.d_result, job.coarse);
      if (!RESTRICTS) blocks.drop_repetitions(d_target, false);
      if (job.weight_gradients) {
        products.add_outer(d_weight, t.coarse, t.fine, count);
        add_rows(d_bias, d_target, count);
      }
      products.multiply(d_source, d_target, RESTRICTS ? t.weight : t.weight_t, count);
      for (Index n = 0; n < count; ++n)
        EACH_VECTOR(x, d_source.columns)
          at(d_source[n] + x) = relu_gradient(at(t.source[n] + x), at(d_source[n] + x));
      if (RESTRICTS) blocks.drop_repetitions(d_source, true), blocks.write_fine(job.out, d_source);
      else write(job.out, blocks.coarse, d_source, count);
    }
  }
};

KERNEL(restrict_edges, LevelsJob, Transfer<true>, TransferBackward<true>)
KERNEL(prolong_edges, LevelsJob, Transfer<false>, TransferBackward<false>)
