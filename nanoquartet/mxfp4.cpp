// MXFP4 on a CPU: the two kernels of mxfp4.cu, on the layout that quartet.py describes, and two more.
//
// quantize   One vector lane works on one group, and a group's 32 values lie in 32 vectors. So the Hadamard transform
//            is plain adds, a group's maximum is a plain max, and nothing crosses lanes.
// gemm       Twice a code is an integer from -12 to 12, so the dot product of two groups is exact in int8 instructions.
//            One float multiply-add then applies the scales.
// rotate     What comes before a quantizer that runs in plain torch,
// pack       and what comes after it, if its codes are MXFP4.
//
// The code uses the vector types of GCC and clang. Only the first section knows about instruction sets.

#include <pthread.h>

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>
#include <tuple>
#include <vector>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define VECTORS(lanes)                                                 \
  constexpr int W = lanes;                                             \
  typedef float F __attribute__((vector_size(4 * W)));                 \
  typedef int32_t I __attribute__((vector_size(4 * W)));               \
  typedef uint32_t U __attribute__((vector_size(4 * W)));              \
  typedef uint16_t Halves __attribute__((vector_size(2 * W)));         \
  typedef uint16_t Pairs __attribute__((vector_size(4 * W)));

using i64 = int64_t;
using u8 = uint8_t;

template <class T> INLINE T load(const void* p) {
  T v;
  memcpy(&v, p, sizeof v);
  return v;
}
template <class T> INLINE void store(void* p, T v) { memcpy(p, &v, sizeof v); }

// ---- Instruction sets. Each gives W lanes of 32 bits, a GEMM tile of MR rows by NR vectors to fill its registers, and
//   quads(p, stride)      16 bytes from p, then 16 from p + stride, and so on until the vector is full
//   widen(p)              W numbers of 16 bits from p, one a lane
//   lookup(table, i)      each byte of i, replaced by that entry of a 16-byte table
//   dot_step(sum, b, a)   in each lane, sum + the dot product of b's four unsigned bytes and a's four signed ones
//   dot_start, dot_end    what comes before and after a group's eight steps. One of the two adds `init`

#if defined(__AVX512BW__) && !defined(PORTABLE)
#include <immintrin.h>
VECTORS(16)
constexpr int MR = 8, NR = 2;
INLINE U quads(const u8* p, i64 stride) {
  __m512i v = _mm512_broadcast_i32x4(load<__m128i>(p));
  UNROLL for (int i = 1; i < 4; i++) v = _mm512_mask_broadcast_i32x4(v, 15 << 4 * i, load<__m128i>(p + i * stride));
  return (U)v;
}
INLINE U widen(const u8* p) { return (U)_mm512_cvtepu16_epi32(load<__m256i>(p)); }
INLINE U lookup(const int8_t* table, U i) {
  return (U)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load<__m128i>(table)), (__m512i)i);
}
#ifdef __AVX512VNNI__
INLINE U dot_start(U init) { return init; }
INLINE U dot_step(U sum, U b, U a) { return (U)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)b, (__m512i)a); }
INLINE U dot_end(U sum, U) { return sum; }
#else  // as on a Skylake: AVX2's way below, twice as wide
INLINE U dot_start(U) { return U{}; }
INLINE U dot_step(U sum, U b, U a) {
  sum = (U)_mm512_add_epi16((__m512i)sum, _mm512_maddubs_epi16((__m512i)b, (__m512i)a));
#ifdef __AVX512F__  // but not in the tests' emulation, which has no such registers
  asm("" : "+v"(sum));
#endif
  return sum;
}
INLINE U dot_end(U sum, U init) { return (U)_mm512_madd_epi16((__m512i)sum, _mm512_set1_epi16(1)) + init; }
#endif

#elif defined(__AVX2__) && !defined(PORTABLE)
#include <immintrin.h>
VECTORS(8)
constexpr int MR = 4, NR = 2;
INLINE U quads(const u8* p, i64 stride) { return (U)_mm256_set_m128i(load<__m128i>(p + stride), load<__m128i>(p)); }
INLINE U widen(const u8* p) { return (U)_mm256_cvtepu16_epi32(load<__m128i>(p)); }
INLINE U lookup(const int8_t* table, U i) {
  return (U)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load<__m128i>(table)), (__m256i)i);
}
// A group's sums stay below 32 · 24 · 12, so they can wait in 16 bits and widen once.
INLINE U dot_start(U) { return U{}; }
INLINE U dot_step(U sum, U b, U a) {
  sum = (U)_mm256_add_epi16((__m256i)sum, _mm256_maddubs_epi16((__m256i)b, (__m256i)a));
  asm("" : "+x"(sum));  // or the compiler regroups these sums, and runs out of registers
  return sum;
}
INLINE U dot_end(U sum, U init) { return (U)_mm256_madd_epi16((__m256i)sum, _mm256_set1_epi16(1)) + init; }

#elif defined(__ARM_FEATURE_DOTPROD) && !defined(PORTABLE)
#include <arm_neon.h>
VECTORS(4)
constexpr int MR = 4, NR = 4;
INLINE U quads(const u8* p, i64) { return load<U>(p); }
INLINE U widen(const u8* p) { return (U)vmovl_u16(load<uint16x4_t>(p)); }
INLINE U lookup(const int8_t* table, U i) { return (U)vqtbl1q_s8(vld1q_s8(table), (uint8x16_t)i); }
INLINE U dot_start(U init) { return init; }
INLINE U dot_step(U sum, U b, U a) { return (U)vdotq_s32((int32x4_t)sum, (int8x16_t)b, (int8x16_t)a); }
INLINE U dot_end(U sum, U) { return sum; }

