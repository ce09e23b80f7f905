// Reductions over a warp or a thread block. Their order is fixed, and every thread gets the result.
#pragma once
#include "common.cuh"

using u64 = unsigned long long;

template <class T, class F> DEVICE T reduce_warp(T x, F combine) {
    unrolled (int step = 1; step < WARP; step *= 2) x = combine(x, __shfl_xor_sync(ALL_LANES, x, step));
    return x;
}

// `combine(x, identity)` must be `x`. It is a barrier, too.
template <class T, class F> DEVICE T reduce_block(T x, T identity, F combine) {
    __shared__ T by_warp[WARP];
    x = reduce_warp(x, combine);
    __syncthreads();
    if (lane() == 0) by_warp[warp()] = x;
    __syncthreads();
    return reduce_warp(lane() < blockDim.x / WARP ? by_warp[lane()] : identity, combine);
}

DEVICE float sum_block(float x) { return reduce_block(x, 0.0f, [](float a, float b) { return a + b; }); }
DEVICE float max_block(float x) { return reduce_block(x, -INFINITY, [](float a, float b) { return fmaxf(a, b); }); }
DEVICE u64 max_block(u64 x) { return reduce_block(x, 0ull, [](u64 a, u64 b) { return max(a, b); }); }
DEVICE u64 max_warp(u64 x) { return reduce_warp(x, [](u64 a, u64 b) { return max(a, b); }); }

// A score and its index as one integer, which is larger for a larger score and, among equals, for a smaller index.
DEVICE u64 sort_key(float score, u32 index) {
    u32 bits = __float_as_uint(score);
    return u64(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | ~index;
}

DEVICE u32 index_of(u64 key) { return ~u32(key); }
