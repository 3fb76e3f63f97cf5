// Running a gather. The code that follows this defines the functions that are only declared here.
//
// Dozens of maps, read side by side, would defeat the caches. So before the first step they are
// packed into one stream, with PACKED vectors for each vector of pixels. Sums over the channels grow
// there too, and are unpacked after the last step. The channels pass TOGETHER at a time over a band
// of rows, so that their neighbours stay in the cache.

enum { PACK, STEP, UNPACK };

struct Job {
  Index phase, batch, channels, size[3], margin[3], per_image, per_channel, tasks, next_task;
  T* const* images;  // the sources, and then the targets
  const T* uniforms;
  T* packed;
};

// The distances in an image without a margin, or with one, and where a pixel is in its plane.
struct Layout {
  Index pitch, slab, plane, first;

  __attribute__((always_inline)) Layout(const Job& job, Index padded, Index z, Index y, Index x) {
    const Index* margin = job.margin;
    pitch = job.size[2] + 2 * padded * margin[2];
    slab = pitch * (job.size[1] + 2 * padded * margin[1]);
    plane = slab * (job.size[0] + 2 * padded * margin[0]);
    first = z * slab + y * pitch + x + padded * (margin[0] * slab + margin[1] * pitch + margin[2]);
  }
};

// Up to BLOCK pixels of a row.
struct Run {
  const Job& job;
  Index image, length;
  Layout layouts[2];
  T* packed;

  __attribute__((always_inline)) T* shared(Index i, bool padded) const {
    return job.images[i] + image * layouts[padded].plane + layouts[padded].first;
  }
  __attribute__((always_inline)) T* own(Index i, bool padded, Index channel) const {
    return job.images[i] + (image * job.channels + channel) * layouts[padded].plane + layouts[padded].first;
  }
  __attribute__((always_inline)) V uniform(Index column, Index channel) const {
    return all(job.uniforms[image * job.per_image + channel * job.per_channel + column]);
  }
};

// The last vector of a row may have only n pixels.
static V load_tail(const T* from, Index n) {
  V a = {};
  for (Index i = 0; i < n; ++i) a[i] = from[i];
  return a;
}
static void store_tail(T* to, V a, Index n) {
  for (Index i = 0; i < n; ++i) to[i] = a[i];
}
INLINE V load_some(const T* from, Index n) { return __builtin_expect(n >= WIDTH, 1) ? load(from) : load_tail(from, n); }
INLINE void store_some(T* to, V a, Index n) { __builtin_expect(n >= WIDTH, 1) ? store(to, a) : store_tail(to, a, n); }

static void pack(const Run& run, Index);
static void take_together(const Run& run, Index channel);
static void take_one(const Run& run, Index channel);
static void unpack(const Run& run, Index);

// Threads take tasks until none is left. The signature is that which `torch_parallel_for` calls.
EXPORT void gather(Index, Index, Job* shared) {
  const Job& job = *shared;
  const Index height = job.size[1], width = job.size[2], packed_width = (width + LANES - 1) / LANES * LANES;
  const Index blocks = (width + BLOCK - 1) / BLOCK, bands = (height + BAND - 1) / BAND;
  FlushDenormals flush(true);
  for (Index task; (task = __atomic_fetch_add(&shared->next_task, 1, __ATOMIC_RELAXED)) < job.tasks;) {
    const Index top = task % bands * BAND, x = task / bands % blocks * BLOCK;
    const Index layer = task / bands / blocks, z = layer % job.size[0];
    const auto each_row = [&](void (*work)(const Run&, Index), Index channel) {
      for (Index y = top; y < least(top + BAND, height); ++y) {
        T* const packed = job.packed + ((layer * height + y) * packed_width + x) * PACKED;
        work({job, layer / job.size[0], least(BLOCK, width - x), {{job, 0, z, y, x}, {job, 1, z, y, x}}, packed}, channel);
      }
    };
    if (job.phase != STEP) {
      each_row(job.phase == PACK ? pack : unpack, 0);
      continue;
    }
    Index channel = 0;
    for (; channel + TOGETHER <= job.channels; channel += TOGETHER) each_row(take_together, channel);
    for (; channel < job.channels; ++channel) each_row(take_one, channel);
  }
}
