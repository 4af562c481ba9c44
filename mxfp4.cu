// MXFP4 on NVIDIA GPUs. quartet.py compiles this file with NVRTC; docs/kernels.md walks through it, with pictures.
//
//   quantize   Hadamard + quantize, of a matrix, its transpose or both, from floats or from packed codes
//   gemm       the block-scaled product, then 16/9, the mask and H⁻¹: tcgen05.mma on sm_100, mma.sync on sm_120
//   finish     that last step alone, for GPUs without FP4, on which torch multiplies BF16 copies of the operands
//
// Two ideas run through all three. One thread holds one group of 32 in its registers, so the Hadamard transform and
// the scale need no other thread. And a warp moves 32 groups at a time, a 32 × 32 "patch", through shared memory, so
// that its global accesses are wide and contiguous, and so that it can read the patch by rows or by columns.

typedef unsigned char u8;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define DEVICE static __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define TCGEN05 (HAS_FP4 && __CUDA_ARCH__ < 1200)  // quartet.py defines HAS_FP4. With 0, any GPU from sm_80 on will do

enum { QUEST, QUEST_RMS, RTN, SR };
enum { F32, BF16, PACKED };
constexpr float RSQRT32 = 0.17677669529663687f, CLIP = 2.92247856 / 6;

// A packed block of 128 × 128 values: codes [4 groups][128 rows][16 bytes], then scales [row % 32][row / 32][4 groups].
constexpr int TILE = 128, GROUP_BYTES = TILE * 16, CODE_BYTES = 4 * GROUP_BYTES, SCALE_BYTES = 4 * TILE;
constexpr int BLOCK_BYTES = CODE_BYTES + SCALE_BYTES;

DEVICE u32 tiles(u32 n) { return (n + TILE - 1) / TILE; }
DEVICE u32 lane() { return threadIdx.x % 32; }
DEVICE u32 warp_number() { return __shfl_sync(~0u, threadIdx.x / 32, 0); }  // so the compiler knows that lanes agree
DEVICE u32 bits(float v) { return __float_as_uint(v); }
DEVICE float from_bits(u32 v) { return __uint_as_float(v); }

// Arithmetic on two neighbouring floats. On sm_100 it takes one instruction, and there instructions are what is scarce.
#if TCGEN05
#define PAIRWISE(symbol, name) asm(name ".rn.f32x2 %0, %1, %2;" : "=l"((u64&)a) : "l"((u64&)a), "l"((u64&)b))
#else
#define PAIRWISE(symbol, name) a = {a.x symbol b.x, a.y symbol b.y}
#endif
DEVICE float2 operator+(float2 a, float2 b) { PAIRWISE(+, "add"); return a; }
DEVICE float2 operator-(float2 a, float2 b) { PAIRWISE(-, "sub"); return a; }
DEVICE float2 operator*(float2 a, float2 b) { PAIRWISE(*, "mul"); return a; }
DEVICE float2 multiply_add(float2 a, float2 b, float2 c) {
#if TCGEN05
  asm("fma.rn.f32x2 %0, %1, %2, %3;" : "=l"((u64&)c) : "l"((u64&)a), "l"((u64&)b), "l"((u64&)c));
  return c;
#else
  return {fmaf(a.x, b.x, c.x), fmaf(a.y, b.y, c.y)};
#endif
}
DEVICE float2* pairs(float v[32]) { return (float2*)v; }

DEVICE void scale_by(float v[32], float factor) {
  UNROLL for (int i = 0; i < 16; i++) pairs(v)[i] = pairs(v)[i] * float2{factor, factor};
}

// ---- Number formats

DEVICE u32 e8m0(float v) { return bits(v) >> 23 & 255; }  // rounds down; infinity and NaN give 255
DEVICE float scale_value(u32 e) { return from_bits(e == 0 ? 0x00400000 : e == 255 ? 0x7FC00000 : e << 23); }
DEVICE float inverse_scale(u32 e) { return from_bits(e == 255 ? 0x7FC00000 : (254 - e) << 23); }

DEVICE u32 to_bf16x2(float low, float high) {
  u32 pair;
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  return pair;
}
DEVICE uint4 to_bf16x8(const float* v) {
  return {to_bf16x2(v[0], v[1]), to_bf16x2(v[2], v[3]), to_bf16x2(v[4], v[5]), to_bf16x2(v[6], v[7])};
}

#if HAS_FP4
// Eight values to eight codes: nearest, ties to even, saturating. The instruction takes the high half of a byte first.
DEVICE u32 to_e2m1x8(const float* v) {
  u32 word;
  asm("{ .reg .b8 a, b, c, d;\n"
      "cvt.rn.satfinite.e2m1x2.f32 a, %2, %1;\n"
      "cvt.rn.satfinite.e2m1x2.f32 b, %4, %3;\n"
      "cvt.rn.satfinite.e2m1x2.f32 c, %6, %5;\n"
      "cvt.rn.satfinite.e2m1x2.f32 d, %8, %7;\n"
      "mov.b32 %0, {a, b, c, d}; }"
      : "=r"(word)
      : "f"(v[0]), "f"(v[1]), "f"(v[2]), "f"(v[3]), "f"(v[4]), "f"(v[5]), "f"(v[6]), "f"(v[7]));
  return word;
}

// Eight codes to their values, through half precision.
DEVICE void from_e2m1x8(float* v, u32 word) {
  u32 halves[4];
  asm("{ .reg .b8 a, b, c, d; mov.b32 {a, b, c, d}, %4;\n"
      "cvt.rn.f16x2.e2m1x2 %0, a; cvt.rn.f16x2.e2m1x2 %1, b; cvt.rn.f16x2.e2m1x2 %2, c; cvt.rn.f16x2.e2m1x2 %3, d; }"
      : "=r"(halves[0]), "=r"(halves[1]), "=r"(halves[2]), "=r"(halves[3]) : "r"(word));
  UNROLL for (int i = 0; i < 4; i++)
    asm("{ .reg .b16 low, high; mov.b32 {low, high}, %2; cvt.f32.f16 %0, low; cvt.f32.f16 %1, high; }"
        : "=f"(v[2 * i]), "=f"(v[2 * i + 1]) : "r"(halves[i]));
}
#else
// The same in software. The grid is three straight lines, and adding 2^23 rounds to an integer with ties to even.
DEVICE u32 to_e2m1x8(const float* v) {
  constexpr float M = 0x1p23f;
  u32 word = 0;
  UNROLL for (int i = 0; i < 8; i++) {
    float a = fabsf(v[i]), code = fminf(fminf(a * 2 + M, a + (M + 2)), fminf(a * 0.5f + (M + 4), M + 7));
    word = word >> 4 | bits(code) << 28 | (bits(v[i]) & 0x80000000);
  }
  return word;
}

