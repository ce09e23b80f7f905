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
    if (cell.row < rows) Four::load(table + i64(ids[cell.row]) * width + cell.col, cell.left).store(out + cell.row * width + cell.col, cell.left);
}

// The reverse, onto a table of zeros. `order` lists the rows sorted by id, so that the first thread of each
// run can add up the whole run, in a fixed order.
template <class From, class To>
__global__ void scatter_rows(const From* x, const u32* ids, const u32* order, To* table, i64 rows, int width) {
    Cell cell(width);
    if (cell.row >= rows) return;
    u32 id = ids[order[cell.row]];
    if (cell.row > 0 && ids[order[cell.row - 1]] == id) return;
    Four sum = {};
    for (i64 i = cell.row; i < rows && ids[order[i]] == id; i++) sum = sum + Four::load(x + i64(order[i]) * width + cell.col, cell.left);
    sum.store(table + i64(id) * width + cell.col, cell.left);
}

// Adds up each `group` of neighbouring rows. The last group may be short.
template <class T> __global__ void sum_groups(const T* x, T* sums, i64 rows, int width, int group) {
    Cell cell(width);
    if (cell.row * group >= rows) return;
    Four sum = {};
    for (i64 row = cell.row * group; row < min(rows, (cell.row + 1) * group); row++) sum = sum + Four::load(x + row * width + cell.col, cell.left);
    sum.store(sums + cell.row * width + cell.col, cell.left);
}

template <class T> __global__ void add(const T* a, const T* b, T* sum, i64 count) {
    i64 at = 4 * thread_in_grid(), left = count - at;
    (Four::load(a + at, left) + Four::load(b + at, left)).store(sum + at, left);
}

#define EXPORT_FOR_PAIRS(kernel) EXPORT(kernel<bf16, bf16>) EXPORT(kernel<bf16, float>) EXPORT(kernel<float, bf16>) EXPORT(kernel<float, float>)
EXPORT_FOR_PAIRS(copy_columns)
EXPORT_FOR_PAIRS(gather_rows)
EXPORT_FOR_PAIRS(scatter_rows)
EXPORT_FOR_TYPES(sum_groups)
EXPORT_FOR_TYPES(add)
