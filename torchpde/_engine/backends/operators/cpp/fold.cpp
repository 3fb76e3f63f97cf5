// Adds up the tiles' sums in a fixed order. What fell outside the image goes to the pixels that it
// mirrors. A task writes the pixels of one row of tiles.

struct FoldJob : Job {
  Tiling tiling;
  float *sums, *batch;
};

struct Fold {
  const FoldJob& job;
  Fold(const FoldJob& job, Arena&) : job(job) {}
  void prepare() {}

  void run(Index task, Index) const {
    const Tiling& tiling = job.tiling;
    const Axis &deep = tiling.axes[0], &down = tiling.axes[1], &across = tiling.axes[2];
    const Box own = tiling.tile(task * across.tiles);
    const Index front = deep.side * own.first[0], back = least(deep.side * own.end[0], deep.pixels);
    const Index top = 2 * own.first[1], bottom = least(2 * own.end[1], down.pixels);
    for (Index channel = 0; channel < tiling.channels; ++channel)
      for (Index z = front; z < back; ++z) {
        const Index plane = own.image * tiling.channels + channel;
        float* rows = job.batch + ((plane * deep.pixels + z) * down.pixels + top) * across.pixels;
        const Index count = (bottom - top) * across.pixels, whole = count / LANES * LANES;
        clear(rows, whole);
        for (Index x = whole; x < count; ++x) rows[x] = 0;
      }
    for (Index first = 0; first < tiling.tiles(); first += across.tiles) {
      const Index start = own.image * tiling.tiles() + first;
      if (!reaches(tiling.tile(start), own)) continue;
      for (Index number = start; number < start + across.tiles; ++number) {
        const Box box = tiling.tile(number);
        float* sums = job.sums + number * tiling.most_pixels(0);
        tiling.each_row(box, [&](Index from, Index row, Index z, Index y) {
          if (front <= z && z < back && top <= y && y < bottom)
            tiling.exchange_row<true>(sums + from, job.batch + row, box);
        });
      }
    }
  }

  bool reaches(const Box& box, const Box& other) const {
    for (int axis = 0; axis < 2; ++axis) {
      const Index gap = most(box.first[axis] - other.end[axis], other.first[axis] - box.end[axis]);
      if (gap >= job.tiling.axes[axis].span) return false;
    }
    return true;
  }
};

KERNEL(fold, FoldJob, Fold, Fold)