// A code is a tiny float already: with its bits in a float32's sign, lowest exponent bits and top mantissa bit, it
// reads 2^-126 times its value.
DEVICE void from_e2m1x8(float* v, u32 word) {
  UNROLL for (int i = 0; i < 8; i++) v[i] = from_bits(int(word << (28 - 4 * i)) >> 6 & 0x81C00000) * 0x1p126f;
}
#endif

DEVICE void dequantize(float v[32], uint4 codes, float scale) {
  u32 words[4] = {codes.x, codes.y, codes.z, codes.w};
  UNROLL for (int i = 0; i < 4; i++) from_e2m1x8(v + 8 * i, words[i]);
  scale_by(v, scale);
}

// ---- One group, in one thread

__constant__ float2 PLUS_MINUS = {1, -1};  // as a literal, it would be built anew for every few uses

// v @ H · √32, as 5 rounds of butterflies: one within each pair, then four between pairs.
DEVICE void hadamard(float v[32]) {
  float2* p = pairs(v);
  UNROLL for (int i = 0; i < 16; i++) p[i] = multiply_add({p[i].y, p[i].y}, PLUS_MINUS, {p[i].x, p[i].x});
  UNROLL for (int d = 1; d < 16; d *= 2)
    UNROLL for (int i = 0; i < 16; i++)
      if (!(i & d)) {
        float2 a = p[i], b = p[i + d];
        p[i] = a + b, p[i + d] = a - b;
      }
}

DEVICE float absmax(const float v[32]) {
  float top = fabsf(v[0]);
  UNROLL for (int i = 1; i < 32; i++) top = fmaxf(top, fabsf(v[i]));
  return top;
}

DEVICE float sum_of_squares(float first, const float v[32], float factor) {
  float sum = (first * factor) * (first * factor);
  UNROLL for (int i = 1; i < 32; i++) sum += (v[i] * factor) * (v[i] * factor);
  return sum;
}

// The length of v, with `first` in place of v[0].
DEVICE float length(float first, const float v[32]) {
  float sum = sum_of_squares(first, v, 1);
  if (sum > 0x1p-80f && sum < 0x1p127f) return sqrtf(sum);
  float factor = sum < 1 ? 0x1p100f : 0x1p-80f;  // rare: the squares vanished or overflowed
  return sqrtf(sum_of_squares(first, v, factor)) * (sum < 1 ? 0x1p-100f : 0x1p80f);
}

DEVICE u32 hash(u32 x) {
  x = (x ^ x >> 16) * 0x7FEB352D;
  x = (x ^ x >> 15) * 0x846CA68B;
  return x ^ x >> 16;
}

// Move v to the grid point below or above it, by chance, so that its mean stays. sm_120 has no instruction for this.
DEVICE float stochastic(float v, u32& state) {
  state = state * 747796405 + 2891336453;
  float noise = from_bits(state >> 9 | 0x3F800001) - 1.5f;  // uniform, strictly between -½ and ½
  float a = fabsf(v), step = from_bits(bits(fmaxf(a, 1)) & 0x7F800000) * 0.5f, big = step * 0x1.8p23f;
  return copysignf((noise * step + a + big) - big, v);
}

// Bit i says that |v[i]| < 6. That is the sign bit of v² - 36, and one instruction shifts it in.
DEVICE u32 unclipped(float v[32]) {
  u32 mask = 0;
  UNROLL for (int i = 15; i >= 0; i--) {
    float2 excess = multiply_add(pairs(v)[i], pairs(v)[i], {-36, -36});
    mask = __funnelshift_l(bits(excess.y), mask, 1);
    mask = __funnelshift_l(bits(excess.x), mask, 1);
  }
  return mask;
}

struct Group {
  uint4 codes;
  u32 scale, mask;
};

// Divide the rotated group v by `scale`, rounded down to a power of two, and apply `gain`. Returns the scale's byte.
DEVICE u32 rescale(float v[32], float scale, float gain, bool rotated) {
  float witness = v[0];  // H spreads a NaN or an infinity to every value. Without it, 0 · v does
  if (!rotated) UNROLL for (int i = 1; i < 32; i++) witness = fmaf(0, v[i], witness);
  u32 e = e8m0(witness) == 255 ? 255 : e8m0(scale);
  if (e == 254) e = 253;  // 1 / 2^127 is no normal float
  scale_by(v, inverse_scale(e) * gain);
  return e;
}

DEVICE uint4 to_codes(const float v[32]) {
  return {to_e2m1x8(v), to_e2m1x8(v + 8), to_e2m1x8(v + 16), to_e2m1x8(v + 24)};
}

// σ and the mean of a group, whatever its size.
DEVICE float2 moments(const float v[32]) {
  u32 e = min(e8m0(absmax(v)), 253u);
  float unit = scale_value(e), inverse = inverse_scale(e), mean = 0, squares = 0;
  UNROLL for (int i = 0; i < 32; i++) mean = fmaf(v[i], inverse, mean);
  mean /= 32;
  UNROLL for (int i = 0; i < 32; i++) squares += fmaf(v[i], inverse, -mean) * fmaf(v[i], inverse, -mean);
  return {sqrtf(squares / 32) * unit, mean * unit};
}

// The two quantizers take a group times its signs over √32, and rotate it themselves. Or they take it as it is.
DEVICE Group quest(float v[32], bool rms, bool rotate) {
  // H keeps lengths, and turns value 0 into the mean. So σ and the RMS can be had before it, with no subtraction.
  float2 own = rotate || rms ? float2{length(rms ? v[0] : 0, v), v[0]} : moments(v);
  float spread = !rms ? fmaxf(own.x, fabsf(own.y)) : rotate ? own.x : own.x * RSQRT32;
  if (rotate) hadamard(v);
  u32 scale = rescale(v, spread * (rms ? CLIP * 1.41421356f : CLIP), 1, rotate);
  return {to_codes(v), scale, unclipped(v)};
}

// With a seed, this is SR. Its noise depends on the seed and on where the group lies.
DEVICE Group rtn(float v[32], const u32* seed, u32 row, u32 group, bool rotate) {
  if (rotate) hadamard(v);
  u32 scale = rescale(v, absmax(v) * 0.25f, 0.75f, rotate);
  if (!seed) return {to_codes(v), scale};
  u32 state = hash(hash(__ldg(seed) + row) + group);
  UNROLL for (int i = 0; i < 32; i++) v[i] = stochastic(v[i], state);
  return {to_codes(v), scale};
}

// ---- One patch, in one warp

// Rows lie 36 floats apart. So neither 8 lanes with 16 bytes of a row each, nor 32 lanes along a row, share a bank.
struct alignas(16) Patch {
  float at[32][36];
  __device__ float4& four(u32 row, u32 col) { return *(float4*)&at[row][col]; }
};

