// Matmuls in which each group of neighbouring rows has its own matrix, as for experts. The groups' `offsets` are read on
// the device, so the host never waits to learn them, which cuBLAS's grouped GEMM would make it do.
//
// A thread block makes one square tile of the result, 128 x 128 in bf16, and each of its four warps a quarter.
#include "tile.cuh"

constexpr int GEMM_THREADS = 4 * WARP, STAGES = 4;
// In blocks: the depth of one stage, and the side of a warp's quarter.
constexpr int STEP = 2;
template <class T> constexpr int QUARTER = WARPS<T>;
template <class T> constexpr int TILE = 2 * QUARTER<T> * SIDE;

// One side of a tile's matmul, in a ring of stages. It is stored [side, depth], or [depth, side] if TRANSPOSED.
template <class T, bool TRANSPOSED> struct Operand {
    static constexpr int HEIGHT = TRANSPOSED ? STEP : 2 * QUARTER<T>, WIDTH = TRANSPOSED ? 2 * QUARTER<T> : STEP;
    TileLoader<T, HEIGHT, WIDTH, GEMM_THREADS> loader;
    Block<T>* ring;

    DEVICE Operand(Shared& shared, Rows<const T> matrix) : loader(matrix), ring(shared.take<Block<T>>(STAGES * HEIGHT * WIDTH)) {}
    DEVICE Tile<T> stage(int step) const { return {ring + step % STAGES * HEIGHT * WIDTH, HEIGHT, WIDTH}; }
    DEVICE void fetch(int step) const { loader.fetch(stage(step), TRANSPOSED ? step * STEP * SIDE : 0, TRANSPOSED ? 0 : step * STEP * SIDE); }
    DEVICE Frag<T> left(int step, int i, int k) const { return TRANSPOSED ? load_t(stage(step)(k, i)) : load(stage(step)(i, k)); }
    DEVICE Frag<T> right(int step, int j, int k) const { return TRANSPOSED ? load_t(stage(step)(k, j)) : load_right(stage(step)(j, k)); }
};

// c = a b^T, or c += that, for the tile at the top left of each matrix.
template <bool A_TRANSPOSED, bool B_TRANSPOSED, class T, class Out>
DEVICE void multiply(Rows<const T> a_matrix, Rows<const T> b_matrix, Rows<Out> c, int depth, bool accumulate) {
    constexpr int N = QUARTER<T>;
    Shared shared;
    Operand<T, A_TRANSPOSED> a(shared, a_matrix);
    Operand<T, B_TRANSPOSED> b(shared, b_matrix);
    int steps = (depth + STEP * SIDE - 1) / (STEP * SIDE), top = warp() / 2 * N, left = warp() % 2 * N;
    // Every step commits a group of copies, even an empty one, so that a fixed number of them may stay in flight.
    auto fetch = [&](int step) {
        if (step < steps) a.fetch(step), b.fetch(step);
        asm volatile("cp.async.commit_group;" ::: "memory");
    };
#pragma unroll 1
    for (int step = 0; step < STAGES - 1; step++) fetch(step);
    bool inside = c.has(top * SIDE, left * SIDE);
    Acc sums[N][N] = {};
    for (int step = 0; step < steps; step++) {
        asm volatile("cp.async.wait_group %0;" ::"n"(STAGES - 2) : "memory");
        __syncthreads();
        fetch(step + STAGES - 1);
        if (!inside) continue;
#pragma unroll(IS_HALF<T> ? STEP : 1)
        for (int k = 0; k < STEP; k++) {
            Frag<T> rights[N];
            unrolled (int j = 0; j < N; j++) rights[j] = b.right(step, left + j, k);
            unrolled (int i = 0; i < N; i++) {
                Frag<T> rows = a.left(step, top + i, k);
                unrolled (int j = 0; j < N; j++) mma(sums[i][j], rows, rights[j]);
            }
        }
    }
    unrolled (int i = 0; i < N; i++) unrolled (int j = 0; j < N; j++) {
        Rows<Out> block = c.from((top + i) * SIDE, (left + j) * SIDE);
        if (!block.has(0, 0)) continue;
        if (accumulate) sums[i][j] += Acc::make([&](int e) { return block(Acc::row(e), Acc::col(e)); });
        store(block, narrow<Out>(sums[i][j]));
    }
}

template <class E> DEVICE Rows<E> rows_of(E* matrix, i64 first, i64 end, int width) {
    return {matrix + first * width, width, int(end - first), width};
}

// c = a b[group]. `a` is [rows, depth], and `b` is [groups, depth, width], or [groups, width, depth] if TRANSPOSED.
//
// A group's tiles are numbered from offset / TILE + group, which leaves room for all of them whatever the offsets are.
// The thread blocks of the numbers in between have nothing to do.
template <class T, bool TRANSPOSED>
__global__ __launch_bounds__(GEMM_THREADS, 2) void grouped_matmul(const T* a, const T* b, T* c, const u32* offsets, int groups, int depth, int width, int accumulate) {
    int across = (width + TILE<T> - 1) / TILE<T>, tile = blockIdx.x / across, left = blockIdx.x % across * TILE<T>;
    auto first_tile = [&](int group) { return int(offsets[group] / TILE<T>) + group; };
    int group = last_at_most(groups, tile, first_tile);
    i64 top = offsets[group] + i64(tile - first_tile(group)) * TILE<T>, end = offsets[group + 1];
    if (top >= end) return;
    b += i64(group) * depth * width;
    auto own = TRANSPOSED ? rows_of(b, left, width, depth) : rows_of(b, 0, depth, width).from(0, left);
    multiply<false, !TRANSPOSED>(rows_of(a, top, end, depth), own, rows_of(c, top, end, width).from(0, left), depth, accumulate);
}

// dw[group] = dy^T x over the group's rows. `dy` is [rows, outputs] and `x` is [rows, inputs].
template <class T>
__global__ __launch_bounds__(GEMM_THREADS, 2) void grouped_matmul_weights(const T* dy, const T* x, float* dw, const u32* offsets, int outputs, int inputs, int accumulate) {
    int across = (inputs + TILE<T> - 1) / TILE<T>, down = (outputs + TILE<T> - 1) / TILE<T>, group = blockIdx.x / across / down;
    int top = blockIdx.x / across % down * TILE<T>, left = blockIdx.x % across * TILE<T>;
    i64 first = offsets[group], end = offsets[group + 1];
    auto own = rows_of(dw + i64(group) * outputs * inputs, top, outputs, inputs).from(0, left);
    multiply<true, true>(rows_of(dy, first, end, outputs).from(0, top), rows_of(x, first, end, inputs).from(0, left), own, end - first, accumulate);
}

EXPORT(grouped_matmul<bf16, false>)
EXPORT(grouped_matmul<bf16, true>)
EXPORT(grouped_matmul<float, false>)
EXPORT(grouped_matmul<float, true>)
EXPORT_FOR_TYPES(grouped_matmul_weights)
