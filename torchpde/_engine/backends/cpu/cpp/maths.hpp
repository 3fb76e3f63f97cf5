// The elementary functions on vectors, good to a few units in the last place.
// Each reduces its argument to a short interval, and sums a Taylor series there.

constexpr int MANTISSA = SINGLE ? 23 : 52, BIAS = SINGLE ? 127 : 1023;
constexpr T INFINITE = __builtin_inf(), NOT_A_NUMBER = __builtin_nan("");
constexpr T SMALLEST = SINGLE ? __FLT_MIN__ : __DBL_MIN__;
constexpr T PI = 3.141592653589793, ROOT_2 = 1.4142135623730951;
constexpr T LOG_2 = 0.6931471805599453, LOG2_E = 1.4426950408889634;
// A constant in parts, of which all but the last are short, so that their multiples are exact.
#if SINGLE
constexpr T LOG_2_PARTS[] = {0x1.62ep-1, 0x1.0bfbe8p-15};
constexpr T PI_PARTS[] = {0x1.92p+1, 0x1.fb4p-11, 0x1.444p-23, 0x1.68c234p-38};
#else
constexpr T LOG_2_PARTS[] = {0x1.62e42ffp-1, -0x1.718432a1b0e26p-35};
constexpr T PI_PARTS[] = {0x1.921fb548p+1, -0x1.de973dc8p-30, -0x1.9d9cceb8p-61, -0x1.1fc8f8cbb5bf7p-92};
#endif

// Adding this rounds a small number to an integer, which then stands in the lowest bits.
constexpr T ROUNDER = 3LL << (MANTISSA - 1);
INLINE V rounded(V a) { return a + ROUNDER - ROUNDER; }
INLINE Bits to_integer(V a) { return (Bits)(a + ROUNDER) - (Bits)all(ROUNDER); }
INLINE V from_integer(Bits n) { return (V)(n + (Bits)all(ROUNDER)) - ROUNDER; }
INLINE V power_of_2(Bits n) { return (V)((n + BIAS) << MANTISSA); }
INLINE V flipped(V a, Bits sign) { return (V)((Bits)a ^ sign); }
INLINE V within(V a, T limit) { return at_most(at_least(a, all(-limit)), all(limit)); }

// The sum of (SIGN·x)^i / d(FIRST + i·STEP), where d(n) is n! or n, up to d(LAST).
constexpr double factorial(int n) { return n ? n * factorial(n - 1) : 1; }
template <bool FACTORIALS, int FIRST, int STEP, int LAST, int SIGN = 1> INLINE V series(V x) {
  constexpr T term = (FIRST / STEP % 2 ? SIGN : 1) / (FACTORIALS ? factorial(FIRST) : double(FIRST));
  if constexpr (FIRST == LAST) return all(term);
  else return term + x * series<FACTORIALS, FIRST + STEP, STEP, LAST, SIGN>(x);
}

// Beyond this, exp is 0 or infinite.
constexpr T EXP_LIMIT = SINGLE ? 105 : 750;
INLINE V small_expm1(V r) { return r + r * r * series<true, 2, 1, SINGLE ? 7 : 13>(r); }

// a·2^k, in two halves, since 2^k itself may be out of range.
INLINE V scaled(V a, V k) {
  const Bits n = to_integer(k), half = n >> 1;
  return a * power_of_2(half) * power_of_2(n - half);
}

// exp(a) = 2^k·(1 + the result).
INLINE V exp_parts(V a, V& k) {
  a = within(a, EXP_LIMIT), k = rounded(a * LOG2_E);
  return small_expm1(a - k * LOG_2_PARTS[0] - k * LOG_2_PARTS[1]);
}

INLINE V exp_(V a) {
  V k, rest = exp_parts(a, k);
  return scaled(1 + rest, k);
}

INLINE V expm1_(V a) {
  V k, rest = exp_parts(at_least(a, all(-40)), k);
  return scaled(rest + (1 - power_of_2(-to_integer(within(k, 60)))), k);
}

INLINE V tanh_(V a) {
  const V t = expm1_(-2 * abs_(a));
  return flipped(abs_(t / (t + 2)), sign_bit(a));
}

