// What every kernel uses: the two element types, packed sequences, and how a kernel is exported.
//
// Offsets into global memory are 64-bit, and grids have one dimension. Nothing uses a floating-point
// atomic: each output has one writer, so results do not change from run to run.
#pragma once

#define DEVICE __device__ __forceinline__
// A loop of constant length. Arrays that it indexes stay in registers.
#define unrolled _Pragma("unroll") for

// Instantiates a kernel. The build reads its name and parameter types back from the PTX.
#define EXPORT(...) void* JOIN(exported_, __COUNTER__) = (void*)__VA_ARGS__;
#define EXPORT_FOR_TYPES(kernel) EXPORT(kernel<bf16>) EXPORT(kernel<float>)
#define JOIN(a, b) JOIN_EXPANDED(a, b)
#define JOIN_EXPANDED(a, b) a##b

using i64 = long long;
using u32 = unsigned;

struct bf16 {
    unsigned short bits;
};

template <class T> constexpr bool IS_HALF = sizeof(T) == 2;
constexpr int WARP = 32;
constexpr u32 ALL_LANES = ~0u;
// An id that names a row of zeros.
constexpr u32 NO_ROW = ~0u;

DEVICE int lane() { return threadIdx.x % WARP; }
DEVICE int warp() { return threadIdx.x / WARP; }
DEVICE i64 thread_in_grid() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

// Two floats, rounded to bf16, the first in the low half.
DEVICE u32 pack(float low, float high) {
    u32 pair;
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
    return pair;
}
DEVICE float low_half(u32 pair) { return __uint_as_float(pair << 16); }
DEVICE float high_half(u32 pair) { return __uint_as_float(pair & 0xffff0000u); }

DEVICE float upcast(float x) { return x; }
DEVICE float upcast(bf16 x) { return low_half(x.bits); }
DEVICE void assign(float& to, float x) { to = x; }
DEVICE void assign(bf16& to, float x) { to.bits = pack(x, 0.0f); }

// The sum over each group of `lanes` neighbouring lanes, which must be a power of two.
DEVICE float sum_lanes(float x, int lanes = WARP) {
    for (int step = 1; step < lanes; step *= 2) x += __shfl_xor_sync(ALL_LANES, x, step);
    return x;
}

DEVICE float max_lanes(float x, int lanes = WARP) {
    for (int step = 1; step < lanes; step *= 2) x = fmaxf(x, __shfl_xor_sync(ALL_LANES, x, step));
    return x;
}

// The last of `count` indices whose `start` is at most `x`. The starts never fall, and the first is zero.
template <class F> DEVICE int last_at_most(int count, i64 x, F start) {
    int low = 0, high = count;
    while (high - low > 1) {
        int middle = low + (high - low) / 2;
        (start(middle) <= x ? low : high) = middle;
    }
    return low;
}

// The sizes of a call of the recurrence or of attention.
struct Heads {
    int sequences;
    int count;  // heads of the output
    int group;  // how many of them share a head of k
    int key_dim, value_dim;
    float scale;
};

// The sizes of a convolution, whose sequences are cut into tiles of `height` rows.
struct ConvShape {
    i64 tiles;
    int sequences, height, channels, size;
};

// Which keys a query of attention sees: the last `window` through its own, or all that come from the cache.
struct AttentionMask {
    int window, past_only;
};

// A running sum of forget gates. It grows without bound while its differences stay small, so it has two parts.
struct alignas(8) LongSum {
    float high, low;

    DEVICE LongSum operator+(LongSum x) const {
        float sum = high + x.high, taken = sum - high, rest = (high - (sum - taken)) + (x.high - taken) + (low + x.low);
        return {sum + rest, rest - ((sum + rest) - sum)};
    }
    DEVICE float operator-(LongSum x) const { return (high - x.high) + (low - x.low); }
    static DEVICE LongSum at(const float* sums, i64 index) { return reinterpret_cast<const LongSum*>(sums)[index]; }
};

// One sequence among packed ones. The host cuts each into tiles of some height, and numbers all tiles.
struct Span {
    i64 start, length, first_tile;

    // `table` holds the three numbers of each sequence.
    static DEVICE Span of(const i64* table, int sequence) {
        table += 3 * i64(sequence);
        return {table[0], table[1], table[2]};
    }

    // The sequence that has `tile`.
    static DEVICE int find(const i64* table, int sequences, i64 tile) {
        return last_at_most(sequences, tile, [&](int sequence) { return of(table, sequence).first_tile; });
    }
};

// Hands out the block's dynamic shared memory.
class Shared {
    int used = 0;

public:
    template <class T> DEVICE T* take(int count) {
        extern __shared__ __align__(128) char memory[];
        T* taken = reinterpret_cast<T*>(memory + used);
        used += count * sizeof(T);
        return taken;
    }
};