DEVICE void read_row(float v[32], Patch& patch) {
  UNROLL for (int i = 0; i < 32; i += 4) *(float4*)&v[i] = patch.four(lane(), i);
}
DEVICE void write_row(Patch& patch, const float v[32]) {
  UNROLL for (int i = 0; i < 32; i += 4) patch.four(lane(), i) = {v[i], v[i + 1], v[i + 2], v[i + 3]};
}
DEVICE void read_column(float v[32], Patch& patch) {
  UNROLL for (int i = 0; i < 32; i++) v[i] = patch.at[i][lane()];
}
DEVICE void write_column(Patch& patch, const float v[32]) {
  UNROLL for (int i = 0; i < 32; i++) patch.at[i][lane()] = v[i];
}

// Each lane's row becomes its column.
DEVICE void transpose(float v[32], Patch& patch) {
  write_row(patch, v);
  __syncwarp();
  read_column(v, patch);
  __syncwarp();
}

// Walks down 32 columns of a matrix in global memory, a patch at a time, with zeros beyond the matrix.
// Neighbouring lanes take neighbouring 16 bytes.
template <int format> struct Reader {
  static constexpr int SIZE = format == F32 ? 4 : 2, LANES = 2 * SIZE, ROWS = 32 / LANES;  // lanes a row, rows a load
  u32 r = lane() / LANES, c = lane() % LANES * (16 / SIZE);
  const uint4* next;
  u64 stride;
  int rows_left;

  __device__ Reader(const void* x, u32 rows, u32 cols, u32 row, u32 col) {
    next = (const uint4*)((const u8*)x + ((u64)(row + r) * cols + col + c) * SIZE);
    stride = (u64)cols * ROWS * SIZE / 16;
    rows_left = col < cols ? rows - row - r : 0;
  }

  __device__ void read(Patch& patch) {
    uint4 w[LANES];  // all loads first, so that they are in flight together
    if (rows_left > 32 - ROWS)  // nearly always, so it is spared the tests
      UNROLL for (int i = 0; i < LANES; i++, next += stride) w[i] = __ldg(next);
    else
      UNROLL for (int i = 0; i < LANES; i++, next += stride) w[i] = i * ROWS < rows_left ? __ldg(next) : uint4{};
    rows_left -= 32;
    UNROLL for (int i = 0; i < LANES; i++) {
      uint4* to = (uint4*)&patch.four(r + i * ROWS, c);
      if (format == F32) to[0] = w[i];
      else {
        to[0] = {w[i].x << 16, w[i].x & 0xFFFF0000, w[i].y << 16, w[i].y & 0xFFFF0000};
        to[1] = {w[i].z << 16, w[i].z & 0xFFFF0000, w[i].w << 16, w[i].w & 0xFFFF0000};
      }
    }
  }
};

// Each lane's v, as a row of a matrix in global memory: the way back.
template <int format>
DEVICE void store_rows(const float v[32], Patch& patch, void* out, u32 rows, u32 cols, u32 row, u32 col) {
  constexpr u32 SIZE = format == F32 ? 4 : 2, LANES = 2 * SIZE, ROWS = 32 / LANES;
  if (format == F32) write_row(patch, v);
  else UNROLL for (int i = 0; i < 32; i += 8) *(uint4*)&patch.four(lane(), i / 2) = to_bf16x8(v + i);
  __syncwarp();
  // A row of BF16 covers half of the banks, and the row 4 further on covers the others.
  u32 r = lane() / 8 + lane() % 8 / LANES * 4, piece = lane() % LANES;
  u8* first = (u8*)out + ((u64)(row + r) * cols + col) * SIZE + piece * 16;
  UNROLL for (u32 i = 0; i < LANES; i++) {
    float4 w = patch.four(r + i * ROWS, piece * 4);
    if (int(i * ROWS) < int(rows - row - r)) *(float4*)(first + (u64)cols * (i * ROWS * SIZE)) = w;
  }
  __syncwarp();
}

// ---- quantize

// A block's scales, on their way between the threads that each have one and the 128 words that they are stored as.
struct Scales {
  u8 at[4][40][4];  // [row / 32][row % 32][group]. With 40 for 32, neither side has a bank conflict
  __device__ u32& word() { return *(u32*)at[threadIdx.x % 4][threadIdx.x / 4]; }
};

struct Source {
  const u8* x;  // [rows, cols], with cols a multiple of 32
  u32 rows, cols;
  float gain;  // if x is packed, this undoes its ¾
  bool rotate;
};

struct Packed {
  u8* blocks;    // [rows / 128][cols / 128][BLOCK_BYTES], or null if this orientation is not wanted
  u32* mask;     // [cols / 32][rows], for QUEST and QUEST_RMS
  void* values;  // BF16 [rows][cols], on GPUs without FP4. Rows and columns are padded to 128 in all three
  u32 tile_row, tile_col, row_tiles, col_tiles;
  __device__ u8* block() const { return blocks + ((u64)tile_row * col_tiles + tile_col) * BLOCK_BYTES; }
};

struct QuantizeShared {
  Patch patches[HAS_FP4 ? 4 : 8];
  alignas(16) float factors[32];  // the signs over √32, or ones for no rotation
  Scales source_scales, scales[2];
};

// Each of 4 warps takes 32 columns of the tile, a slab of 32 rows at a time.
template <int format>
DEVICE void quantize_slabs(QuantizeShared& s, const Source& in, int method, const u32* seed, const Packed outputs[2]) {
  u32 warp = warp_number();
  Patch& patch = s.patches[warp];
  Reader<format> reader(in.x, in.rows, in.cols, outputs[0].tile_row * TILE, outputs[0].tile_col * TILE + warp * 32);
  _Pragma("unroll 1") for (u32 slab = 0; slab < 4; slab++) {
    alignas(16) float v[32];
    if constexpr (format == PACKED) {
      const uint4* codes = (const uint4*)(in.x + (u64)blockIdx.x * BLOCK_BYTES) + warp * TILE + slab * 32 + lane();
      // Our row is value `lane` of each new group. So it has one sign, which its scale can bring along.
      float factor = in.gain * s.factors[lane()];
      dequantize(v, __ldg(codes), scale_value(s.source_scales.at[slab][lane()][warp]) * factor);
      write_column(patch, v);  // transposed already: this way round takes fewer instructions
    } else {
      reader.read(patch);
    }
    __syncwarp();

    UNROLL for (int transposed = format == PACKED; transposed < 2; transposed++) {
      const Packed& out = outputs[transposed];
      if (!out.blocks) continue;
      if (transposed && format != PACKED) read_column(v, patch);
      else read_row(v, patch);
      if (format != PACKED)
        UNROLL for (int i = 0; i < 16; i++) pairs(v)[i] = pairs(v)[i] * pairs(s.factors)[i];

      u32 quarter = transposed ? warp : slab, g = transposed ? slab : warp;  // of the output block's rows; its group
      u32 r = quarter * 32 + lane(), row = out.tile_row * TILE + r, group = out.tile_col * 4 + g;
      Group q = method < RTN ? quest(v, method == QUEST_RMS, in.rotate)
                             : rtn(v, method == SR ? seed : nullptr, row, group, in.rotate);
      ((uint4*)out.block())[g * TILE + r] = q.codes;
      s.scales[transposed].at[quarter][lane()][g] = q.scale;
      if (method < RTN) out.mask[(u64)group * (out.row_tiles * TILE) + row] = q.mask;
#if !HAS_FP4
      dequantize(v, q.codes, scale_value(q.scale));
      u32 rows = out.row_tiles * TILE, cols = out.col_tiles * TILE;
      store_rows<BF16>(v, s.patches[4 + warp], out.values, rows, cols, row - lane(), group * 32);
#endif
    }
    __syncwarp();
  }
}

