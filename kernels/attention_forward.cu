// O = softmax(scale Q K^T) V for one tile of queries. K and V have one buffer each, and one is fetched while the
// other is used.
//
// `log_sums`, [tokens, heads], gets each query's logarithm of the sum. The backward pass needs that in base 2,
// rounded as the scores were. `max_logits`, which may be null, gets its largest score.
#include "attention.cuh"

// The largest tiles that fit the registers, and in 81 KiB, so that an A100's multiprocessor holds two blocks.
template <class T, int KEY_BLOCKS>
using ForwardTiling = Tiling<T, KEY_BLOCKS <= 12 ? 2 : 1, KEY_BLOCKS <= 8 ? 4 : KEY_BLOCKS <= 12 ? 3 : 2>;

template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void attention_forward(
    const T* q_all, const T* k_all, const T* v_all, T* o, float* log_sums, float* log2_sums, float* max_logits,
    const i64* queries, const i64* keys, const float* gate_sums, AttentionMask mask, Heads heads) {
    using Tiles = ForwardTiling<T, KEY_BLOCKS>;
    constexpr int ROWS = Tiles::ROWS, STEP = Tiles::STEP;
    // Late queries see the most keys, so they start first.
    auto locate = [&] { return Band<Tiles, false>(gridDim.x - 1 - blockIdx.x, queries, keys, mask, heads); };
    auto band = locate();
    Shared shared;
    Tile<T> q(shared, Tiles::HEIGHT, KEY_BLOCKS), k(shared, STEP, KEY_BLOCKS), v(shared, STEP, VALUE_BLOCKS);
    TileLoader<T, STEP, KEY_BLOCKS, Tiles::THREADS> k_loader(band.by_visible_key(k_all, heads.key_dim));
    TileLoader<T, STEP, VALUE_BLOCKS, Tiles::THREADS> v_loader(band.by_visible_key(v_all, heads.value_dim));
    int key = band.first(), end = band.end();
    Tiles::template fetch_own<KEY_BLOCKS>(q, band.by_query(q_all, heads.key_dim), band.top);
    k_loader.fetch(k, key);

    Acc sums[ROWS][VALUE_BLOCKS] = {};
    OnlineSoftmax softmax[ROWS];
    do {
        Acc scores[ROWS][STEP];
        await_fetches();
        v_loader.fetch(v, key);
        dot_rows<KEY_BLOCKS>(scores, q, k);

        await_fetches();
        if (key + STEP * SIDE < end) k_loader.fetch(k, key + STEP * SIDE);
        band.score(scores, key, gate_sums);
        unrolled (int m = 0; m < ROWS; m++) {
            Acc shrink = softmax[m].weigh(scores[m]);
            // Most steps of a long row raise no maximum.
            if (__all_sync(ALL_LANES, shrink.v[0] == 1.0f && shrink.v[2] == 1.0f)) continue;
            unrolled (int b = 0; b < VALUE_BLOCKS; b++) sums[m][b] *= shrink;
        }
        weigh_rows(sums, scores, v);
    } while ((key += STEP * SIDE) < end);

    band = locate();
    unrolled (int m = 0; m < ROWS; m++) {
        int query = band.warp_top() + m * SIDE;
        Acc log2_sum = softmax[m].log2_sum();
        store_rows(band.by_query(o, heads.value_dim).from(query), sums[m], softmax[m].normaliser());
        store_column(band.by_query(log2_sums, 1).from(query), log2_sum);
        store_column(band.by_query(log_sums, 1).from(query), log2_sum * LN_2);
        if (max_logits) store_column(band.by_query(max_logits, 1).from(query), softmax[m].max_logit() * LN_2);
    }
}

EXPORT_FOR_HEADS(attention_forward)
