// O = softmax(scale Q K^T) V for one tile of queries, with a running maximum and sum for each query.
// `log_sums`, [tokens, heads], gets each query's logarithm of the sum. The backward pass needs that in base 2,
// rounded as the scores were.
#include "attention.cuh"

template <class T, int KEY_BLOCKS, int VALUE_BLOCKS>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void attention_forward(
    const T* q_all, const T* k_all, const T* v_all, T* o, float* log_sums, float* log2_sums,
    const i64* queries, const i64* keys, const float* gate_sums, Sight sight, Heads heads) {
    constexpr int HEIGHT = WARPS<T> * SIDE, STEP = IS_HALF<T> && KEY_BLOCKS <= 8 ? WARPS<T> : WARPS<T> / 2;
    // Late queries see the most keys, so they start first.
    int head = blockIdx.x % heads.count, tile = (gridDim.x - 1 - blockIdx.x) / heads.count;
    Band band(queries, keys, false, tile, HEIGHT, sight, heads);
    auto k = head_rows(k_all, band.keys, head / heads.group, heads.count / heads.group, heads.key_dim);
    auto v = head_rows(v_all, band.keys, head / heads.group, heads.count / heads.group, heads.value_dim);
    Shared shared;
    Tile<T> q(shared, WARPS<T>, KEY_BLOCKS);
    Stream<T, STEP, KEY_BLOCKS, VALUE_BLOCKS> stream(shared);
    int query = band.top + warp() * SIDE, end = band.end_key(HEIGHT);
    fetch(q, head_rows(q_all, band.queries, head, heads.count, heads.key_dim).from(band.top));
    stream.fetch_step(0, k.from(band.first_key()), v.from(band.first_key()));

    // A finite start keeps a query that sees no key of its first step from making NaN.
    float tops[2] = {-3e38f, -3e38f};
    Acc sums[VALUE_BLOCKS] = {};
    RowSums running;
    for (int key = band.first_key(), step = 0; key < end; key += stream.ROWS, step++) {
        await_fetches();
        if (key + stream.ROWS < end) stream.fetch_step(step + 1, k.from(key + stream.ROWS), v.from(key + stream.ROWS));
        if (band.sees_none(query, SIDE, key, stream.ROWS)) continue;

        Acc scores[STEP] = {};
        band.gate<false>(scores, gate_sums, head, query, key, heads);
        dot_rows<KEY_BLOCKS>(scores, q, stream.keys(step));
        float raised[2] = {tops[0], tops[1]};
        unrolled (int n = 0; n < STEP; n++) {
            scores[n] = scores[n] * (heads.scale * LOG2_E);
            if (!band.sees_all(query, key + n * SIDE)) {
                unrolled (int i = 0; i < 8; i++) {
                    if (!band.sees(query + Acc::row(i), key + n * SIDE + Acc::col(i))) scores[n].v[i] = -INFINITY;
                }
            }
            unrolled (int i = 0; i < 8; i++) raised[i / 2 % 2] = fmaxf(raised[i / 2 % 2], scores[n].v[i]);
        }
        unrolled (int row = 0; row < 2; row++) raised[row] = max_lanes(raised[row], 4);
        Acc shrink = Acc::make([&](int i) { return exp2f(tops[i / 2 % 2] - raised[i / 2 % 2]); });
        tops[0] = raised[0], tops[1] = raised[1], running *= shrink;
        unrolled (int n = 0; n < STEP; n++) {
            scores[n] = Acc::make([&](int i) { return exp2f(scores[n].v[i] - tops[i / 2 % 2]); });
            running += scores[n];
        }
        unrolled (int b = 0; b < VALUE_BLOCKS; b++) sums[b] *= shrink;
        weigh_rows(sums, scores, stream.values(step));
    }
    Acc totals = running.total();
    auto own = [&](auto* tensor, int width) { return head_rows(tensor, band.queries, head, heads.count, width).from(query); };
    store_rows(own(o, heads.value_dim), sums, Acc::make([&](int i) { return 1.0f / totals.v[i]; }));
    Acc log2_sum = Acc::make([&](int i) { return tops[i / 2 % 2] + log2f(totals.v[i]); });
    store(own(log2_sums, 1), log2_sum), store(own(log_sums, 1), log2_sum * (1.0f / LOG2_E));
}

EXPORT_FOR_HEADS(attention_forward)
