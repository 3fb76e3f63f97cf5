// Where the N rows lie that one loop reads and writes, in cells from the start of its ring.
//
// Each goes round a circle of rows, and rests on another while it is above or below the tile. They
// move on together, in vectors: one by one, that would take longer than a short row's own work.
template <int N> struct Rows {
  typedef int Ints __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr int PER_VECTOR = sizeof(Ints) / sizeof(int), VECTORS = (N + PER_VECTOR - 1) / PER_VECTOR;
  typedef union {
    Ints vectors[VECTORS];
    int each[VECTORS * PER_VECTOR];
  } Column;
  Column now, inside, end, length, above, below, begins, ends;

  // Row k is `ahead` of the result, and so lies within the tile from y = `begins` to y = `ends`.
  __attribute__((always_inline)) void set(int k, int ahead, int height, int start, int cells, int first, int top, int bottom) {
    inside.each[k] = first, end.each[k] = start + cells, length.each[k] = cells;
    above.each[k] = top, below.each[k] = bottom, begins.each[k] = -ahead, ends.each[k] = height - ahead;
  }

  __attribute__((always_inline)) void move_to(int y, int pitch) {
    for (int i = 0; i < VECTORS; ++i) {
      Ints& at = inside.vectors[i];
      now.vectors[i] = y < begins.vectors[i] ? above.vectors[i] : y < ends.vectors[i] ? at : below.vectors[i];
      at += pitch, at = at < end.vectors[i] ? at : at - length.vectors[i];
    }
    // A load from memory is quicker than taking a lane out of a register.
    asm("" : "+m"(now));
  }
};
