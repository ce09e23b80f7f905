// With P = exp2(scores - log_sum), and mean = dO . O - d log_sum for each query:
//
//   dS = P (dO V^T - mean)        dQ = scale dS K        dK = scale dS^T Q        dV = P^T dO
//
// dQ sums over keys, and dK and dV over queries. Two kernels each recompute the scores, so that every sum
// has one owner and none needs an atomic addition.
#include "attention.cuh"

// The largest tiles that fit the registers, and in 81 KiB; or for heads of 256, in 99 KiB. A warp's 16 keys take as
// many registers for dK and dV as 32 queries do for dQ.
template <class T, int KEY_BLOCKS>
using QueryTiling = Tiling<T, KEY_BLOCKS <= 8 ? 2 : 1, KEY_BLOCKS == 4 || KEY_BLOCKS == 12 ? 4 : 2>;
template <class T, int KEY_BLOCKS>
using KeyTiling = Tiling<T, 1, KEY_BLOCKS == 4 ? 4 : 2>;

template <int ROWS, int STEP> DEVICE void sum_rows(RowSums (&sums)[ROWS], Acc (&x)[ROWS][STEP]) {
    unrolled (int m = 0; m < ROWS; m++) unrolled (int n = 0; n < STEP; n++) sums[m] += x[m][n];
}

// dQ for one tile of queries. It also writes their `means`, and with gates the sums of the rows of dS. As in the
// forward pass, one of K and V is fetched while the other is used.
template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP) void attention_queries(
    const T* q_all, const T* k_all, const T* v_all, const T* o_all, const T* d_o_all, const float* log_sums,
    const float* d_log_sums, T* dq, float* means, float* by_query_sums,
    const i64* queries, const i64* keys, const float* gate_sums, AttentionMask mask, Heads heads) {
    using Tiles = QueryTiling<T, KEY_BLOCKS>;
    constexpr int ROWS = Tiles::ROWS, STEP = Tiles::STEP;
    auto locate = [&] { return Band<Tiles, false>(gridDim.x - 1 - blockIdx.x, queries, keys, mask, heads); };
    auto band = locate();
    Shared shared;
    Tile<T> q(shared, Tiles::HEIGHT, KEY_BLOCKS), d_o(shared, Tiles::HEIGHT, VALUE_BLOCKS);
    Tile<T> k(shared, STEP, KEY_BLOCKS), v(shared, STEP, VALUE_BLOCKS);
    TileLoader<T, STEP, KEY_BLOCKS, Tiles::THREADS> k_loader(band.by_visible_key(k_all, heads.key_dim));
    TileLoader<T, STEP, VALUE_BLOCKS, Tiles::THREADS> v_loader(band.by_visible_key(v_all, heads.value_dim));
    int key = band.first(), end = band.end();

    // O borrows the room of Q.
    static_assert(VALUE_BLOCKS <= KEY_BLOCKS);
    Tile<T> o(q.blocks, Tiles::HEIGHT, VALUE_BLOCKS);
    Tiles::template fetch_own<VALUE_BLOCKS>(o, band.by_query(o_all, heads.value_dim), band.top);
    Tiles::template fetch_own<VALUE_BLOCKS>(d_o, band.by_query(d_o_all, heads.value_dim), band.top);
    v_loader.fetch(v, key);
    await_fetches();
    Acc log_sum[ROWS], mean[ROWS];
    unrolled (int m = 0; m < ROWS; m++) {
        int query = band.warp_top() + m * SIDE, row = warp() * ROWS + m;
        auto by_row = [&](const float* tensor) {
            auto at = [&](int i) { return tensor ? band.by_query(tensor, 1)(query + Acc::row(i), 0) : 0.0f; };
            return Acc::of_rows(at(0), at(2));
        };
        RowSums products;
#pragma unroll 1
        for (int b = 0; b < VALUE_BLOCKS; b++) products += upcast(load(o(row, b))) * upcast(load(d_o(row, b)));
        log_sum[m] = by_row(log_sums), mean[m] = products.total() - by_row(d_log_sums);
        store_column(band.by_query(means, 1).from(query), mean[m]);
    }
    __syncthreads();
    Tiles::template fetch_own<KEY_BLOCKS>(q, band.by_query(q_all, heads.key_dim), band.top);

    Acc gradient[ROWS][KEY_BLOCKS] = {};
    RowSums gated[ROWS];
    do {
        Acc scores[ROWS][STEP], ds[ROWS][STEP];
        await_fetches();
        k_loader.fetch(k, key);
        dot_rows<VALUE_BLOCKS>(ds, d_o, v);

        await_fetches();
        if (key + STEP * SIDE < end) v_loader.fetch(v, key + STEP * SIDE);
        dot_rows<KEY_BLOCKS>(scores, q, k);
        band.score(scores, key, gate_sums);
        unrolled (int m = 0; m < ROWS; m++) unrolled (int n = 0; n < STEP; n++) {
            ds[m][n] = exp2_flushed(scores[m][n] - log_sum[m]) * (ds[m][n] - mean[m]);
        }
        if (gate_sums) sum_rows(gated, ds);
        weigh_rows(gradient, ds, k);
    } while ((key += STEP * SIDE) < end);

    band = locate();
    unrolled (int m = 0; m < ROWS; m++) {
        int query = band.warp_top() + m * SIDE;
        store_rows(band.by_query(dq, heads.key_dim).from(query), gradient[m], Acc::all(heads.scale));
        if (gate_sums) store_column(band.by_query(by_query_sums, 1).from(query), gated[m].total());
    }
}