// A thread block takes 128 × 128 values, and writes one block in each orientation; from packed codes, only the transpose.
// Loads need many warps to hide behind: the bound asks for 7 blocks an SM on sm_100. Elsewhere shared memory holds 4.
extern "C" __global__ void __launch_bounds__(128, TCGEN05 ? 7 : 4)
quantize(const u8* x, i64 format, i64 rows, i64 cols, i64 method, float gain, i64 rotation, const float* signs,
         const u32* seed, u8* blocks, u32* mask, void* values, u8* blocks_t, u32* mask_t, void* values_t) {
  __shared__ QuantizeShared s;
  Source in = {x, (u32)rows, (u32)cols, gain, rotation != 0};
  u32 tile_row = blockIdx.x / tiles(cols), tile_col = blockIdx.x % tiles(cols);
  Packed outputs[2] = {{blocks, mask, values, tile_row, tile_col, tiles(rows), tiles(cols)},
                       {blocks_t, mask_t, values_t, tile_col, tile_row, tiles(cols), tiles(rows)}};
  if (format == PACKED)
    s.source_scales.word() = __ldg((const u32*)(x + (u64)blockIdx.x * BLOCK_BYTES + CODE_BYTES) + threadIdx.x);
  if (threadIdx.x < 32) s.factors[lane()] = !rotation ? 1 : signs ? signs[lane()] * RSQRT32 : RSQRT32;
  __syncthreads();

  if (format == F32) quantize_slabs<F32>(s, in, method, seed, outputs);
  else if (format == BF16) quantize_slabs<BF16>(s, in, method, seed, outputs);
  else quantize_slabs<PACKED>(s, in, method, seed, outputs);

  __syncthreads();
  UNROLL for (int i = 0; i < 2; i++)
    if (outputs[i].blocks) ((u32*)(outputs[i].block() + CODE_BYTES))[threadIdx.x] = s.scales[i].word();
}

// ---- The last step of a product

struct Result {
  u8* out;  // [splits][m][n], with n a multiple of 32
  u32 format, m, n;
  float gain;
  bool unrotate;
  const u32* mask;  // may be null

  __device__ bool holds(u32 row, u32 col) const { return row < m && col < n; }
  __device__ u32 load_mask(u32 row, u32 col) const {  // of the group that `epilogue` will give this lane
    return mask && holds(row, col) ? __ldg(mask + (u64)(col / 32) * (tiles(m) * TILE) + (row + lane())) : ~0u;
  }
};

// v is 32 sums of row `row + lane`, from column `col` on: one group of the input whose gradient this is.
DEVICE void epilogue(float v[32], u32 mask, Patch& patch, const Result& c, u32 split, u32 row, u32 col) {
  if (!c.holds(row, col)) return;
  scale_by(v, c.unrotate ? c.gain * RSQRT32 : c.gain);
  if (c.mask)
    UNROLL for (int i = 0; i < 32; i++)
      if (~mask & 1u << i) v[i] *= 0;  // a product, so that NaN stays
  if (c.unrotate) hadamard(v);
  if (c.format == F32) store_rows<F32>(v, patch, c.out + (u64)split * c.m * c.n * 4, c.m, c.n, row, col);
  else store_rows<BF16>(v, patch, c.out, c.m, c.n, row, col);
}

#if !HAS_FP4
// `sums` is torch's product of the BF16 copies, in float32, padded to whole tiles. A thread block takes one tile.
extern "C" __global__ void __launch_bounds__(128)
finish(const float* sums, u8* out, i64 format, i64 m, i64 n, float gain, i64 unrotate, const u32* mask) {
  __shared__ Patch patches[4];
  Patch& patch = patches[threadIdx.x / 32];
  Result c = {out, (u32)format, (u32)m, (u32)n, gain, unrotate != 0, mask};
  u32 row = blockIdx.x / tiles(n) * TILE, col = blockIdx.x % tiles(n) * TILE + threadIdx.x / 32 * 32;
  Reader<F32> reader(sums, m, tiles(n) * TILE, row, col);
  _Pragma("unroll 1") for (int slab = 0; slab < 4; slab++, row += 32) {
    alignas(16) float v[32];
    u32 kept = c.load_mask(row, col);
    reader.read(patch);
    __syncwarp();
    read_row(v, patch);
    __syncwarp();
    epilogue(v, kept, patch, c, 0, row, col);
  }
}

#else
// ---- gemm: barriers and copies, for both kinds of Blackwell

// With tcgen05, a pair of thread blocks on neighbouring SMs works on one tile. Rank 0 leads.
constexpr int TEAM = TCGEN05 ? 2 : 1;
DEVICE u32 rank() { return blockIdx.x % TEAM; }

DEVICE u32 address(const void* shared) { return __cvta_generic_to_shared(shared); }

DEVICE bool elect_one() {
  u32 elected = 0;
  asm volatile("{ .reg .pred p; elect.sync _|p, -1; @p mov.u32 %0, 1; }" : "+r"(elected));
  return elected;
}
DEVICE u64 nanoseconds() {
  u64 now;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(now));
  return now;
}

// An mbarrier counts arrivals and bytes. When it has all that it expects, its phase ends and the next one begins.
DEVICE void barrier_init(u64* barrier, u32 arrivals) {
  asm volatile("mbarrier.init.shared::cta.b64 [%0], %1;" ::"r"(address(barrier)), "r"(arrivals) : "memory");
}
DEVICE void fence_barrier_init() { asm volatile("fence.mbarrier_init.release.cluster;" ::: "memory"); }
DEVICE void arrive(u64* barrier) {
  asm volatile("mbarrier.arrive.shared::cta.b64 _, [%0];" ::"r"(address(barrier)) : "memory");
}
DEVICE void arrive_expect_bytes(u64* barrier, u32 bytes) {
  asm volatile("mbarrier.arrive.expect_tx.shared::cta.b64 _, [%0], %1;" ::"r"(address(barrier)), "r"(bytes) : "memory");
}

