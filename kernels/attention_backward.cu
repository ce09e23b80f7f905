// With P = exp2(scores - log_sum), and mean = dO . O - d log_sum for each query:
//
//   dS = P (dO V^T - mean)        dQ = scale dS K        dK = scale dS^T Q        dV = P^T dO
//
// dQ sums over keys, and dK and dV over queries. Two kernels each recompute the scores, so that every sum
// has one owner and none needs an atomic addition.
#include "attention.cuh"

// dQ for one tile of queries. It also writes their `means`, and with gates the sums of the rows of dS.
template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void attention_queries(
    const T* q_all, const T* k_all, const T* v_all, const T* o_all, const T* d_o_all, const float* log_sums,
    const float* d_log_sums, T* dq, float* means, float* by_query_sums,
    const i64* queries, const i64* keys, const float* gate_sums, Sight sight, Heads heads) {
    constexpr int HEIGHT = WARPS<T> * SIDE, STEP = WARPS<T> / 2;
    int head = blockIdx.x % heads.count, tile = (gridDim.x - 1 - blockIdx.x) / heads.count;
    Band band(queries, keys, false, tile, HEIGHT, sight, heads);
    auto own = [&](auto* tensor, int width) { return head_rows(tensor, band.queries, head, heads.count, width); };
    auto k = head_rows(k_all, band.keys, head / heads.group, heads.count / heads.group, heads.key_dim);
    auto v = head_rows(v_all, band.keys, head / heads.group, heads.count / heads.group, heads.value_dim);
    Shared shared;
    Tile<T> q(shared, WARPS<T>, KEY_BLOCKS), d_o(shared, WARPS<T>, VALUE_BLOCKS);
    Stream<T, STEP, KEY_BLOCKS, VALUE_BLOCKS> stream(shared);
    int query = band.top + warp() * SIDE, end = band.end_key(HEIGHT);
    // O borrows the buffer of the second step, which has room for it.
    Tile<T> o(stream.keys(1).blocks, WARPS<T>, VALUE_BLOCKS);
    static_assert(WARPS<T> * VALUE_BLOCKS <= STEP * (KEY_BLOCKS + VALUE_BLOCKS));
    fetch(q, own(q_all, heads.key_dim).from(band.top));
    fetch(o, own(o_all, heads.value_dim).from(band.top));
    fetch(d_o, own(d_o_all, heads.value_dim).from(band.top));
    stream.fetch_step(0, k.from(band.first_key()), v.from(band.first_key()));
    auto by_query = [&](const float* tensor) {
        auto column = own(tensor, 1).from(query);
        return Acc::make([&](int i) { return tensor ? column(Acc::row(i), 0) : 0.0f; });
    };
    Acc log_sum = by_query(log_sums);
    RowSums products;
    await_fetches();
    for (int b = 0; b < VALUE_BLOCKS; b++) products += widen(load(o(warp(), b))) * widen(load(d_o(warp(), b)));
    Acc mean = products.total() - by_query(d_log_sums);
    store(own(means, 1).from(query), mean);

    Acc gradient[KEY_BLOCKS] = {};
    RowSums gated;
    for (int key = band.first_key(), step = 0; key < end; key += stream.ROWS, step++) {
        await_fetches();
        if (key + stream.ROWS < end) stream.fetch_step(step + 1, k.from(key + stream.ROWS), v.from(key + stream.ROWS));
        if (band.sees_none(query, SIDE, key, stream.ROWS)) continue;
        Acc scores[STEP] = {}, ds[STEP] = {};
        band.gate<false>(scores, gate_sums, head, query, key, heads);
        dot_rows<KEY_BLOCKS>(scores, q, stream.keys(step));
        dot_rows<VALUE_BLOCKS>(ds, d_o, stream.values(step));
        unrolled (int n = 0; n < STEP; n++) {
            Acc p = weights(scores[n], log_sum, heads);
            if (!band.sees_all(query, key + n * SIDE)) p = p.where([&](int i, int j) { return band.sees(query + i, key + n * SIDE + j); });
            ds[n] = p * (ds[n] - mean), gated += ds[n];
        }
        weigh_rows(gradient, ds, stream.keys(step));
    }
    store_rows(own(dq, heads.key_dim).from(query), gradient, Acc::all(heads.scale));
    if (gate_sums) store(own(by_query_sums, 1).from(query), gated.total());
}