#else
VECTORS(4)
constexpr int MR = 2, NR = 2;
typedef int16_t Shorts __attribute__((vector_size(16)));
INLINE U quads(const u8* p, i64) { return load<U>(p); }
INLINE U widen(const u8* p) { return __builtin_convertvector(load<Halves>(p), U); }
INLINE U lookup(const int8_t* table, U i) {
  int8_t bytes[16];
  for (int j = 0; j < 16; j++) bytes[j] = table[((const u8*)&i)[j]];
  return load<U>(bytes);
}
INLINE Shorts low_bytes(U v) { return (Shorts)(v << 8 & 0xFF00FF00) >> 8; }
INLINE U dot_start(U) { return U{}; }
INLINE U dot_step(U sum, U b, U a) {
  return (U)((Shorts)sum + low_bytes(b) * low_bytes(a) + ((Shorts)b >> 8) * ((Shorts)a >> 8));
}
INLINE U dot_end(U sum, U init) { return (U)(((I)(sum << 16) >> 16) + ((I)sum >> 16)) + init; }
#endif

// ---- Vector helpers

template <class V> INLINE V min(V a, V b) { return a < b ? a : b; }
template <class V> INLINE V max(V a, V b) { return a > b ? a : b; }
INLINE F all(float x) { return x - F{}; }
INLINE F abs(F v) { return (F)((U)v & 0x7FFFFFFF); }
INLINE U lanes() {
  U v = {};
  UNROLL for (int i = 0; i < W; i++) v[i] = i;
  return v;
}

// Lane i of the result is lane pick(i, n) of a, counting on into b.
template <int pick(int, int), int n, class V, int... i> INLINE V shuffle(V a, V b, std::integer_sequence<int, i...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, pick(i, n)...);
#else
  return __builtin_shuffle(a, b, V{pick(i, n)...});
#endif
}
constexpr std::make_integer_sequence<int, W> LANES;
constexpr int zip(int i, int half) { return i / 4 * 4 + i % 4 / 2 + 2 * half + i % 2 * W; }
constexpr int partner(int i, int distance) { return i ^ distance; }
constexpr int odd(int i, int) { return 2 * i + 1; }

template <int distance = W / 2> INLINE bool any(I v) {
  if constexpr (distance == 0) return v[0];
  else return any<distance / 2>(v | shuffle<partner, distance>(v, v, LANES));
}

// Transpose each 4 × 4 square of four vectors.
INLINE void transpose4(U v[4]) {
  UNROLL for (int round = 0; round < 2; round++) {
    U a = v[0], b = v[1], c = v[2], d = v[3];
    v[0] = shuffle<zip, 0>(a, c, LANES), v[1] = shuffle<zip, 1>(a, c, LANES);
    v[2] = shuffle<zip, 0>(b, d, LANES), v[3] = shuffle<zip, 1>(b, d, LANES);
  }
}

// Four words from each of W rows that lie `stride` bytes apart: lane r of v[j] is word j of row r.
INLINE void load_rows(U v[4], const void* p, i64 stride) {
  UNROLL for (int j = 0; j < 4; j++) v[j] = quads((const u8*)p + j * stride, 4 * stride);
  transpose4(v);
}

// Where there is no OpenMP, these threads sleep between calls. So they start once, and keep their scratch memory.
struct Pool {
  std::mutex in_use, mutex;
  std::condition_variable changed;
  std::function<void(i64)> work;
  i64 started = 0, unclaimed = 0, running = 0;

  static Pool& get() {
    static Pool* pool = new Pool;
    [[maybe_unused]] static int once = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });  // forks lose threads
    return *pool;
  }

  void help() {
    for (std::unique_lock lock(mutex);;) {
      changed.wait(lock, [&] { return unclaimed > 0; });
      i64 thread = unclaimed--;
      running++;
      lock.unlock();
      work(thread);
      lock.lock();
      if (--running == 0) changed.notify_all();
    }
  }

  // Any one call of `shared` finishes all of the work, so nobody waits for a helper that wakes late.
  void run(i64 helpers, std::function<void(i64)> shared) {
    std::lock_guard one_caller(in_use);
    std::unique_lock lock(mutex);
    for (; started < helpers; started++) std::thread(&Pool::help, this).detach();
    work = shared, unclaimed = helpers;
    lock.unlock();
    changed.notify_all();
    shared(0);
    lock.lock();
    unclaimed = 0;
    changed.wait(lock, [&] { return running == 0; });
  }
};

// Run task(0) .. task(n - 1). No two write the same byte, so the result does not depend on the number of threads.
// As in torch, each thread has a contiguous share, which is likely to be in its own cache. Then it helps the others.
template <class Task> static void parallel(i64 n, i64 threads, Task task) {
  if (n == 1 || threads == 1) {
    for (i64 i = 0; i < n; i++) task(i);
    return;
  }
  struct alignas(64) Share { std::atomic<i64> taken{0}; };
  std::vector<Share> shares(threads);
  auto work = [&](i64 thread) {
    for (i64 turn = 0; turn < threads; turn++) {
      i64 owner = (thread + turn) % threads, first = n * owner / threads, end = n * (owner + 1) / threads;
      for (i64 i; (i = first + shares[owner].taken++) < end;) task(i);
    }
  };
#ifdef _OPENMP
#pragma omp parallel for num_threads(threads) schedule(static)
  for (i64 thread = 0; thread < threads; thread++) work(thread);
#else
  Pool::get().run(min(threads, n) - 1, work);
#endif
}