// An arrival that released all memory to the other block would wait for this thread's stores to reach L2. So this one
// is relaxed: it orders nothing but what a fence before it names. The waits are relaxed too, and have their own fence.
DEVICE void arrive_at_leader(u64* barrier) {
#if TCGEN05
  asm volatile("{ .reg .b32 there; mapa.shared::cluster.u32 there, %0, 0;\n"
               "mbarrier.arrive.relaxed.cluster.shared::cluster.b64 _, [there]; }" ::"r"(address(barrier)) : "memory");
#else
  arrive(barrier);
#endif
}
DEVICE void release_shared() { asm volatile("fence.release.sync_restrict::shared::cta.cluster;" ::: "memory"); }
DEVICE void acquire_shared() { asm volatile("fence.acquire.sync_restrict::shared::cluster.cluster;" ::: "memory"); }

// Asynchronous writes reach shared memory by another path than loads do. A barrier orders the two only between these.
DEVICE void release_to_async() {
  asm volatile("fence.proxy.async::generic.release.sync_restrict::shared::cta.cluster;" ::: "memory");
}
DEVICE void acquire_for_async() {
  asm volatile("fence.proxy.async::generic.acquire.sync_restrict::shared::cluster.cluster;" ::: "memory");
}

DEVICE bool try_wait(u64* barrier, u32 parity) {
  u32 done;
  asm volatile("{ .reg .pred p; mbarrier.try_wait.parity.relaxed.cluster.shared::cta.b64 p, [%1], %2;\n"
               "selp.b32 %0, 1, 0, p; }" : "=r"(done) : "r"(address(barrier)), "r"(parity) : "memory");
  return done;
}

