// Moving, converting and adding up rows.
#include "rows.cuh"

// Copies `width` columns of `rows`, between matrices of any stride and type.
template <class From, class To>
__global__ void copy_columns(const From* from, To* to, i64 rows, i64 width, i64 from_stride, i64 to_stride) {
    i64 threads = (width + 3) / 4, row = thread_in_grid() / threads, col = (thread_in_grid() - row * threads) * 4;
    if (row < rows) Four::load(from + row * from_stride + col, width - col).store(to + row * to_stride + col, width - col);
}

template <class From, class To> __global__ void gather_rows(const From* table, const u32* ids, To* out, i64 rows, int width) {
    Cell cell(width);
    if (cell.row >= rows) return;
    u32 id = ids[cell.row];
    Four::load(table + i64(id) * width + cell.col, id == NO_ROW ? 0 : cell.left).store(out + cell.row * width + cell.col, cell.left);
}

// The reverse, onto a table of zeros. `order` lists the rows sorted by id, so that the first thread of each
// run can add up the whole run, in a fixed order.
template <class From, class To>
__global__ void scatter_rows(const From* x, const u32* ids, const u32* order, To* table, i64 rows, int width) {
    Cell cell(width);
    if (cell.row >= rows) return;
    u32 id = ids[order[cell.row]];
    if (id == NO_ROW || cell.row > 0 && ids[order[cell.row - 1]] == id) return;
    Four sum = {};
    for (i64 i = cell.row; i < rows && ids[order[i]] == id; i++) sum = sum + Four::load(x + i64(order[i]) * width + cell.col, cell.left);
    sum.store(table + i64(id) * width + cell.col, cell.left);
}

// y[t] = residual[t] + sum_j weight[t, j] x[places[t, j]]. `residual` may be null.
template <class T>
__global__ void combine(const T* x, const float* weight, const u32* places, const T* residual, T* y, i64 tokens, int terms, int width) {
    Cell cell(width);
    if (cell.row >= tokens) return;
    Four sum = Four::load(residual + cell.row * width + cell.col, residual ? cell.left : 0);
    for (i64 at = cell.row * terms; at < (cell.row + 1) * terms; at++) {
        if (places[at] != NO_ROW) sum = sum + Four::load(x + i64(places[at]) * width + cell.col, cell.left) * weight[at];
    }
    sum.store(y + cell.row * width + cell.col, cell.left);
}

// A warp takes one term. Each row of x is in exactly one.
template <class T>
__global__ void combine_backward(
    const T* x, const float* weight, const u32* places, const T* dy, T* dx, float* d_weight, i64 tokens, int terms, int width) {
    i64 at = thread_in_grid() / WARP;
    if (at >= tokens * terms) return;
    i64 row = i64(places[at]) * width;
    float sum = 0.0f;
    for (int col = 4 * lane(); places[at] != NO_ROW && col < width; col += 4 * WARP) {
        Four upstream = Four::load(dy + at / terms * width + col, width - col);
        sum += (upstream * Four::load(x + row + col, width - col)).sum();
        (upstream * weight[at]).store(dx + row + col, width - col);
    }
    sum = sum_lanes(sum);
    if (lane() == 0) d_weight[at] = sum;
}

// Makes one row of each `group` of neighbouring rows. The last group may be short.
template <class T, class F> DEVICE void fold_groups(const T* x, T* results, i64 rows, int width, int group, F combine) {
    Cell cell(width);
    if (cell.row * group >= rows) return;
    auto load = [&](i64 row) { return Four::load(x + row * width + cell.col, cell.left); };
    Four result = load(cell.row * group);
    for (i64 row = cell.row * group + 1; row < min(rows, (cell.row + 1) * group); row++) result = combine(result, load(row));
    result.store(results + cell.row * width + cell.col, cell.left);
}

template <class T> __global__ void sum_groups(const T* x, T* sums, i64 rows, int width, int group) {
    fold_groups(x, sums, rows, width, group, [](Four a, Four b) { return a + b; });
}

template <class T> __global__ void max_groups(const T* x, T* maxima, i64 rows, int width, int group) {
    fold_groups(x, maxima, rows, width, group, [](Four a, Four b) { return Four::make([&](int i) { return fmaxf(a.v[i], b.v[i]); }); });
}

template <class T> __global__ void add(const T* a, const T* b, T* sum, i64 count) {
    i64 at = 4 * thread_in_grid(), left = count - at;
    (Four::load(a + at, left) + Four::load(b + at, left)).store(sum + at, left);
}

// Writes a row of a KV cache, one further on at each replay of a CUDA graph.
template <class T> __global__ void append_row(const T* row, T* cache, const i64* replays, int width) {
    i64 at = 4 * thread_in_grid(), left = width - at;
    Four::load(row + at, left).store(cache + *replays * width + at, left);
}

// The last launch of a graph. It adds one to each number whose address is listed.
__global__ void advance(const i64* addresses, int count) {
    if (thread_in_grid() < count) ++*reinterpret_cast<i64*>(addresses[thread_in_grid()]);
}

#define EXPORT_FOR_PAIRS(kernel) EXPORT(kernel<bf16, bf16>) EXPORT(kernel<bf16, float>) EXPORT(kernel<float, bf16>) EXPORT(kernel<float, float>)
EXPORT_FOR_PAIRS(copy_columns)
EXPORT_FOR_PAIRS(gather_rows)
EXPORT_FOR_PAIRS(scatter_rows)
EXPORT_FOR_TYPES(combine)
EXPORT_FOR_TYPES(combine_backward)
EXPORT_FOR_TYPES(sum_groups)
EXPORT(max_groups<float>)
EXPORT_FOR_TYPES(add)
EXPORT_FOR_TYPES(append_row)
EXPORT(advance)