// ---- The packed layout

enum { QUEST, QUEST_RMS, RTN, SR };
enum { F32, BF16, PACKED };
constexpr int TILE = 128, CODE_BYTES = 8192, BLOCK_BYTES = 8704;
constexpr float RSQRT32 = 0.17677669529663687f, CLIP = 2.92247856 / 6;
static const int8_t TWICE[16] = {0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12};
static const int8_t TWICE_PLUS_12[16] = {12, 13, 14, 15, 16, 18, 20, 24, 12, 11, 10, 9, 8, 6, 4, 0};

INLINE i64 tiles(i64 n) { return (n + TILE - 1) / TILE; }

struct Packed {
  u8* blocks;
  uint32_t* mask;
  i64 rows, cols;
  using Index = uint64_t;  // so that dividing is a shift
  u8* block(Index row, Index group) const { return blocks + (row / TILE * tiles(cols) + group / 4) * BLOCK_BYTES; }
  u8* codes(Index row, Index group) const { return block(row, group) + (group % 4 * TILE + row % TILE) * 16; }
  u8* scale(Index row, Index group) const {
    return block(row, group) + CODE_BYTES + row % 32 * 16 + row % TILE / 32 * 4 + group % 4;
  }
  uint32_t* mask_word(Index row, Index group) const { return mask + group * tiles(rows) * TILE + row; }
};

// The scales of W rows in one block: byte g of a lane is group g's.
INLINE U scale_words(const Packed& q, uint64_t row, uint64_t group) {
  U words[4];
  load_rows(words, q.scale(row / TILE * TILE + row % 32, group / 4 * 4), 16);
  return words[row % TILE / 32];
}
INLINE F scale_value(U e) { return (F)(e == 0 ? 0x00400000 : e == 255 ? 0x7FC00000 : e << 23); }

// ---- quantize

INLINE U e8m0(F v) { return (U)v >> 23 & 255; }  // rounds down; infinity and NaN give 255
INLINE F inverse(U e) { return (F)(e == 255 ? 0x7FC00000 : (254 - e) << 23); }

// Compared as integers, NaN is the largest. Four running maxima do not wait for each other.
INLINE F absmax(const F* v, int from) {
  I top[4] = {};
  UNROLL for (int i = from; i < 32; i++) top[i % 4] = max(top[i % 4], (I)abs(v[i]));
  return (F)max(max(top[0], top[1]), max(top[2], top[3]));
}

INLINE F sum_of_squares(const F* v, int from, F factor) {
  F sum[2] = {};
  UNROLL for (int i = from; i < 32; i++) sum[i % 2] += (v[i] * factor) * (v[i] * factor);
  return sum[0] + sum[1];
}

INLINE F sqrt(F v) {
  UNROLL for (int lane = 0; lane < W; lane++) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
}

INLINE F norm(const F* v, int from) {
  F sum = sum_of_squares(v, from, all(1));
  if (!any((U)sum - (U)all(0x1p-60f) > (U)all(0x1p120f) - (U)all(0x1p-60f))) return sqrt(sum);
  U unit = min(e8m0(absmax(v, from)), U{} + 253);  // rare: some lane's squares may have vanished or overflowed
  return sqrt(sum_of_squares(v, from, inverse(unit))) * scale_value(unit);
}

// QuEST's max(σ, |mean|). A NaN stays.
INLINE F larger(F sigma, F mean) { return (F)max((I)abs(sigma), (I)abs(mean)); }

INLINE F spread(const F* v) {
  F centred[32], mean = {};
  UNROLL for (int i = 0; i < 32; i++) mean += v[i] * 0.03125f;
  UNROLL for (int i = 0; i < 32; i++) centred[i] = v[i] * 0.125f - mean * 0.125f;  // no overflow
  return larger(norm(centred, 0) * (8 * RSQRT32), mean);
}

// The butterflies between the vectors of v that lie `stride` to `stride * N / 2` apart.
template <int N> INLINE void butterflies(F* v, int stride) {
  F r[N];
  UNROLL for (int i = 0; i < N; i++) r[i] = v[i * stride];
  UNROLL for (int d = 1; d < N; d *= 2) UNROLL for (int i = 0; i < N; i++) if (!(i & d)) {
    F a = r[i], b = r[i + d];
    r[i] = a + b, r[i + d] = a - b;
  }
  UNROLL for (int i = 0; i < N; i++) v[i * stride] = r[i];
}

// A magnitude's code. The grid is three straight lines, and adding 2^23 rounds to an integer with ties to even.
INLINE U e2m1(F a) {
  constexpr float M = 0x1p23f;
  return min((U)min(min(a * 2 + M, a + (M + 2)), a * 0.5f + (M + 4)), (U)all(M + 7));  // the code is the lowest bits
}

INLINE U hash(U x) {
  x = (x ^ x >> 16) * 0x7FEB352D;
  x = (x ^ x >> 15) * 0x846CA68B;
  return x ^ x >> 16;
}