// Wait for the end of the phase with this parity. On a new barrier, parity 1 passes at once.
// After 20 seconds it traps, so that a bug becomes an error, not a hung GPU.
DEVICE void wait(u64* barrier, u32 parity) {
  if (!try_wait(barrier, parity)) {
    u64 start = nanoseconds();
    while (!try_wait(barrier, parity))
      if (i64(nanoseconds() - start) > 20'000'000'000) __trap();  // signed, since the clock may step back
  }
  acquire_shared();
}

// Returns the bytes that the barrier must expect.
DEVICE u32 bulk_copy(void* shared, const void* global, u32 bytes, u64* barrier) {
  asm volatile("cp.async.bulk.shared::cta.global.mbarrier::complete_tx::bytes [%0], [%1], %2, [%3];"
               ::"r"(address(shared)), "l"(__cvta_generic_to_global(global)), "r"(bytes), "r"(address(barrier))
               : "memory");
  return bytes;
}

// Ask the GPU to cancel a team of this launch that has not started. Each block of our team gets the 16-byte answer.
DEVICE void try_cancel(ulonglong2* answer, u64* barrier) {
  asm volatile("clusterlaunchcontrol.try_cancel.async.shared::cta.mbarrier::complete_tx::bytes"
#if TCGEN05
               ".multicast::cluster::all"
#endif
               ".b128 [%0], [%1];" ::"r"(address(answer)), "r"(address(barrier)) : "memory");
}

// The first block of the team that was cancelled, or -1 if none was left.
DEVICE int cancelled_block(ulonglong2 answer) {
  int block = -1;
  asm volatile("{ .reg .b128 answer; .reg .pred p; mov.b128 answer, {%1, %2};\n"
               "clusterlaunchcontrol.query_cancel.is_canceled.pred.b128 p, answer;\n"
               "@p clusterlaunchcontrol.query_cancel.get_first_ctaid::x.b32.b128 %0, answer; }"
               : "+r"(block) : "l"(answer.x), "l"(answer.y));
  return block;
}

// ---- gemm: who does what

// Warps 0 to 7 finish tiles. One thread of warp 8 loads. With tcgen05, one thread of warp 9 multiplies.
constexpr int WORKERS = 8, HELPERS = 1 + TCGEN05, THREADS = (WORKERS + HELPERS) * 32;

// A step is 128 along K, and a stage holds DEPTH steps.
constexpr int STAGES = TCGEN05 ? 5 : 3, DEPTH = TCGEN05 ? 2 : 1, ANSWERS = 4;

// A block of each operand. Each block of a pair holds half of the tile's B, but needs the scales of both halves.
struct Step {
  u8 a[BLOCK_BYTES], b[CODE_BYTES + TEAM * SCALE_BYTES];
};

struct Shared {
  Step stages[STAGES][DEPTH];
  Patch patches[WORKERS];
  ulonglong2 answers[ANSWERS];           // of try_cancel: the jobs to come
  u64 full[STAGES], empty[STAGES];       // the stage has arrived; it has been read
  u64 answered[ANSWERS], read[ANSWERS];  // the same for an answer
  u64 summed, drained;                   // tcgen05: the accumulator is complete; the next one may begin
  u32 tensor_memory;
};
static_assert(sizeof(Shared) <= (TCGEN05 ? 232448 : 101376), "more shared memory than a thread block may have");
extern "C" {
__constant__ u32 gemm_threads = THREADS, gemm_shared = sizeof(Shared), gemm_team = TEAM;  // for the host to read
}

// A position in a ring of N buffers. The parity flips on each lap.
template <int N> struct Ring {
  u32 index = 0, parity = 0;
  __device__ void advance() {
    if (++index == N) index = 0, parity ^= 1;
  }
};

// What a tile needs of one operand: TEAM strips of 128 rows along all of K, or fewer at the matrix's end.
struct Strips {
  const u8* matrix;
  u32 first, count, steps;
  __device__ u32 row() const { return first * TILE; }
  __device__ const u8* block(u32 strip, u32 step) const {
    return matrix + u64((first + strip) * steps + step) * BLOCK_BYTES;
  }
};

// A job is one tile, over the steps [first, last) of K.
struct Job {
  Strips a, b;
  u32 split, first, last;
};

// Jobs go across a band of `band` tiles, then down the band, then to the next band. So the jobs that run together share
// their strips, and the band's part of B stays in L2 while A streams past.
struct Jobs {
  const u8 *a, *b;
  u32 a_strips, b_strips, steps, splits, band;

  __device__ Strips strips(const u8* matrix, u32 total, u32 tile) const {
    return {matrix, tile * TEAM, min(total - tile * TEAM, TEAM), steps};
  }
  __device__ Job operator[](u32 i) const {
    u32 rows = (a_strips + TEAM - 1) / TEAM, cols = (b_strips + TEAM - 1) / TEAM;
    u32 split = i / (rows * cols), tile = i % (rows * cols);
    u32 band_start = tile / (rows * band) * band, in_band = tile % (rows * band), width = min(band, cols - band_start);
    return {strips(a, a_strips, in_band / width), strips(b, b_strips, band_start + in_band % width),
            split, steps * split / splits, steps * (split + 1) / splits};
  }
};

// The grid has a team for each job, but few of them ever start: a running team cancels one, and does its job. So no job
// waits for an SM that another kernel holds. Every thread that has a role walks through the same jobs, at its own pace.
template <class Work> DEVICE void each_job(Shared& s, const Jobs& jobs, Work work) {
  Ring<ANSWERS> answer;
  for (int block = blockIdx.x; block >= 0; answer.advance()) {
    work(jobs[block / TEAM]);
    wait(&s.answered[answer.index], answer.parity);
    block = cancelled_block(s.answers[answer.index]);
    release_to_async();
    arrive_at_leader(&s.read[answer.index]);
  }
}

DEVICE void ask_for_job(Shared& s, Ring<ANSWERS>& answer) {
  arrive_expect_bytes(&s.answered[answer.index], sizeof(s.answers[0]));
  if (rank() == 0) {
    wait(&s.read[answer.index], answer.parity ^ 1);
    acquire_for_async();
    try_cancel(&s.answers[answer.index], &s.answered[answer.index]);
  }
  answer.advance();
}

DEVICE u32 load_step(Step& to, const Job& job, u32 step, u64* full);

// One thread keeps the ring full. It runs on into the next job while the others finish this one.
DEVICE void load_stages(Shared& s, const Jobs& jobs) {
  Ring<STAGES> stage;
  Ring<ANSWERS> answer;
  each_job(s, jobs, [&](Job job) {
    for (u32 step = job.first; step < job.last; step += DEPTH, stage.advance()) {
      if (step + DEPTH >= job.last) ask_for_job(s, answer);  // late, so that a team that is free sooner gets the job
      wait(&s.empty[stage.index], stage.parity ^ 1);
      if (!TCGEN05) acquire_for_async();  // there, loads have read the stage
      u32 bytes = 0;
      UNROLL for (int i = 0; i < DEPTH; i++)
        if (step + i < job.last) bytes += load_step(s.stages[stage.index][i], job, step + i, &s.full[stage.index]);
      arrive_expect_bytes(&s.full[stage.index], bytes);
    }
  });
  // The block must not exit while a signal is on its way to it.
  for (int i = 0; i < STAGES; i++, stage.advance()) wait(&s.empty[stage.index], stage.parity ^ 1);
}

#if TCGEN05
// ---- gemm on sm_100 and sm_103. The tensor cores read shared memory by themselves, and sum into tensor memory
//
// A tile is 256 × 256. Each block of the pair loads one strip of A and one of B, and gets 128 rows of the result: an MMA
// hands each tensor core the other's half of B. That halves what the SMs ask of L2, which is what limits FP4.

// Tensor memory is 128 lanes of 512 columns. Two accumulators of 256 columns take turns, one from column 0 and one from
// 128, so they share 128. That leaves each step in the ring its own 4 + 8 columns of scales, which it needs: the ISA
// does not say that an MMA reads its scales before a later copy overwrites them.
constexpr u32 COLUMNS = 512, SCALE_COLUMNS = 3 * TILE, STEP_COLUMNS = 12;
static_assert(SCALE_COLUMNS + STAGES * DEPTH * STEP_COLUMNS <= COLUMNS, "the scales do not fit in tensor memory");

DEVICE void tmem_allocate(u32* result) {
  asm volatile("tcgen05.alloc.cta_group::2.sync.aligned.shared::cta.b32 [%0], %1;"
               ::"r"(address(result)), "r"(COLUMNS) : "memory");
}
DEVICE void tmem_relinquish() {
  asm volatile("tcgen05.relinquish_alloc_permit.cta_group::2.sync.aligned;" ::: "memory");
}
DEVICE void tmem_free(u32 base) {
  asm volatile("tcgen05.dealloc.cta_group::2.sync.aligned.b32 %0, %1;" ::"r"(base), "r"(COLUMNS) : "memory");
}
// tcgen05 instructions are asynchronous, and a barrier orders them only between these two fences.
DEVICE void fence_before_sync() { asm volatile("tcgen05.fence::before_thread_sync;" ::: "memory"); }
DEVICE void fence_after_sync() { asm volatile("tcgen05.fence::after_thread_sync;" ::: "memory"); }

// __syncthreads for both blocks, and for their tensor memory too.
DEVICE void sync_pair() {
  __syncwarp();
  fence_before_sync();
  asm volatile("barrier.cluster.arrive.release.aligned; barrier.cluster.wait.acquire.aligned;" ::: "memory");
  fence_after_sync();
}

// Where a matrix lies in shared memory, with no swizzle: 8 rows of 16 bytes are contiguous, the next 8 rows follow
// at once, and the next 16 bytes along K are `k_stride` further on. Bit 46 is always set. It holds for both blocks.
DEVICE u64 descriptor(const u8* start, u32 k_stride) {
  constexpr u64 ROWS_STRIDE = 8 * 16;
  return (address(start) & 0x3FFFF) >> 4 | u64(k_stride >> 4) << 16 | ROWS_STRIDE >> 4 << 32 | 1ull << 46;
}

// In each block: 512 bytes of scales to 4 columns, repeated in each quarter of the lanes.
DEVICE void copy_scales(u32 to, const u8* scales) {
  asm volatile("tcgen05.cp.cta_group::2.32x128b.warpx4 [%0], %1;" ::"r"(to), "l"(descriptor(scales, 0)) : "memory");
}

// One instruction under two names. CUDA 12.8 knows only the older, and the ISA gives sm_103 only the newer.
#if __CUDA_ARCH__ == 1000
#define GROUPS_OF_32 "scale_vec::2X"
#else
#define GROUPS_OF_32 "block32"
#endif

// sums (+)= A @ Bᵀ, 256 × n, over the groups `group` and `group + 1` of a step.
DEVICE void mma(u32 sums, u32 n, const Step& step, u32 a_scales, u32 b_scales, u32 group, bool accumulate) {
  constexpr u32 E2M1 = 1, UE8M0 = 1, M = 2 * TILE;
  u32 shape = E2M1 << 7 | E2M1 << 10 | n / 8 << 17 | UE8M0 << 23 | M / 128 << 27;
  u32 scale_ids = group << 29 | group << 4;  // A's and B's: which bytes of a column hold these groups' scales
  u64 a_codes = descriptor(step.a + group * GROUP_BYTES, GROUP_BYTES);
  u64 b_codes = descriptor(step.b + group * GROUP_BYTES, GROUP_BYTES);
  asm volatile("{ .reg .pred p; setp.ne.u32 p, %6, 0;\n"
               "tcgen05.mma.cta_group::2.kind::mxf4.block_scale." GROUPS_OF_32 " [%0], %1, %2, %3, [%4], [%5], p; }"
               ::"r"(sums), "l"(a_codes), "l"(b_codes), "r"(shape | scale_ids), "r"(a_scales), "r"(b_scales),
                 "r"((u32)accumulate) : "memory");
}

// Arrive in both blocks, once this thread's copies and MMAs so far have finished.
DEVICE void arrive_when_done(u64* barrier) {
  asm volatile("tcgen05.commit.cta_group::2.mbarrier::arrive::one.shared::cluster.multicast::cluster.b64 [%0], %1;"
               ::"r"(address(barrier)), "h"((short)0b11) : "memory");
}

// 32 columns of this thread's lane.
DEVICE void tmem_load(float v[32], u32 from) {
#define FOUR(i) "=f"(v[i]), "=f"(v[i + 1]), "=f"(v[i + 2]), "=f"(v[i + 3])
  asm volatile("tcgen05.ld.sync.aligned.32x32b.x32.b32 "
               "{%0, %1, %2, %3, %4, %5, %6, %7, %8, %9, %10, %11, %12, %13, %14, %15, "
               "%16, %17, %18, %19, %20, %21, %22, %23, %24, %25, %26, %27, %28, %29, %30, %31}, [%32];"
               : FOUR(0), FOUR(4), FOUR(8), FOUR(12), FOUR(16), FOUR(20), FOUR(24), FOUR(28) : "r"(from) : "memory");
}
DEVICE void tmem_wait_loads() { asm volatile("tcgen05.wait::ld.sync.aligned;" ::: "memory"); }

// Our MMA may have 128 columns in place of 256, but always has 256 rows. So a tile of 128 × 256 is turned: the MMA takes
// its operands the other way round, and the workers transpose the sums. Only a corner of 128 × 128 is half wasted.
DEVICE bool turned(const Job& job) { return job.a.count < job.b.count; }
DEVICE Strips mma_a(const Job& job) { return turned(job) ? job.b : job.a; }
DEVICE Strips mma_b(const Job& job) { return turned(job) ? job.a : job.b; }

DEVICE u32 load_step(Step& to, const Job& job, u32 step, u64* full) {
  Strips a = mma_a(job), b = mma_b(job);
  u32 bytes = bulk_copy(to.a, a.block(min(rank(), a.count - 1), step), BLOCK_BYTES, full);
  bytes += bulk_copy(to.b + CODE_BYTES, b.block(0, step) + CODE_BYTES, SCALE_BYTES, full);
  if (b.count == 2) {
    bytes += bulk_copy(to.b + CODE_BYTES + SCALE_BYTES, b.block(1, step) + CODE_BYTES, SCALE_BYTES, full);
    bytes += bulk_copy(to.b, b.block(rank(), step), CODE_BYTES, full);
  } else {  // this block's half of B is 64 rows of each group
    constexpr u32 HALF = GROUP_BYTES / 2;
    UNROLL for (int g = 0; g < 4; g++)
      bytes += bulk_copy(to.b + g * GROUP_BYTES, b.block(0, step) + g * GROUP_BYTES + rank() * HALF, HALF, full);
  }
  return bytes;
}

// The ISA lets only copies with a tensor map signal the other block. So one thread of rank 1 passes the news on.
DEVICE void relay(Shared& s, const Jobs& jobs) {
  Ring<STAGES> stage;
  each_job(s, jobs, [&](Job job) {
    for (u32 step = job.first; step < job.last; step += DEPTH, stage.advance()) {
      wait(&s.full[stage.index], stage.parity);
      release_shared();
      arrive_at_leader(&s.full[stage.index]);
    }
  });
}

// One thread of the leader issues every MMA of the pair.
DEVICE void multiply(Shared& s, const Jobs& jobs, u32 tmem) {
  Ring<STAGES> stage;
  u32 turn = 0;
  each_job(s, jobs, [&](Job job) {
    u32 sums = tmem + turn * TILE, n = mma_b(job).count * TILE;
    wait(&s.drained, turn ^ 1);
    for (u32 step = job.first; step < job.last; step += DEPTH, stage.advance()) {
      wait(&s.full[stage.index], stage.parity);
      fence_after_sync();
      UNROLL for (int i = 0; i < DEPTH; i++) {
        if (step + i == job.last) break;
        const Step& operands = s.stages[stage.index][i];
        u32 a_scales = tmem + SCALE_COLUMNS + (stage.index * DEPTH + i) * STEP_COLUMNS, b_scales = a_scales + 4;
        copy_scales(a_scales, operands.a + CODE_BYTES);
        copy_scales(b_scales, operands.b + CODE_BYTES);
        if (n > TILE) copy_scales(b_scales + 4, operands.b + CODE_BYTES + SCALE_BYTES);
        mma(sums, n, operands, a_scales, b_scales, 0, step + i != job.first);
        mma(sums, n, operands, a_scales, b_scales, 2, true);
      }
      arrive_when_done(&s.empty[stage.index]);
    }
    arrive_when_done(&s.summed);
    turn ^= 1;
  });
}

// Each worker finishes 32 × 64 of each half of the accumulator; a warp can reach only its own 32 lanes. The half that
// the accumulators share comes first. Once that is in registers, the tensor cores go on to the next tile.
DEVICE void drain(Shared& s, const Jobs& jobs, const Result& c, u32 tmem, u32 warp) {
  u32 turn = 0, first_lane = warp % 4 * 32;
  Patch& patch = s.patches[warp];
  each_job(s, jobs, [&](Job job) {
    auto column = [&](u32 i) { return (i / 2 == turn) * TILE + warp / 4 * 64 + i % 2 * 32; };  // of this warp's patch i
    auto row = [&](u32 i) { return job.a.row() + (turned(job) ? column(i) : rank() * TILE + first_lane); };
    auto col = [&](u32 i) { return job.b.row() + (turned(job) ? rank() * TILE + first_lane : column(i)); };
    u32 masks[4];  // on their way while the tensor cores work
    UNROLL for (int i = 0; i < 4; i++) masks[i] = c.load_mask(row(i), col(i));

    wait(&s.summed, turn);
    __syncwarp();  // lanes may leave a wait one by one, and the loads need the whole warp
    fence_after_sync();
    _Pragma("unroll 1") for (u32 i = 0; i < 4; i += 2) {
      alignas(16) float v[2][32];
      if (c.holds(row(i), col(i)))
        UNROLL for (int j = 0; j < 2; j++) tmem_load(v[j], tmem + (first_lane << 16) + turn * TILE + column(i + j));
      tmem_wait_loads();
      if (i == 0) {
        fence_before_sync();
        __syncwarp();
        if (lane() == 0) arrive_at_leader(&s.drained);
      }
      UNROLL for (int j = 0; j < 2; j++) {
        if (turned(job)) transpose(v[j], patch);
        epilogue(v[j], i == 0 ? masks[j] : masks[2 + j], patch, c, job.split, row(i + j), col(i + j));
      }
    }
    turn ^= 1;
  });
}

DEVICE void run(Shared& s, const Jobs& jobs, const Result& c, u32 warp) {
  sync_pair();  // both blocks have started, and their barriers are ready
  if (warp == 0) tmem_allocate(&s.tensor_memory), tmem_relinquish();
  sync_pair();
  u32 tmem = s.tensor_memory;

  if (warp < WORKERS) drain(s, jobs, c, tmem, warp);
  else if (elect_one()) {
    if (warp == WORKERS) load_stages(s, jobs);
    else if (rank() == 0) multiply(s, jobs, tmem);
    else relay(s, jobs);
  }

  sync_pair();  // neither block needs the other's memory any more
  if (warp == 0) tmem_free(tmem);
}

#else
// ---- gemm on sm_120 and sm_121. Each worker loads its own operands, and sums in its registers

// Four matrices of 8 rows × 16 bytes. Lane 8i + r names row r of matrix i; lane 4r + t gets word t of row r of each.
DEVICE void load_matrices(u32 to[4], const u8* row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3]) : "r"(address(row)) : "memory");
}

