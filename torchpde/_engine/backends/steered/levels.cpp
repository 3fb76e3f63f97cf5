// What the fine and the coarse edge field take from each other. A task is one coarse row.

constexpr Index STRIP = 256;  // the coarse cells that fit a plane

struct Exchange {
  Tasks tasks;
  Index features, coarse_features, down, across;  // the last two count fine cells
  const float *weights, *bias, *fine, *coarse;
  float* out;

  Index coarse_down() const { return (down + 1) / 2; }
  Index coarse_across() const { return (across + 1) / 2; }

  // Where a row starts. Below an odd number of fine rows, the last is repeated.
  Index fine_row(Index image, Index plane, Index y) const {
    return ((image * features + plane) * down + (y < down ? y : down - 1)) * across;
  }
  Index coarse_row(Index image, Index plane, Index y) const {
    return ((image * coarse_features + plane) * coarse_down() + y) * coarse_across();
  }

  // `visit(image, y, first, width, planes, sums)` for each strip of this thread's rows.
  template <class Visit>
  void each_strip(Index thread, Visit visit) {
    float *planes = tasks.memory(thread), *sums = planes + (4 * features + coarse_features) * PITCH;
    for (Index task; tasks.take(task);)
      for (Index first = 0; first < coarse_across(); first += STRIP) {
        const Index rest = coarse_across() - first, width = rest < STRIP ? rest : STRIP;
        visit(task / coarse_down(), task % coarse_down(), first, width, planes, sums);
      }
  }

  void mix(float* planes, Index inputs, Index outputs, Index width, float* sums) const {
    for (Index plane = 0; plane < inputs * PITCH; plane += PITCH)
      for (Index x = 0; x < width; x += LANES) at(planes + plane + x) = relu(at(planes + plane + x));
    convolve({&planes, 1, inputs, outputs, weights}, width, sums);
  }
};

EXPORT void gathered(Index thread, Index, Exchange* job) {
  const Exchange& e = *job;
  job->each_strip(thread, [&](Index image, Index y, Index first, Index width, float* planes, float* sums) {
    const Index pairs = 2 * (first + width) > e.across ? width - 1 : width;
    for (Index line = 0; line < 2 * e.features; ++line) {
      const float* __restrict from = e.fine + e.fine_row(image, line / 2, 2 * y + line % 2) + 2 * first;
      float *even = planes + 2 * line * PITCH, *odd = even + PITCH;
      for (Index x = 0; x < pairs; ++x) even[x] = from[2 * x], odd[x] = from[2 * x + 1];
      if (pairs < width) even[pairs] = odd[pairs] = from[2 * pairs];
    }
    e.mix(planes, 4 * e.features, e.coarse_features, width, sums);
    for (Index plane = 0; plane < e.coarse_features; ++plane) {
      const Index start = e.coarse_row(image, plane, y) + first;
      const float *before = e.coarse + start, *sum = sums + plane * PITCH, bias = e.bias[plane];
      float* __restrict to = e.out + start;
      for (Index x = 0; x < width; ++x) to[x] = before[x] + (sum[x] + bias);
    }
  });
}

EXPORT void scattered(Index thread, Index, Exchange* job) {
  const Exchange& e = *job;
  job->each_strip(thread, [&](Index image, Index y, Index first, Index width, float* planes, float* sums) {
    for (Index plane = 0; plane < e.coarse_features; ++plane) {
      const float* from = e.coarse + e.coarse_row(image, plane, y) + first;
      for (Index x = 0; x < width; x += LANES) at(planes + plane * PITCH + x) = at(from + x);
    }
    e.mix(planes, e.coarse_features, 4 * e.features, width, sums);
    const Index pairs = 2 * (first + width) > e.across ? width - 1 : width;
    for (Index half = 0; half < 2 && 2 * y + half < e.down; ++half)
      for (Index plane = 0; plane < e.features; ++plane) {
        const Index left = 2 * half * e.features + plane, right = left + e.features;
        const Index start = e.fine_row(image, plane, 2 * y + half) + 2 * first;
        const float *before = e.fine + start, *even = sums + left * PITCH, *odd = sums + right * PITCH;
        const float even_bias = e.bias[left], odd_bias = e.bias[right];
        float* __restrict to = e.out + start;
        for (Index x = 0; x < pairs; ++x) {
          to[2 * x] = before[2 * x] + (even[x] + even_bias);
          to[2 * x + 1] = before[2 * x + 1] + (odd[x] + odd_bias);
        }
        if (pairs < width) to[2 * pairs] = before[2 * pairs] + (even[pairs] + even_bias);
      }
  });
}