// Move a magnitude to the grid point below or above it, by chance, so that its mean stays.
INLINE F stochastic(F a, U& state) {
  state = state * 747796405 + 2891336453;
  F noise = (F)((state >> 9) | 0x3F800001) - 1.5f;  // uniform, strictly between -½ and ½
  F step = (F)((U)max(a, all(1)) & 0x7F800000) * 0.5f, big = step * 0x1.8p23f;
  return abs((noise * step + a + big) - big);
}

// One group of W rows: in each lane, its 32 codes as four words, and its scale.
INLINE void write_groups(U words[4], U e, const Packed& out, i64 row, i64 group) {
  transpose4(words);
  u8 *codes = out.codes(row, group), *scales = out.scale(row, group);
  UNROLL for (int r = 0; r < W; r++) {
    memcpy(codes + 16 * r, (u8*)&words[r % 4] + r / 4 * 16, 16);
    scales[16 * r] = e[r];
  }
}

// Rotate and quantize one group of W rows. v is the group: for a rotation, times its signs over √32.
template <int method>
INLINE void quantize_groups(F* v, bool rotate, const Packed& out, i64 row, i64 group, uint32_t seed) {
  // H keeps lengths, and turns value 0 into the mean. So σ and the RMS can be had before it, with no subtraction.
  F scale = {};
  if (method == QUEST) scale = (rotate ? larger(norm(v, 1), v[0]) : spread(v)) * CLIP;
  if (method == QUEST_RMS) scale = norm(v, 0) * (rotate ? CLIP * 1.41421356f : CLIP / 4);
  if (rotate) {
    UNROLL for (int i = 0; i < 4; i++) butterflies<8>(v + 8 * i, 1);
    UNROLL for (int i = 0; i < 8; i++) butterflies<4>(v + i, 8);
  }
  if (method >= RTN) scale = absmax(v, 0) * 0.25f;
  U e = e8m0(v[0]) == 255 ? 255 : e8m0(scale);  // H spreads a NaN or an infinity to every value
  e = e == 254 ? 253 : e;                        // 1 / 2^127 is no normal float

  F to_grid = inverse(e) * (method >= RTN ? 0.75f : 1);
  U words[4] = {}, masks[4] = {};
  U state = method == SR ? hash(hash(seed + (uint32_t)row + lanes()) + (uint32_t)group) : U{};
  UNROLL for (int i = 0; i < 32; i++) {
    F a = abs(v[i]) * to_grid;
    if (method < RTN) masks[i / 8] = a < 6 ? masks[i / 8] | 1u << i : masks[i / 8];
    U code = e2m1(method == SR ? stochastic(a, state) : a) << 28 | ((U)v[i] & 0x80000000);
    words[i / 8] = words[i / 8] >> 4 | code;
  }

  write_groups(words, e, out, row, group);
  if (method < RTN) store(out.mask_word(row, group), masks[0] | masks[1] | masks[2] | masks[3]);
}

struct Source {
  const u8* x;
  i64 format, rows, cols;
  float gain;  // undoes the ¾ of a packed x
};

// 32 × 32 values of the source, with zeros below its last row. BF16 stays BF16, which halves the transposing.
struct Patch {
  alignas(64) u8 bytes[32][32 * 4];
  bool bf16;

  void copy(const Source& s, i64 row, i64 col, int height) {
    i64 size = bf16 ? 2 : 4, stride = s.cols * size;
    const u8* p = s.x + row * stride + col * size;
    // The CPU cannot foresee 32 streams. So ask for the patch below, or from a block's last row for the next block's.
    i64 ahead = row % TILE < 96 ? 32 * stride : TILE * size - 96 * stride;
    for (int r = 0; r < height; r++, p += stride) {
      __builtin_prefetch(p + ahead, 0, 2);
      memcpy(bytes[r], p, 64);
      if (bf16) continue;
      __builtin_prefetch(p + ahead + 64, 0, 2);
      memcpy(bytes[r] + 64, p + 64, 64);
    }
  }

  void dequantize(const Source& s, i64 row, i64 col, int height) {
    Packed q{(u8*)s.x, nullptr, s.rows, s.cols};
    const u8* codes = q.codes(row, col / 32);
    float scales[32];
    for (int r = 0; r < 32; r += W)
      store(scales + r, scale_value(scale_words(q, row + r, col / 32) >> col / 32 % 4 * 8 & 255) * s.gain);
    for (int r = 0; r < height; r++) UNROLL for (int c = 0; c < 32; c += W) {
      const u8* p = codes + 16 * r + c / 8 * 4;
      U word = lanes() < 8 ? U{} + load<uint32_t>(p) : U{} + load<uint32_t>(p + (W > 8) * 4);
      U code = word >> (lanes() + c) % 8 * 4 & 15;
      I twice = (I)lookup(TWICE_PLUS_12, code) - 0x0C0C0C0C;  // the upper three bytes looked up 0, and got 12 too
      store(bytes[r] + 4 * c, __builtin_convertvector(twice, F) * 0.5f * scales[r]);
    }
  }

  void fill(const Source& s, i64 row, i64 col) {
    int height = min<i64>(32, s.rows - row);
    bf16 = s.format == BF16;
    s.format == PACKED ? dequantize(s, row, col, height) : copy(s, row, col, height);
    if (height < 32) memset(bytes[height], 0, (32 - height) * sizeof *bytes);
  }