// dK and dV for one tile of keys, summed over the query heads that share them. Where the sums of a whole
// row would not fit in registers, thread blocks share out its columns.
template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void attention_keys(
    const T* q_all, const T* k_all, const T* v_all, const T* d_o_all, const float* log_sums, const float* means, T* dk, T* dv,
    float* by_key_sums, const i64* queries, const i64* keys, const float* gate_sums, Sight sight, Heads heads) {
    constexpr int HEIGHT = WARPS<T> * SIDE, STEP = WARPS<T> / 2;
    constexpr int PARTS = KEY_BLOCKS + VALUE_BLOCKS > (IS_HALF<T> ? 20 : 8) ? 2 : 1;
    int key_heads = heads.count / heads.group, part = blockIdx.x % PARTS, key_head = blockIdx.x / PARTS % key_heads;
    Band band(queries, keys, true, blockIdx.x / PARTS / key_heads, HEIGHT, sight, heads);
    auto own = [&](auto* tensor, int width) { return head_rows(tensor, band.keys, key_head, key_heads, width); };
    Shared shared;
    Tile<T> k(shared, WARPS<T>, KEY_BLOCKS), v(shared, WARPS<T>, VALUE_BLOCKS);
    Stream<T, STEP, KEY_BLOCKS, VALUE_BLOCKS> stream(shared);
    // Each query's log_sum and mean, in two buffers like the stream's.
    float* numbers = shared.take<float>(4 * stream.ROWS);
    fetch(k, own(k_all, heads.key_dim).from(band.top));
    fetch(v, own(v_all, heads.value_dim).from(band.top));

    int key = band.top + warp() * SIDE, first = band.first_query();
    int steps = max(band.end_query(HEIGHT) - first + stream.ROWS - 1, 0) / stream.ROWS;
    auto query_at = [&](int step) { return first + step % steps * stream.ROWS; };
    auto fetch_step = [&](int step) {
        if (step >= steps * heads.group) return;
        int head = key_head * heads.group + step / steps;
        auto rows = [&](auto* tensor, int width) { return head_rows(tensor, band.queries, head, heads.count, width).from(query_at(step)); };
        stream.fetch_step(step, rows(q_all, heads.key_dim), rows(d_o_all, heads.value_dim));
        if (threadIdx.x < 2 * stream.ROWS) {
            auto column = rows(threadIdx.x < stream.ROWS ? log_sums : means, 1);
            int row = threadIdx.x % stream.ROWS;
            copy_async(numbers + step % 2 * 2 * stream.ROWS + threadIdx.x, &column.at(row, 0), column.has(row, 0));
        }
    };
    fetch_step(0);

    Acc d_keys[KEY_BLOCKS / PARTS] = {}, d_values[VALUE_BLOCKS / PARTS] = {};
    // With gates, the sums of the columns of dS, for each query head.
    RowSums gated;
    auto finish_head = [&](int step) {
        if (!gate_sums || part > 0 || step == 0 || step % steps > 0) return;
        store(head_rows(by_key_sums, band.keys, key_head * heads.group + step / steps - 1, heads.count, 1).from(key), gated.total());
        gated = {};
    };
    for (int step = 0; step < steps * heads.group; step++) {
        finish_head(step);
        await_fetches();
        fetch_step(step + 1);
        int query = query_at(step);
        if (band.sees_none(query, stream.ROWS, key, SIDE)) continue;
        // Transposed: keys down, queries across.
        const float* log_sum = numbers + step % 2 * 2 * stream.ROWS;
        Acc p[STEP] = {}, ds[STEP] = {};
        band.gate<true>(p, gate_sums, key_head * heads.group + step / steps, query, key, heads);
        dot_rows<KEY_BLOCKS>(p, k, stream.keys(step));
        unrolled (int n = 0; n < STEP; n++) {
            p[n] = weights(p[n], Acc::by_col(log_sum + n * SIDE), heads);
            if (!band.sees_all(query + n * SIDE, key)) p[n] = p[n].where([&](int j, int i) { return band.sees(query + n * SIDE + i, key + j); });
        }
        weigh_rows(d_values, p, stream.values(step), part * VALUE_BLOCKS / PARTS);
        dot_rows<VALUE_BLOCKS>(ds, v, stream.values(step));
        unrolled (int n = 0; n < STEP; n++) ds[n] = p[n] * (ds[n] - Acc::by_col(log_sum + stream.ROWS + n * SIDE)), gated += ds[n];
        weigh_rows(d_keys, ds, stream.keys(step), part * KEY_BLOCKS / PARTS);
    }
    finish_head(steps * heads.group);
    // Keys that no query sees have had no step, and a block must not end with copies in flight.
    await_fetches();
    store_rows(own(dk, heads.key_dim).from(key, part * KEY_BLOCKS / PARTS * SIDE), d_keys, Acc::all(heads.scale));
    store_rows(own(dv, heads.value_dim).from(key, part * VALUE_BLOCKS / PARTS * SIDE), d_values, Acc::all(1.0f));
}

EXPORT_FOR_HEADS(attention_queries)
EXPORT_FOR_HEADS(attention_keys)
