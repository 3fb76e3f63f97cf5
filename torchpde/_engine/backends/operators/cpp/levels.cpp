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
    for (Index quarter = 0; quarter < 4; ++quarter) read(quarter_of(out, quarter), field, fine[quarter], count);
  }

  // Backwards, so that a cell overwrites its repetitions.
  void write_fine(float* field, const Matrix& a) const {
    for (Index quarter = 3; quarter >= 0; --quarter) write(field, fine[quarter], quarter_of(a, quarter), count);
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
  const Matrix fine = memory.matrix(CHUNK, fine_planes), coarse = memory.matrix(CHUNK, coarse_planes);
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

KERNEL(restrict_edges, LevelsJob, Transfer<true>)
KERNEL(prolong_edges, LevelsJob, Transfer<false>)
