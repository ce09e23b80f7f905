// What the tiled attention kernels share (after Dao, FlashAttention-2). A thread block keeps one tile of queries
// or keys, and the other side streams past it in steps. Scores never leave the registers.
#pragma once
#include "softmax.cuh"

// A kernel's tiles, in blocks: each warp keeps ROWS of its own side, and a step has STEP of the other. With two
// ROWS, each fragment of the step that a warp loads feeds two matmuls. `Tiling` in attention.rs has the same sizes.
template <class T, int ROWS_, int STEP_> struct Tiling {
    static constexpr int ROWS = IS_HALF<T> ? ROWS_ : 1, STEP = IS_HALF<T> ? STEP_ : 1;
    static constexpr int HEIGHT = WARPS<T> * ROWS, THREADS = WARPS<T> * WARP;

    // Starts filling the tile that the block keeps.
    template <int WIDTH> static DEVICE void fetch_own(Tile<T> to, Rows<const T> from, int top) {
        TileLoader<T, HEIGHT, WIDTH, THREADS>(from).fetch(to, top);
    }
};

// A thread block's sequence, head and rows, and who sees whom. Its own rows are keys if OF_KEYS, or else queries,
// and all rows count from the sequence's start.
//
// The main loops use every register. So a kernel finds its Band again after the loop, and does not keep it.
template <class Tiles, bool OF_KEYS> struct Band {
    static constexpr int ROWS = Tiles::ROWS, STEP = Tiles::STEP;
    Heads heads;
    Span queries, keys;
    int head;    // of the queries
    int top;     // the block's first row
    int cached;  // keys before the first query's own
    int window;
    int hidden;  // the first key that no query sees

    // `index` counts the heads of each tile, and then the tiles.
    DEVICE Band(u32 index, const i64* all_queries, const i64* all_keys, AttentionMask mask, Heads heads) : heads(heads), window(mask.window) {
        index = opaque(index), head = index % heads.count;
        int tile = index / heads.count, sequence = Span::find(OF_KEYS ? all_keys : all_queries, heads.sequences, tile);
        queries = Span::of(all_queries, sequence), keys = Span::of(all_keys, sequence);
        top = (tile - (OF_KEYS ? keys : queries).first_tile) * Tiles::HEIGHT * SIDE;
        cached = keys.length - queries.length, hidden = mask.past_only ? cached : keys.length;
    }

    // This sequence and head of a tensor shaped like q, or like k.
    template <class E> DEVICE Rows<E> by_query(E* tensor, int width) const { return head_rows(tensor, queries, head, heads.count, width); }
    template <class E> DEVICE Rows<E> by_key(E* tensor, int width) const {
        return head_rows(tensor, keys, head / heads.group, heads.count / heads.group, width);
    }
    // The same, as far as any query sees.
    template <class E> DEVICE Rows<E> by_visible_key(E* tensor, int width) const {
        return head_rows(tensor, {keys.start, hidden}, head / heads.group, heads.count / heads.group, width);
    }

    DEVICE int warp_top() const { return top + warp() * ROWS * SIDE; }

    // The rows of the other side that meet any of the block's own.
    DEVICE int first() const { return max(OF_KEYS ? top - cached : top + cached - window + 1, 0); }
    DEVICE int end() const {
        int bottom = top + Tiles::HEIGHT * SIDE;
        if (!OF_KEYS) return min(bottom + cached, hidden);
        return top >= hidden ? 0 : min(i64(bottom) - 1 - cached + window, queries.length);
    }

    // Turns this warp's matmuls with the step from row `other` into scores: gated, masked and scaled. Every
    // kernel rounds them alike, so that the largest of huge scores gets a weight of one in the backward pass too.
    DEVICE void score(Acc (&x)[ROWS][STEP], int other, const float* gate_sums) const {
        // From here on, a query goes by the row of its own key.
        int top = warp_top() + (OF_KEYS ? 0 : cached), left = other + (OF_KEYS ? cached : 0);
        if (gate_sums) gate(x, top, left, reinterpret_cast<const LongSum*>(gate_sums));
        // The band is convex, so two opposite corners tell whether it holds the whole step.
        if (!sees(top, left + STEP * SIDE - 1) || !sees(top + ROWS * SIDE - 1, left)) apply_mask(x, top, left);
        unrolled (int m = 0; m < ROWS; m++) unrolled (int n = 0; n < STEP; n++) {
            x[m][n] = Acc::make([&](int i) { return __fmul_rn(x[m][n].v[i], heads.scale * LOG2_E); });
        }
    }

private:
    DEVICE bool sees(int row, int col) const {
        int query = OF_KEYS ? col : row, key = OF_KEYS ? row : col;
        return u32(query - key) < u32(window) && key < hidden;
    }

    DEVICE void apply_mask(Acc (&x)[ROWS][STEP], int top, int left) const {
        top = opaque(top + Acc::row(0)), left = opaque(left + Acc::col(0));
        unrolled (int m = 0; m < ROWS; m++) unrolled (int n = 0; n < STEP; n++) unrolled (int i = 0; i < 8; i++) {
            if (!sees(top + m * SIDE + Acc::down(i), left + n * SIDE + Acc::across(i))) x[m][n].v[i] = -INFINITY;
        }
    }

    DEVICE void gate(Acc (&x)[ROWS][STEP], int top, int left, const LongSum* all_sums) const {
        auto sums = head_rows(all_sums, keys, head, heads.count, 1);
        auto sum = [&](int row) { return sums.at(min(row, sums.height - 1), 0); };
        float unscale = __fdividef(OF_KEYS ? -1.0f : 1.0f, heads.scale);
        top = opaque(top + Acc::row(0));
        unrolled (int n = 0; n < STEP; n++) {
            if (left + n * SIDE >= sums.height) break;
            unrolled (int m = 0; m < ROWS; m++) unrolled (int i = 0; i < 8; i++) {
                x[m][n].v[i] = fmaf(sum(top + m * SIDE + Acc::down(i)) - sum(left + n * SIDE + Acc::col(i)), unscale, x[m][n].v[i]);
            }
        }
    }
};