// sums += A @ Bᵀ, 16 × 8, over the groups `group` and `group + 1`, which pick two bytes of each word of scales.
// Of each four lanes, pair `a_lanes` supplies A's scales and lane `b_lane` supplies B's.
DEVICE void mma(float sums[4], const u32 a[4], const u32 b[2], u32 a_scales, u32 b_scales,
                short group, short a_lanes, short b_lane) {
  asm volatile("mma.sync.aligned.m16n8k64.row.col.kind::mxf4.block_scale.scale_vec::2X.f32.e2m1.e2m1.f32.ue8m0 "
               "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3}, %10, {%12, %13}, %11, {%12, %14};"
               : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]), "r"(a_scales), "r"(b_scales),
                 "h"(group), "h"(a_lanes), "h"(b_lane));
}

// Of each 8 rows of A, the MMA's row g is our row interleaved(g). The sums then reach the patch with no bank conflict.
DEVICE u32 interleaved(u32 g) { return g / 8 * 8 + g % 4 * 2 + g / 4 % 2; }

DEVICE u32 load_step(Step& to, const Job& job, u32 step, u64* full) {
  u32 bytes = bulk_copy(to.a, job.a.block(0, step), BLOCK_BYTES, full);
  return bytes + bulk_copy(to.b, job.b.block(0, step), BLOCK_BYTES, full);
}

