// What the attention kernels share (after Dao, FlashAttention-2). A thread block keeps one tile of queries
// or keys, 16 rows to a warp, and the other side streams past it in steps. Scores never leave the
// registers. They are in units of ln 2, so that the softmax is one exp2.
#pragma once
#include "tile.cuh"

constexpr float LOG2_E = 1.4426950408889634f;

// A thread block's sequence and rows, and who sees whom. Rows count from the sequence's start.
struct Band {
    Span queries, keys;
    int top;     // the block's first row, among the queries or among the keys
    int cached;  // keys before the first query's own
    int window;
    int hidden;  // the first key that no query sees

    DEVICE Band(const i64* all_queries, const i64* all_keys, bool of_keys, int tile, int height, Sight sight, Heads heads) : window(sight.window) {
        int sequence = Span::find(of_keys ? all_keys : all_queries, heads.sequences, tile);
        queries = Span::of(all_queries, sequence), keys = Span::of(all_keys, sequence);
        top = (tile - (of_keys ? keys : queries).first_tile) * height;
        cached = keys.length - queries.length, hidden = sight.past_only ? cached : 0x7fffffff;
    }

    DEVICE bool sees(int query, int key) const { return u32(query + cached - key) < u32(window) && key < hidden; }

    // Whether every pair, or no pair, of a 16 x 16 block with this corner is visible.
    DEVICE bool sees_all(int query, int key) const { return sees(query, key + SIDE - 1) && sees(query + SIDE - 1, key); }
    DEVICE bool sees_none(int query, int queries, int key, int keys) const {
        return query + queries - 1 + cached < key || query + cached - (key + keys - 1) >= window || key >= hidden;
    }

    // The keys that `height` queries from `top` see, and the queries that see `height` keys from `top`.
    DEVICE int first_key() const { return max(top + cached - window + 1, 0); }
    DEVICE int end_key(int height) const { return min(i64(top) + height + cached, min(keys.length, i64(hidden))); }
    DEVICE int first_query() const { return max(top - cached, 0); }
    DEVICE int end_query(int height) const { return top >= hidden ? 0 : min(i64(top) + height - 1 - cached + window, queries.length); }

    // Starts the products of a step's queries and keys at their forget gates, if there are any. The rows are
    // the keys if `TRANSPOSED`.
    template <bool TRANSPOSED, int STEP> DEVICE void gate(Acc (&products)[STEP], const float* sums, int head, int query, int key, Heads heads) const {
        if (!sums) return;
        auto sum = [&](int row) { return LongSum::at(sums, (keys.start + row) * heads.count + head); };
        float unscale = 1.0f / heads.scale;
        unrolled (int n = 0; n < STEP; n++) {
            products[n] = Acc::make([&](int i) {
                int across = n * SIDE + Acc::col(i), own = cached + query + (TRANSPOSED ? across : Acc::row(i));
                int seen = key + (TRANSPOSED ? Acc::row(i) : across);
                return own < keys.length && seen <= own ? (sum(own) - sum(seen)) * unscale : 0.0f;
            });
        }
    }
};

// Two buffers for a step of rows from two tensors: one is fetched while the other is used.
template <class T, int STEP, int KEY_BLOCKS, int VALUE_BLOCKS> struct Stream {
    static constexpr int ROWS = STEP * SIDE, SIZE = STEP * (KEY_BLOCKS + VALUE_BLOCKS);
    Block<T>* blocks;

    DEVICE explicit Stream(Shared& shared) : blocks(shared.take<Block<T>>(2 * SIZE)) {}
    // The rows as wide as keys, and those as wide as values.
    DEVICE Tile<T> keys(int step) const { return {blocks + step % 2 * SIZE, STEP, KEY_BLOCKS}; }
    DEVICE Tile<T> values(int step) const { return {keys(step).blocks + STEP * KEY_BLOCKS, STEP, VALUE_BLOCKS}; }

    DEVICE void fetch_step(int step, Rows<const T> key_rows, Rows<const T> value_rows) const {
        fetch(keys(step), key_rows), fetch(values(step), value_rows);
    }
};

// The softmax weights of raw products. The product is rounded before the subtraction, as in the forward
// pass, so that the largest of huge scores still gets a weight of one.
DEVICE Acc weights(Acc products, Acc log_sum, Heads heads) {
    return Acc::make([&](int i) { return exp2f(__fmul_rn(products.v[i], heads.scale * LOG2_E) - log_sum.v[i]); });
}

// out[n] += (this warp's rows of `own`) (block row n of `other`)^T.
template <int WIDTH, class T, int STEP> DEVICE void dot_rows(Acc (&out)[STEP], Tile<T> own, Tile<T> other) {
#pragma unroll(IS_HALF<T> ? 4 : 1)
    for (int b = 0; b < WIDTH; b++) {
        Frag<T> left = load(own(warp(), b));
        unrolled (int n = 0; n < STEP; n++) mma(out[n], left, load(other(n, b)));
    }
}

// out += weights (the block columns of `other` from `first`).
template <class T, int WIDTH, int STEP> DEVICE void weigh_rows(Acc (&out)[WIDTH], Acc (&weights)[STEP], Tile<T> other, int first = 0) {
    unrolled (int n = 0; n < STEP; n++) {
        Frag<T> left = narrow<T>(weights[n]);
        unrolled (int b = 0; b < WIDTH; b++) mma(out[b], left, load_t(other(n, first + b)));
    }
}

template <class T, int WIDTH> DEVICE void store_rows(Rows<T> to, Acc (&x)[WIDTH], Acc factor) {
    unrolled (int b = 0; b < WIDTH; b++) store(to.from(0, b * SIDE), narrow<T>(x[b] * factor));
}

// The widths of keys and values, in blocks. The third is MLA's.
#define EXPORT_FOR_HEADS(kernel) EXPORT_FOR_WIDTHS(kernel, bf16) EXPORT_FOR_WIDTHS(kernel, float)
#define EXPORT_FOR_WIDTHS(kernel, T) EXPORT(kernel<T, 4, 4>) EXPORT(kernel<T, 8, 8>) EXPORT(kernel<T, 12, 8>) EXPORT(kernel<T, 16, 16>)