  // Lane i of v[j] is value j of row `first + i`, times factors[j].
  __attribute__((always_inline)) void rows(F* v, int first, const float* factors) const {
    U four[4];
    if (bf16) UNROLL for (int i = 0; i < 32; i += 8) {
      load_rows(four, &bytes[first][2 * i], sizeof *bytes);
      UNROLL for (int j = 0; j < 8; j++)
        v[i + j] = (F)(j % 2 ? four[j / 2] & 0xFFFF0000 : four[j / 2] << 16) * factors[i + j];
    }
    else UNROLL for (int i = 0; i < 32; i += 4) {
      load_rows(four, &bytes[first][4 * i], sizeof *bytes);
      UNROLL for (int j = 0; j < 4; j++) v[i + j] = (F)four[j] * factors[i + j];
    }
  }

  // The same for the columns from `first` on.
  __attribute__((always_inline)) void columns(F* v, int first, const float* factors) const {
    if (bf16) UNROLL for (int i = 0; i < 32; i++) v[i] = (F)(widen(&bytes[i][2 * first]) << 16) * factors[i];
    else UNROLL for (int i = 0; i < 32; i++) v[i] = load<F>(&bytes[i][4 * first]) * factors[i];
  }
};

// A block that the matrix does not fill starts as zeros, and only the matrix's own patches are written over them.
static void clear_block(const Packed& out, i64 row, i64 col) {
  if (out.blocks) memset(out.block(row, col / 32), 0, BLOCK_BYTES);
  for (int g = 0; out.mask && g < 4; g++) memset(out.mask_word(row, col / 32 + g), 0, TILE * 4);
}

// The 128 × 128 values from (top, left) on.
template <int method>
static void quantize_block(Source source, i64 top, i64 left, bool rotate, const float* factors, uint32_t seed,
                           Packed plain, Packed transposed) {
  i64 bottom = min(top + TILE, source.rows), right = min(left + TILE, source.cols);
  if (bottom < top + TILE || right < left + TILE) clear_block(plain, top, left), clear_block(transposed, left, top);
  Patch patch;
  for (i64 row = top; row < bottom; row += 32)
    for (i64 col = left; col < right; col += 32) {
      patch.fill(source, row, col);
      for (int side = !plain.blocks; side < 1 + !!transposed.blocks; side++)  // 0 is plain, 1 transposed
        for (int first = 0; first < 32; first += W) {
          alignas(64) F v[32];
          side ? patch.columns(v, first, factors) : patch.rows(v, first, factors);
          i64 out_row = (side ? col : row) + first, out_group = (side ? row : col) / 32;
          quantize_groups<method>(v, rotate, side ? transposed : plain, out_row, out_group, seed);
        }
    }
}

// x is [rows, cols] with cols a multiple of 32. If it is packed, `gain` undoes its ¾. Either output may be null.
extern "C" void quantize(const u8* x, i64 format, i64 rows, i64 cols, i64 method, float gain, i64 rotate,
                         const float* signs, const uint32_t* seed, u8* blocks, uint32_t* mask, u8* blocks_t,
                         uint32_t* mask_t, i64 threads) {
  Packed plain{blocks, mask, rows, cols}, transposed{blocks_t, mask_t, cols, rows};
  auto block = method == QUEST ? quantize_block<QUEST> : method == QUEST_RMS ? quantize_block<QUEST_RMS>
             : method == RTN   ? quantize_block<RTN>   : quantize_block<SR>;
  float factors[32];
  for (int i = 0; i < 32; i++) factors[i] = !rotate ? 1 : signs ? signs[i] * RSQRT32 : RSQRT32;
  parallel(tiles(rows) * tiles(cols), threads, [&](i64 tile) {
    i64 top = tile / tiles(cols) * TILE, left = tile % tiles(cols) * TILE;
    block({x, format, rows, cols, gain}, top, left, rotate, factors, seed ? *seed : 0, plain, transposed);
  });
}

// ---- gemm

// A task is up to HEIGHT × WIDTH results. It unpacks DEPTH groups of A at a time, which stay in the L2 cache, and runs
// them past a panel of B, which stays in L1.
constexpr int HEIGHT = 256, WIDTH = 256, DEPTH = 12, PANEL = NR * W > 32 ? NR * W : 32;

// One group of W rows, unpacked to bytes. The instructions want one side unsigned, so B's codes come with 12 added.
//
// A's scale costs nothing. The sum starts from the bits of the float `zero` = 1.5 · 2^23 · scale, whose last place is
// worth exactly `scale`. Adding integers to those bits and then subtracting `zero` gives sum · scale, as a float.
struct GroupA { U bytes[8], init; F zero; };
struct GroupB { U bytes[8]; F scale; };

INLINE U unpack(U bytes[8], const u8* codes, const int8_t* table) {
  U words[4];
  load_rows(words, codes, 16);
  UNROLL for (int i = 0; i < 8; i++) bytes[i] = lookup(table, words[i / 2] >> i % 2 * 4 & 0x0F0F0F0F);
  return (words[0] | words[1] | words[2] | words[3]) & 0x77777777;  // 0 if every code is
}

INLINE void unpack(GroupA& g, const u8* codes, U e, uint32_t headroom) {
  unpack(g.bytes, codes, TWICE);
  U zero = (e + headroom) << 23 | 0x400000, excess = dot_start(U{});
  UNROLL for (int i = 0; i < 8; i++) excess = dot_step(excess, U{} + 0x0C0C0C0C, g.bytes[i]);
  g.init = zero - dot_end(excess, U{});  // takes back what B's 12s will add
  g.zero = (F)(e == 255 ? 0x7FC00000 : zero);
}

