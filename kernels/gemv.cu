// y = addend + x W^T for a few rows of x and several weights at once, as in decoding. It only streams the weights: a warp
// makes one number. Each weight is a stack of matrices, [groups, outputs, depth], and a row of x belongs to the group that
// `offsets` puts it in. Without `offsets` the rows take the groups in turn.
#include "lists.cuh"
#include "rows.cuh"

template <class T, class Out>
__global__ __launch_bounds__(THREADS, 4) void gemv(
    const T* x, const __grid_constant__ Few<const T*> weights, const __grid_constant__ Few<Out*> ys, const __grid_constant__ Few<int> widths,
    const Out* addend, const u32* offsets, i64 rows, int depth, int groups) {
    constexpr int N = 16 / sizeof(T);
    // Neighbouring warps read the same row of a weight, if their rows of x are in one group.
    i64 row = thread_in_grid() / WARP % rows, overall = thread_in_grid() / WARP / rows, total = 0;
    unrolled (int item = 0; item < FEW; item++) total += widths.at[item];
    if (overall >= total) return;
    Place output(overall, [&](int item) { return widths.at[item]; });
    int width = widths.at[output.item], group = offsets ? last_at_most(groups, row, [&](int g) { return offsets[g]; }) : row % groups;
    const T* weight = weights.at[output.item] + (i64(group) * width + output.index) * depth;
    float sum = 0.0f;
#pragma unroll 4
    for (int at = N * lane(); at < depth; at += N * WARP) {
        sum += (Run<N>::load(weight + at, depth - at) * Run<N>::load(x + row * depth + at, depth - at)).sum();
    }
    sum = sum_lanes(sum);
    i64 at = row * width + output.index;
    if (lane() == 0) assign(ys.at[output.item][at], addend ? sum + upcast(addend[at]) : sum);
}

EXPORT(gemv<bf16, bf16>)
EXPORT(gemv<bf16, float>)
EXPORT(gemv<float, float>)