// log(1 + f) = 2·atanh(s), and 2s = f − s·f.
INLINE V small_log1p(V f) {
  const V s = f / (2 + f), s2 = s * s;
  return f - s * (f - 2 * s2 * series<false, 3, 2, SINGLE ? 9 : 21>(s2));
}

// log(a) = k·log(2) + the result, for a positive and finite a.
INLINE V log_parts(V a, V& k) {
  const Bits is_denormal = a < SMALLEST;
  const Bits bits = (Bits)(is_denormal ? a * T(1LL << MANTISSA) : a);
  const Bits exponent = (bits - (Bits)all(ROOT_2 / 2)) >> MANTISSA;
  k = from_integer(exponent - (is_denormal & MANTISSA));
  return small_log1p((V)(bits - (exponent << MANTISSA)) - 1);
}

INLINE V log_(V a) {
#if SINGLE && defined(__AVX512F__)
  // a = 2^(e − e_m)·m, with m from 3/4 to 3/2. These instructions also see to the special values.
  V m, e, e_m;
  asm("vgetmantps $11, %1, %0" : "=v"(m) : "v"(a));
  asm("vgetexpps %1, %0" : "=v"(e) : "v"(a));
  asm("vgetexpps %1, %0" : "=v"(e_m) : "v"(m));
  return (e - e_m) * LOG_2 + small_log1p(abs_(m) - 1);
#else
  V k, rest = log_parts(a, k);
  const V usual = k * LOG_2_PARTS[1] + rest + k * LOG_2_PARTS[0];
  return a > 0 ? (a < INFINITE ? usual : a) : a == 0 ? all(-INFINITE) : all(NOT_A_NUMBER);
#endif
}

// For a finite a ≥ 1, and good to the last place of 1 + log(a).
INLINE V plain_log_(V a) {
  if constexpr (!SINGLE) return log_(a);
  const Bits exponent = ((Bits)a - (Bits)all(ROOT_2 / 2)) & -(Integer(1) << MANTISSA);
  const V m = (V)((Bits)a - exponent), s = (m - 1) / (m + 1), q = s * s;
  const V whole = __builtin_convertvector(exponent, V) * (LOG_2 / (1LL << MANTISSA));
  // The polynomial with the least largest error for 2·atanh(s).
  return opaque_value(whole) + s * (2 + q * (T(0.66653428) + q * T(0.41287474)));
}

INLINE V log1p_(V a) {
  const V b = 1 + a, lost_in_rounding = (a - (b - 1)) / b;
  return log_(b) + (lost_in_rounding == lost_in_rounding ? lost_in_rounding : V{});
}

INLINE Bits is_whole(V a) {
  constexpr T LARGE = 1LL << MANTISSA;
  return (abs_(a) >= LARGE) | (abs_(a) + LARGE - LARGE == abs_(a));
}

INLINE V pow_(V a, V b) {
  const V base = abs_(a), y = within(b, 0x1p70);
  V k, rest = log_parts(base, k);
  // With y in two parts, the large product y·k is exact, and so is its distance from n.
  const V y_high = (V)((Bits)y & -4096), y_low = y - y_high;
  const V exponent = y * (k + rest * LOG2_E), n = rounded(within(exponent, EXP_LIMIT * LOG2_E));
  const V r = (y_high * k - n + y_low * k) * LOG_2 + y * rest;
  V power = scaled(1 + small_expm1(within(r, 1)), n);

  const V at_0 = b > 0 ? V{} : all(INFINITE), at_infinity = b > 0 ? all(INFINITE) : V{};
  power = base == 0 ? at_0 : base == INFINITE ? at_infinity : power;
  power = flipped(power, sign_bit(a) & is_whole(b) & ~is_whole(b * T(0.5)));
  const Bits is_complex = (a < 0) & (a > -INFINITE) & ~is_whole(b);
  power = is_complex | (a != a) | (b != b) ? all(NOT_A_NUMBER) : power;
  return (b == 0) | (a == 1) ? all(1) : power;
}