INLINE void unpack(GroupB& g, const u8* codes, U e) {
  U any = unpack(g.bytes, codes, TWICE_PLUS_12);
  g.scale = scale_value((any | e) == 0 ? U{} + 127 : e);  // zeros come with a subnormal scale, which multiplies slowly
}

// `count` groups of W rows, from the start of a block on.
template <class Group, class... More>
INLINE void unpack_rows(Group* to, const Packed& q, i64 row, i64 first, int count, More... more) {
  for (int block = 0; block < count; block += 4) {
    U scales = scale_words(q, row, first + block);
    const u8* codes = q.codes(row, first + block);
    for (int g = block; g < min(block + 4, count); g++, scales >>= 8, codes += TILE * 16) {
      UNROLL for (int line = 0; line < 16 * W; line += 64) __builtin_prefetch(codes + PANEL * 16 + line, 0, 2);
      unpack(to[g], codes, scales & 255, more...);
    }
  }
}

// c[MR rows][NR vectors from `column` on] += the rows from `lane` on of a, times those vectors of rows of b.
INLINE void multiply(F (*c)[PANEL / W], i64 column, const GroupA* a, i64 lane, const GroupB (*b)[DEPTH], int groups,
                     bool first) {
  F total[MR][NR];
  UNROLL for (int r = 0; r < MR; r++) UNROLL for (int j = 0; j < NR; j++) total[r][j] = first ? F{} : c[r][column + j];
  for (i64 g = 0; g < groups; g++) {
    auto broadcast = [&](const void* v, int r) { return U{} + load<uint32_t>((const u8*)v + 4 * lane + 4 * r); };
    U sum[MR][NR];
    UNROLL for (int r = 0; r < MR; r++) UNROLL for (int j = 0; j < NR; j++)
      sum[r][j] = dot_start(broadcast(&a[g].init, r));
    UNROLL for (int step = 0; step < 8; step++)
      UNROLL for (int r = 0; r < MR; r++) UNROLL for (int j = 0; j < NR; j++)
        sum[r][j] = dot_step(sum[r][j], b[column + j][g].bytes[step], broadcast(&a[g].bytes[step], r));
    UNROLL for (int r = 0; r < MR; r++) UNROLL for (int j = 0; j < NR; j++) {
      F scaled_by_a = (F)dot_end(sum[r][j], broadcast(&a[g].init, r)) - (F)broadcast(&a[g].zero, r);
      total[r][j] += scaled_by_a * b[column + j][g].scale;
    }
  }
  UNROLL for (int r = 0; r < MR; r++) UNROLL for (int j = 0; j < NR; j++) c[r][column + j] = total[r][j];
}

// The butterflies between the lanes of one vector.
template <int size = W, int d = 1> INLINE F lane_butterflies(F v) {
  v = v * ((lanes() & d) == 0 ? all(1) : all(-1)) + (F)shuffle<partner, d>((U)v, (U)v, LANES);
  if constexpr (2 * d < W && 2 * d < size) return lane_butterflies<size, 2 * d>(v);
  return v;
}

// Two vectors of floats as one of BF16, with ties to even.
INLINE Pairs to_bf16(F low, F high) {
  auto round = [](F v) { return (Pairs)((U)v + 0x7FFF + ((U)v >> 16 & 1)); };
  return shuffle<odd, 0>(round(low), round(high), std::make_integer_sequence<int, 2 * W>());
}

INLINE void write_row(const F* v, u8* out, i64 format) {  // 32 values
  if (format == F32) UNROLL for (int j = 0; j < 32 / W; j++) store(out + 4 * W * j, v[j]);
  else UNROLL for (int j = 0; j < 32 / W; j += 2) store(out + 2 * W * j, to_bf16(v[j], v[j + 1]));
}

// What to multiply vector j of a group by: `factor` where the mask has its bit, and else 0. So a NaN stays.
INLINE F masked(float factor, uint32_t mask, int j) {
  return ((U{} + mask) & (U{} + 1) << (lanes() + j * W)) != 0 ? all(factor) : all(0);
}

// The last step for 32 results of one row: scale, mask, rotate back, and write.
INLINE void finish(const F* c, float gain, uint32_t mask, bool unrotate, u8* out, i64 format) {
  F v[32 / W];
  UNROLL for (int j = 0; j < 32 / W; j++) v[j] = c[j] * gain;
  if (unrotate) {
    UNROLL for (int j = 0; j < 32 / W; j++) v[j] = lane_butterflies(v[j] * masked(RSQRT32, mask, j));
    butterflies<32 / W>(v, 1);
  } else if (mask != ~0u) {
    UNROLL for (int j = 0; j < 32 / W; j++) v[j] *= masked(1, mask, j);
  }
  write_row(v, out, format);
}

// `zero` lies 2^23 above a scale. In a tile of rows with a scale above 2^104 that would overflow, so there it gets less
// headroom, and the last step makes up for it.
static int headroom_of(const Packed& a, i64 row) {
  u8 top = 0;
  for (i64 group = 0; group < a.cols / 32; group += 4)
    for (int i = CODE_BYTES; i < BLOCK_BYTES; i++) top = max<u8>(top, a.block(row, group)[i] + 1);  // NaN wraps to 0
  return top > 232 ? 1 : 23;
}

struct Product {
  Packed a, b, result;  // of the result, only the mask is packed
  u8* out;
  i64 format;
  float gain;
  bool unrotate;
};