// A tile is 128 × 128, of which each worker sums and finishes 32 × 64.
DEVICE void multiply(Shared& s, const Jobs& jobs, const Result& c, u32 warp) {
  Ring<STAGES> stage;
  u32 row = warp % 4 * 32, col = warp / 4 * 64, g = lane() / 4, t = lane() % 4;
  each_job(s, jobs, [&](Job job) {
    u32 masks[2];  // on their way while the tensor cores work
    UNROLL for (int half = 0; half < 2; half++)
      masks[half] = c.load_mask(job.a.row() + row, job.b.row() + col + 32 * half);

    float sums[2][8][4] = {};  // [16 rows][8 columns][(g, 2t), (g, 2t + 1), (g + 8, 2t), (g + 8, 2t + 1)]
    for (u32 step = job.first; step < job.last; step++, stage.advance()) {
      auto& [a, b] = s.stages[stage.index][0];
      wait(&s.full[stage.index], stage.parity);
      __syncwarp();  // lanes may leave a wait one by one, and the loads need the whole warp

      // With lane (g, t) holding the scales of row g + 8t, one word serves 32 rows.
      u32 a_scales = *(const u32*)(a + CODE_BYTES + interleaved(g + 8 * t) * 16 + row / 32 * 4);
      uint2 b_scales = *(const uint2*)(b + CODE_BYTES + (g + 8 * t) * 16 + col / 32 * 4);
      u32 a_codes[2][2][4], b_codes[4];
      const u8* a_row = a + lane() / 16 * GROUP_BYTES + (row + interleaved(lane() % 16)) * 16;
      UNROLL for (int i = 0; i < 2; i++)
        UNROLL for (int k = 0; k < 2; k++) load_matrices(a_codes[i][k], a_row + 2 * k * GROUP_BYTES + 16 * i * 16);
      UNROLL for (int j = 0; j < 8; j++) {
        load_matrices(b_codes, b + lane() / 8 * GROUP_BYTES + (col + 8 * j + lane() % 8) * 16);
        UNROLL for (int k = 0; k < 2; k++)
          UNROLL for (int i = 0; i < 2; i++)
            mma(sums[i][j], a_codes[i][k], b_codes + 2 * k, a_scales, j < 4 ? b_scales.x : b_scales.y, 2 * k, i, j % 4);
      }
      // ldmatrix has read the stage through the generic proxy, and a bulk copy will overwrite it through the async one.
      // The ISA asks for a fence between any two such accesses (9.7.9.25.2), and a barrier alone orders none (8.9.5).
      release_to_async();
      __syncwarp();
      if (lane() == 0) arrive(&s.empty[stage.index]);
    }

    // A row's 32 sums lie in four lanes. The patch brings them to one.
    Patch& patch = s.patches[warp];
    UNROLL for (int half = 0; half < 2; half++) {
      alignas(16) float v[32];
      UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int j = 0; j < 4; j++) {
          const float* pair = sums[r / 2][4 * half + j] + r % 2 * 2;
          *(float2*)&patch.at[8 * r + interleaved(g)][8 * j + 2 * t] = {pair[0], pair[1]};
        }
      __syncwarp();
      read_row(v, patch);
      __syncwarp();
      epilogue(v, masks[half], patch, c, job.split, job.a.row() + row, job.b.row() + col + 32 * half);
    }
  });
}

DEVICE void run(Shared& s, const Jobs& jobs, const Result& c, u32 warp) {
  __syncthreads();
  if (warp < WORKERS) multiply(s, jobs, c, warp);
  else if (elect_one()) load_stages(s, jobs);
}
#endif

// out [splits][m][n] = gain · A [m, k] @ B [n, k]ᵀ, with K cut in `splits` parts, then any mask, and H⁻¹ if `unrotate`.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
#if TCGEN05
__cluster_dims__(TEAM)
#endif
gemm(const u8* a, const u8* b, i64 k, i64 splits, i64 band,
     u8* out, i64 format, i64 m, i64 n, float gain, i64 unrotate, const u32* mask) {
  extern __shared__ __align__(128) u8 memory[];
  Shared& s = *(Shared*)memory;
  if (threadIdx.x == 0) {
    for (int i = 0; i < STAGES; i++) {
      barrier_init(&s.full[i], rank() == 0 ? TEAM : 1);  // the loader, and at the leader the relay
      barrier_init(&s.empty[i], TCGEN05 ? 1 : WORKERS);
    }
    for (int i = 0; i < ANSWERS; i++) {
      barrier_init(&s.answered[i], 1);
      barrier_init(&s.read[i], TEAM * (WORKERS * 32 + HELPERS));
    }
    barrier_init(&s.summed, 1);
    barrier_init(&s.drained, TEAM * WORKERS);
    fence_barrier_init();
  }
  Jobs jobs = {a, b, tiles(m), tiles(n), tiles(k), (u32)splits, (u32)band};
  run(s, jobs, {out, (u32)format, (u32)m, (u32)n, gain, unrotate != 0, mask}, warp_number());
}
#endif