INLINE V hypot_(V a, V b) {
  a = abs_(a), b = abs_(b);
  // A power of 2 keeps the squares within range.
  constexpr T FAR = SINGLE ? 0x1p50 : 0x1p400, SHIFT = SINGLE ? 0x1p90 : 0x1p700;
  const V scale = a + b > FAR ? all(1 / SHIFT) : a + b < 1 / FAR ? all(SHIFT) : all(1);
  const V x = a * scale, y = b * scale;
  return (a == INFINITE) | (b == INFINITE) ? all(INFINITE) : sqrt_(x * x + y * y) / scale;
}

// For a large angle a > 0: an r within ±π/2 with sin(r) = sin(a + quarters·π/2). This is Payne and
// Hanek's reduction. Only 192 bits of 1/π matter, since those before them make whole turns.
static inline double reduced_exactly(double a, int quarters) {
  typedef unsigned long long Word;
  typedef unsigned __int128 Long;
  static const Word ONE_OVER_PI[] = {
      0, 0x517cc1b727220a94, 0xfe13abe8fa9a6ee0, 0x6db14acc9e21c820, 0xff28b1d5ef5de2b0,
      0xdb92371d2126e970, 0x0324977504e8c90e, 0x7f0ef58e5894d39f, 0x74411afa975da242,
      0x74ce38135a2fbf20, 0x9cc8eb1cc1a99cfa, 0x4e422fc5defc941d, 0x8ffc4bffef02cc07,
      0xf79788c5ad05368f, 0xb69b3f6793e584db, 0xa7a31fb34f2ff516, 0xba93dd63f5f2f8bd,
      0x9e839cfbc5294975, 0x35fdafd88fc6ae84, 0x2b0198237e3db5d5};
  Word bits;
  __builtin_memcpy(&bits, &a, 8);
  const Word mantissa = (bits & ((1ULL << 52) - 1)) | 1ULL << 52;
  const int first = int(bits >> 52) - 1075 + 63;
  Long product[3];
  for (int i = 0; i < 3; ++i) {
    const Word* word = ONE_OVER_PI + first / 64 + i;
    product[i] = Long(mantissa) * (word[0] << first % 64 | word[1] >> 1 >> (63 - first % 64));
  }
  // The angle as a fraction of a turn, which is 2^128. Half a turn on, the sine is its negative.
  Long angle = (product[0] << 64) + product[1] + (product[2] >> 64) + (Long(quarters) << 126);
  if ((angle + (Long(1) << 126)) >> 127) angle = (Long(1) << 127) - angle;
  const bool is_negative = angle >> 127;
  if (is_negative) angle = -angle;
  const double turns = Word(angle >> 64) * 0x1p-64 + Word(angle) * 0x1p-128 + (a - a);
  return (is_negative ? -2 : 2) * 3.141592653589793 * turns;
}

constexpr T LARGE_ANGLE = SINGLE ? 0x1p12 : 0x1p22;
__attribute__((noinline, cold, unused)) static V with_large_angles(V r, V a, int quarters) {
  for (int i = 0; i < WIDTH; ++i)
    if (a[i] > LARGE_ANGLE) r[i] = reduced_exactly(a[i], quarters);
  return r;
}

// The same for any a ≥ 0.
INLINE V reduced(V a, int quarters) {
  const V turns = quarters ? a * (1 / PI) + T(0.5) + ROUNDER : a * (1 / PI) + ROUNDER;
  const V k = turns - ROUNDER - T(0.5) * quarters;
  V r = a - k * PI_PARTS[0] - k * PI_PARTS[1] - k * PI_PARTS[2] - k * PI_PARTS[3];
  r = flipped(r, (Bits)turns << (8 * sizeof(T) - 1));
  return __builtin_expect(any_above(a, all(LARGE_ANGLE)), 0) ? with_large_angles(r, a, quarters) : r;
}

INLINE V small_sine(V r) { return r * series<true, 1, 2, SINGLE ? 11 : 21, -1>(r * r); }

INLINE V sin_(V a) {
  if (__builtin_expect(any_above(abs_(a), all(PI / 2)), 0)) a = flipped(reduced(abs_(a), 0), sign_bit(a));
  return small_sine(a);
}
INLINE V cos_(V a) { return small_sine(reduced(abs_(a), 1)); }