struct Scratch {
  GroupA a[HEIGHT / W][DEPTH];
  GroupB b[PANEL / W][DEPTH];
  F sums[WIDTH / PANEL][HEIGHT][PANEL / W];
};

// `rows` × `cols` results from (top, left) on.
static void gemm_task(const Product& product, i64 top, i64 left, int rows, int cols) {
  static thread_local std::unique_ptr<Scratch> kept(new Scratch);  // too large for the stack of a thread on macOS
  Scratch& s = *kept;
  const Product p = product;
  i64 all_groups = p.a.cols / 32, size = p.format == BF16 ? 2 : 4, stride = p.result.cols * size;
  int headroom[HEIGHT / TILE];
  for (int r = 0; r < rows; r += TILE) headroom[r / TILE] = headroom_of(p.a, top + r);

  for (i64 first = 0; first < all_groups; first += DEPTH) {
    int groups = min<i64>(DEPTH, all_groups - first);
    bool last = first + groups == all_groups;
    for (int r = 0; r < rows; r += W) unpack_rows(s.a[r / W], p.a, top + r, first, groups, headroom[r / TILE]);
    for (i64 col = left; col < left + cols; col += PANEL) {
      for (int j = 0; j < PANEL / W; j++) unpack_rows(s.b[j], p.b, col + j * W, first, groups);
      for (uint64_t r = 0; r < (uint64_t)rows; r += MR) {
        auto* c = s.sums[first == 0 && last ? 0 : (col - left) / PANEL] + r;
        u8* to = p.out + (top + r) * stride + col * size;
        if (last) UNROLL for (int i = 0; i < MR; i++)
          for (int j = 0; j < PANEL * size; j += 64) __builtin_prefetch(to + i * stride + j, 1);
        for (int j = 0; j < PANEL / W; j += NR) multiply(c, j, s.a[r / W], r % W, s.b, groups, first == 0);
        if (!last) continue;
        float gain = p.gain / 4 * (1 << (23 - headroom[r / TILE]));  // both sides were doubled
        for (int j = 0; j < PANEL && col + j < left + cols; j += 32) {
          const uint32_t* mask = p.result.mask ? p.result.mask_word(top + r, (col + j) / 32) : nullptr;
          for (int i = 0; i < min<int>(MR, rows - r); i++)
            finish(c[i] + j / W, gain, mask ? mask[i] : ~0u, p.unrotate, to + i * stride + j * size, p.format);
        }
      }
    }
  }
}

// out [m, n] = gain · A [m, k] @ B [n, k]ᵀ, then any mask, then H⁻¹ if `unrotate`. n and k are multiples of 32.
extern "C" void gemm(u8* a, u8* b, i64 k, u8* out, i64 format, i64 m, i64 n, float gain, i64 unrotate, uint32_t* mask,
                     i64 threads) {
  Product product{{a, nullptr, m, k}, {b, nullptr, n, k}, {nullptr, mask, m, n}, out, format, gain, unrotate != 0};
  i64 height = HEIGHT, width = WIDTH;
  auto across = [&] { return (n + width - 1) / width; };
  auto tasks = [&] { return (m + height - 1) / height * across(); };
  while (threads > 1 && tasks() < 4 * threads && height > TILE / 2)  // smaller tasks, where threads would go idle
    (width > TILE && width >= height ? width : height) /= 2;
  parallel(tasks(), threads, [&](i64 task) {
    i64 top = task / across() * height, left = task % across() * width;
    gemm_task(product, top, left, min(height, m - top), min(width, n - left));
  });
}

// ---- rotate

constexpr int SPAN = 256;  // the largest rotation
using Strip = F[32][SPAN / W];

// 32 rows of x, or of xᵀ, from (top, left) on. Zeros stand beyond its edge.
static void read_strip(Strip& strip, const Source& s, bool transposed, i64 top, i64 left, int width) {
  float ones[32];
  for (float& one : ones) one = 1;
  for (int c = 0; c < width; c += 32) {
    i64 row = transposed ? left + c : top, col = transposed ? top : left + c;
    Patch patch;
    if (row < s.rows && col < s.cols) patch.fill(s, row, col);
    else patch = Patch{};
    for (int first = 0; first < 32; first += W) {
      F v[32];
      transposed ? patch.rows(v, first, ones) : patch.columns(v, first, ones);
      UNROLL for (int r = 0; r < 32; r++) strip[r][(c + first) / W] = v[r];
    }
  }
}

// H on each `size` of a row's values, after their `factors`.
template <int size> static void hadamard(F* row, int width, const float* factors) {
  constexpr int VECTORS = size > W ? size / W : 1;
  for (F* v = row; v < row + width / W; v += VECTORS) {
    UNROLL for (int j = 0; j < VECTORS; j++) v[j] = lane_butterflies<size>(v[j] * load<F>(factors + j * W));
    butterflies<VECTORS>(v, 1);
  }
}