// out = (this warp's rows of `own`) `other`^T.
template <int WIDTH, class T, int ROWS, int STEP> DEVICE void dot_rows(Acc (&out)[ROWS][STEP], Tile<T> own, Tile<T> other) {
    unrolled (int m = 0; m < ROWS; m++) unrolled (int n = 0; n < STEP; n++) out[m][n] = {};
#pragma unroll(IS_HALF<T> ? WIDTH : 1)
    for (int b = 0; b < WIDTH; b++) {
        Frag<T> left[ROWS];
        unrolled (int m = 0; m < ROWS; m++) left[m] = load(own(warp() * ROWS + m, b));
        unrolled (int n = 0; n < STEP; n++) {
            Frag<T> right = load_right(other(n, b));
            unrolled (int m = 0; m < ROWS; m++) mma(out[m][n], left[m], right);
        }
    }
}

// out += weights (the block columns of `other` from `first`).
template <class T, int ROWS, int WIDTH, int STEP>
DEVICE void weigh_rows(Acc (&out)[ROWS][WIDTH], Acc (&weights)[ROWS][STEP], Tile<T> other, int first = 0) {
    unrolled (int n = 0; n < STEP; n++) {
        Frag<T> left[ROWS];
        unrolled (int m = 0; m < ROWS; m++) left[m] = narrow<T>(weights[m][n]);
        unrolled (int b = 0; b < WIDTH; b++) {
            Frag<T> right = load_t(other(n, first + b));
            unrolled (int m = 0; m < ROWS; m++) mma(out[m][b], left[m], right);
        }
    }
}

template <class T, int WIDTH> DEVICE void store_rows(Rows<T> to, Acc (&x)[WIDTH], Acc factor) {
    unrolled (int b = 0; b < WIDTH; b++) store(to.from(0, b * SIDE), narrow<T>(x[b] * factor));
}

// The widths of keys and values, in blocks. The third is MLA's.
#define EXPORT_FOR_HEADS(kernel) EXPORT_FOR_WIDTHS(kernel, bf16) EXPORT_FOR_WIDTHS(kernel, float)
#define EXPORT_FOR_WIDTHS(kernel, T) EXPORT(kernel<T, 4, 4>) EXPORT(kernel<T, 8, 8>) EXPORT(kernel<T, 12, 8>) EXPORT(kernel<T, 16, 16>)