// dK and dV for one tile of keys, summed over the query heads that share them. Where the sums of a whole
// row would not fit in registers, thread blocks share out its columns.
template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP) void attention_keys(
    const T* q_all, const T* k_all, const T* v_all, const T* d_o_all, const float* log_sums, const float* means, T* dk, T* dv,
    float* by_key_sums, const i64* queries, const i64* keys, const float* gate_sums, AttentionMask mask, Heads heads) {
    using Tiles = KeyTiling<T, KEY_BLOCKS>;
    constexpr int ROWS = Tiles::ROWS, STEP = Tiles::STEP, QUERIES = STEP * SIDE;
    constexpr int PARTS = KEY_BLOCKS + VALUE_BLOCKS > (IS_HALF<T> ? 20 : 8) ? 2 : 1;
    // A step needs both Q and dO at its start and at its end, so they cannot take turns. With two stages, the next
    // step is fetched during this one; heads of 256 have room for one.
    constexpr int STAGES = KEY_BLOCKS < 16 ? 2 : 1;
    struct Stage {
        Block<T> q[STEP * KEY_BLOCKS], d_o[STEP * VALUE_BLOCKS];
        float log_sum[QUERIES], mean[QUERIES];
    };
    int part = blockIdx.x % PARTS;
    // For one of the query heads in this key head's group.
    auto locate = [&](int member) { return Band<Tiles, true>(blockIdx.x / PARTS * heads.group + member, queries, keys, mask, heads); };
    auto band = locate(0);
    Shared shared;
    Tile<T> k(shared, Tiles::HEIGHT, KEY_BLOCKS), v(shared, Tiles::HEIGHT, VALUE_BLOCKS);
    Stage* stages = shared.take<Stage>(STAGES);
    Tiles::template fetch_own<KEY_BLOCKS>(k, band.by_key(k_all, heads.key_dim), band.top);
    Tiles::template fetch_own<VALUE_BLOCKS>(v, band.by_key(v_all, heads.value_dim), band.top);

    Acc d_keys[ROWS][KEY_BLOCKS / PARTS] = {}, d_values[ROWS][VALUE_BLOCKS / PARTS] = {};
    int member = 0;
    do {
        band = locate(member);
        int end = band.end();
        TileLoader<T, STEP, KEY_BLOCKS, Tiles::THREADS> q_loader(band.by_query(q_all, heads.key_dim));
        TileLoader<T, STEP, VALUE_BLOCKS, Tiles::THREADS> d_o_loader(band.by_query(d_o_all, heads.value_dim));
        auto fetch_step = [&](Stage& stage, int query) {
            if (query >= end) return;
            q_loader.fetch({stage.q, STEP, KEY_BLOCKS}, query), d_o_loader.fetch({stage.d_o, STEP, VALUE_BLOCKS}, query);
            if (int i = threadIdx.x; i < QUERIES) {
                i64 at = (band.queries.start + opaque(query + i)) * heads.count + band.head;
                bool present = query + i < int(band.queries.length);
                copy_async(stage.log_sum + i, log_sums + at, present), copy_async(stage.mean + i, means + at, present);
            }
        };
        // With gates, the sums of the columns of dS.
        RowSums gated[ROWS];
        fetch_step(stages[0], band.first());
        for (int query = band.first(), now = 0; query < end; query += QUERIES, now ^= STAGES - 1) {
            await_fetches();
            if (STAGES == 2) fetch_step(stages[now ^ 1], query + QUERIES);
            Stage& stage = stages[now];
            Tile<T> q(stage.q, STEP, KEY_BLOCKS), d_o(stage.d_o, STEP, VALUE_BLOCKS);
            // Transposed: keys down, queries across.
            Acc p[ROWS][STEP], ds[ROWS][STEP];
            dot_rows<VALUE_BLOCKS>(ds, v, d_o);
            dot_rows<KEY_BLOCKS>(p, k, q);
            band.score(p, query, gate_sums);
            unrolled (int n = 0; n < STEP; n++) unrolled (int m = 0; m < ROWS; m++) {
                p[m][n] = exp2_flushed(p[m][n] - Acc::by_col(stage.log_sum + n * SIDE));
                ds[m][n] = p[m][n] * (ds[m][n] - Acc::by_col(stage.mean + n * SIDE));
            }
            if (gate_sums) sum_rows(gated, ds);
            weigh_rows(d_keys, ds, q, part * KEY_BLOCKS / PARTS);
            weigh_rows(d_values, p, d_o, part * VALUE_BLOCKS / PARTS);
            if (STAGES == 1) __syncthreads(), fetch_step(stage, query + QUERIES);
        }
        // This frees the stages for the next head. And if no query sees these keys, their copies are still in flight.
        await_fetches();
        band = locate(member);
        unrolled (int m = 0; m < ROWS; m++) {
            auto sums = head_rows(by_key_sums, band.keys, band.head, heads.count, 1);
            if (gate_sums && part == 0) store_column(sums.from(band.warp_top() + m * SIDE), gated[m].total());
        }
    } while (++member < heads.group);

    unrolled (int m = 0; m < ROWS; m++) {
        int key = band.warp_top() + m * SIDE;
        store_rows(band.by_key(dk, heads.key_dim).from(key, part * KEY_BLOCKS / PARTS * SIDE), d_keys[m], Acc::all(heads.scale));
        store_rows(band.by_key(dv, heads.value_dim).from(key, part * VALUE_BLOCKS / PARTS * SIDE), d_values[m], Acc::all(1.0f));
    }
}

EXPORT_FOR_HEADS(attention_queries)
EXPORT_FOR_HEADS(attention_keys)