// out [m, n] = H((x or xᵀ) ⊙ mask ⊙ signs), for an H of 2 to 256, or of 0 for none. x is as `quantize` takes it.
extern "C" void rotate(const u8* x, i64 format, i64 rows, i64 cols, float gain, i64 transposed, uint32_t* mask,
                       const float* signs, i64 size, u8* out, i64 out_format, i64 m, i64 n, i64 threads) {
  constexpr decltype(&hadamard<2>) BY_LOG_SIZE[] = {
      nullptr, hadamard<2>, hadamard<4>, hadamard<8>, hadamard<16>, hadamard<32>, hadamard<64>, hadamard<128>, hadamard<256>};
  auto turn = BY_LOG_SIZE[size ? __builtin_ctz(size) : 0];
  float factors[SPAN];
  for (int i = 0; size && i < max<i64>(size, W); i++) factors[i] = (signs ? signs[i % size] : 1) / __builtin_sqrt(size);
  Packed masks{nullptr, mask, m, n};
  i64 across = (n + SPAN - 1) / SPAN, bytes = out_format == BF16 ? 2 : 4;
  parallel((m + 31) / 32 * across, threads, [&](i64 task) {
    i64 top = task / across * 32, left = task % across * SPAN, width = min<i64>(SPAN, n - left);
    Strip strip;
    read_strip(strip, {x, format, rows, cols, gain}, transposed, top, left, width);
    for (i64 r = 0; r < min<i64>(32, m - top); r++) {
      for (int c = 0; mask && c < width; c += 32) UNROLL for (int j = 0; j < 32 / W; j++)
        strip[r][c / W + j] *= masked(1, *masks.mask_word(top + r, (left + c) / 32), j);
      if (size) turn(strip[r], width, factors);
      u8* to = out + ((top + r) * n + left) * bytes;
      for (int c = 0; c < width; c += 32) write_row(strip[r] + c / W, to + c * bytes, out_format);
    }
  });
}

// ---- pack

// One group of W rows, whose scales must have this mantissa. Returns whether it holds exactly what was given.
INLINE bool pack_groups(const F* v, U scale, uint32_t mantissa, const Packed& out, i64 row, i64 group) {
  U words[4] = {};
  I wrong = {};
  UNROLL for (int i = 0; i < 32; i++) {
    F a = abs(v[i]);
    wrong |= (((U)a & 0x3FFFFF) != 0) | ((U)a > (U)all(6)) | ((a < 1) & (a != 0.5f) & ((U)a != 0));
    words[i / 8] = words[i / 8] >> 4 | e2m1(a) << 28 | ((U)v[i] & 0x80000000);
  }
  U e = scale >> 23;  // with the sign
  I zeros = ((words[0] | words[1] | words[2] | words[3]) & 0x77777777) == 0;  // these take any finite scale
  wrong |= (e > 253) | (~zeros & ((e == 0) | ((scale & 0x7FFFFF) != mantissa)));
  write_groups(words, e, out, row, group);
  return !any(wrong);
}

INLINE uint32_t bits_of(const u8* bools) {  // 32 of them
  uint32_t word = 0;
  UNROLL for (int i = 0; i < 4; i++) word |= uint32_t(load<uint64_t>(bools + 8 * i) * 0x0102040810204080 >> 56) << 8 * i;
  return word;
}

// Packs codes [rows, cols], scales [rows, cols / 32] and perhaps a mask of bools. If every code is E2M1, and every scale
// a power of two times one factor such as 4/3, `gain` gets that factor. Otherwise it gets 0.
extern "C" void pack(const u8* codes, const uint32_t* scales, const u8* bools, i64 rows, i64 cols, u8* blocks,
                     uint32_t* mask, float* gain, i64 threads) {
  Packed out{blocks, mask, rows, cols};
  i64 groups = cols / 32;
  uint32_t largest = 0;
  for (i64 i = 0; i < rows * groups; i++) largest = max(largest, scales[i]);
  uint32_t mantissa = largest < 0x800000 ? 0 : largest & 0x7FFFFF, factor = 0x3F800000 | mantissa;
  float ones[32];
  for (float& one : ones) one = 1;
  std::atomic<bool> exact{true};
  parallel(tiles(rows) * tiles(cols), threads, [&](i64 tile) {
    i64 top = tile / tiles(cols) * TILE, left = tile % tiles(cols) * TILE;
    i64 bottom = min(top + TILE, rows), right = min(left + TILE, cols);
    if (bottom < top + TILE || right < left + TILE) clear_block(out, top, left);
    Patch patch;
    for (i64 row = top; row < bottom && exact; row += 32)
      for (i64 group = left / 32; group < right / 32; group++) {
        patch.fill({codes, F32, rows, cols, 1}, row, 32 * group);
        uint32_t own[32] = {};
        for (i64 r = row; r < min(row + 32, rows); r++) {
          own[r - row] = scales[r * groups + group];
          if (mask) *out.mask_word(r, group) = bits_of(bools + r * cols + 32 * group);
        }
        for (int first = 0; first < 32; first += W) {
          F v[32];
          patch.rows(v, first, ones);
          if (!pack_groups(v, load<U>(own + first), mantissa, out, row + first, group)) exact = false;
        }
      }
  });
  *gain = exact ? load<float>(&factor) : 0;
}

// ---- Python's way in. It packs the arguments, 8 bytes each: to pass them one by one takes longer than a small kernel

template <class... T> static void call(void (*kernel)(T...), const u8* packed) {
  i64 i = 0;
  std::apply(kernel, std::tuple<T...>{load<T>(packed + 8 * i++)...});  // braces go from left to right
}

extern "C" void call_quantize(const u8* packed) { call(quantize, packed); }
extern "C" void call_gemm(const u8* packed) { call(gemm, packed); }
extern "C" void call_rotate(const u8* packed) { call(rotate, packed); }
extern "C" void call_pack(const u8* packed) { call(pack, packed); }
