// One head of one chunk, for the two kernels that work on chunks in parallel. Each warp owns 16 tokens,
// and the block goes through the key channels in slices of 16.
#pragma once
#include "recurrence.cuh"

// With a decay per channel, the decay between two tokens does not factor into one number for each
// without dividing. But it does for all pairs on opposite sides of one point: from j up to the point, and
// from the point on to i. Halving 16 tokens four times gives every pair such a point, so a block's pairs
// are four masked matmuls, exact for any gates.
struct Ladder {
    static constexpr int LEVELS = 4;
    // Within the token's aligned group of 2^level: from the group's start through the token, from after
    // the token through the group's end, and over the whole group.
    Acc inward, outward, total;

    DEVICE explicit Ladder(Acc alpha) : inward(alpha), outward(Acc::all(1.0f)), total(alpha) {}

    static DEVICE bool is_later(int level, int row) { return row >> level & 1; }
    // Whether tokens i > j part at this level.
    static DEVICE bool parts(int level, int i, int j) { return i > j && (i ^ j) >> level == 1; }

    // Each token's decay between itself and the middle of its group of 2^(level + 1).
    DEVICE Acc to_middle(int level) const {
        return Acc::make([&](int i) { return is_later(level, Acc::row(i)) ? inward.v[i] : outward.v[i]; });
    }

    DEVICE void climb(int level) {
        Acc other = Acc::make([&](int i) {
            return __shfl_xor_sync(ALL_LANES, level < 3 ? total.v[i] : total.v[i ^ 2], (4 << level) % WARP);
        });
        inward *= Acc::make([&](int i) { return is_later(level, Acc::row(i)) ? other.v[i] : 1.0f; });
        outward *= Acc::make([&](int i) { return is_later(level, Acc::row(i)) ? 1.0f : other.v[i]; });
        total *= other;
    }
};

// The decays between this warp's tokens and the ends of the chunk.
struct Reach {
    Acc from_start, to_end, whole;
};

template <class T, int DECAY> struct Chunk {
    static constexpr int N = WARPS<T>;
    Heads heads;
    int head;
    Span rows;
    Rows<const T> q, k;
    Rows<const float> g;
    // In shared memory: one slice of q, k and g, and a number for each token.
    Tile<T> q_slice, k_slice;
    Tile<float> g_slice;
    Triangle<float> between;  // per head: the decay of each pair
    float *beta, *alpha, *from_start, *to_end;
    float* totals;  // per channel: each warp's total decay for the slice

    // `number` counts the heads of each chunk, and then the chunks.
    DEVICE Chunk(u32 number, Shared& shared, const T* q_all, const T* k_all, const float* g_all, const i64* spans, Heads heads)
        : heads(heads), head(number % heads.count), q_slice(shared, N, 1), k_slice(shared, N, 1), g_slice(shared, DECAY == PER_CHANNEL ? N : 0, 1) {
        auto numbers = [&](bool needed) { return shared.take<float>(needed ? CHUNK<T> : 0); };
        beta = numbers(true), totals = numbers(DECAY == PER_CHANNEL);
        alpha = numbers(DECAY == PER_HEAD), from_start = numbers(DECAY == PER_HEAD), to_end = numbers(DECAY == PER_HEAD);
        i64 index = number / heads.count;
        Span sequence = Span::of(spans, Span::find(spans, heads.sequences, index));
        i64 skipped = (index - sequence.first_tile) * CHUNK<T>;
        rows = {sequence.start + skipped, min(sequence.length - skipped, i64(CHUNK<T>))};
        q = head_rows(q_all, rows, head / heads.group, heads.count / heads.group, heads.key_dim);
        k = head_rows(k_all, rows, head / heads.group, heads.count / heads.group, heads.key_dim);
        g = own(g_all, DECAY == PER_CHANNEL ? heads.key_dim : 1);
    }

    // The chunk's part of a tensor with `width` numbers for each token and value head.
    template <class E> DEVICE Rows<E> own(E* tensor, int width) const {
        return head_rows(tensor, rows, head, heads.count, width);
    }

    // Fills in the numbers of each token, to be read after the next barrier. Without the delta rule there
    // is no `beta_all`. What `of_pairs` reads goes into `rest`, which the caller may reuse after its last call.
    DEVICE void load_scalars(const T* beta_all, Shared rest) {
        between = {rest.take<Block<float>>(TRIANGLE<T>)};
        int j = threadIdx.x;
        if (j < CHUNK<T>) {
            beta[j] = j >= rows.length ? 0.0f : beta_all ? upcast(own(beta_all, 1).at(j, 0)) : 1.0f;
            if (DECAY == PER_HEAD) alpha[j] = j < rows.length ? expf(g.at(j, 0)) : 1.0f;
        }
        if (DECAY != PER_HEAD) return;
        __syncthreads();
        if (j >= CHUNK<T>) return;
        float before = 1.0f, after = 1.0f;
#pragma unroll 4
        for (int i = 0; i < CHUNK<T>; i++) {
            (i <= j ? before : after) *= alpha[i];
            if (i / SIDE >= j / SIDE) between(i / SIDE, j / SIDE).at(i % SIDE, j % SIDE) = after;
        }
        from_start[j] = before, to_end[j] = after;
    }

    DEVICE void fetch_slice(int slice) const {
        fetch(q_slice, q.from(0, slice * SIDE));
        fetch(k_slice, k.from(0, slice * SIDE));
        if constexpr (DECAY == PER_CHANNEL) fetch(g_slice, g.from(0, slice * SIDE));
    }

    // The foot of this warp's ladder. Only a decay per channel climbs it; for the others it stays at one.
    DEVICE Ladder ladder() const {
        if (DECAY != PER_CHANNEL) return Ladder(Acc::all(1.0f));
        Acc g = load(g_slice(warp(), 0));
        return Ladder(Acc::make([&](int i) { return expf(g.v[i]); }));
    }

    DEVICE void share_total(const Ladder& top) const {
        if (DECAY == PER_CHANNEL) top.total.first_row_to(totals + warp() * SIDE);
    }

    // The decay across another warp's tokens, as far as it is not in `of_pairs`.
    DEVICE Acc across(int other) const {
        return DECAY == PER_CHANNEL ? Acc::by_col(totals + other * SIDE) : Acc::all(1.0f);
    }

    // The decay of a block of pairs, if it is the same for all channels.
    DEVICE Acc of_pairs(int row, int col) const { return DECAY == PER_HEAD ? load(between(row, col)) : Acc::all(1.0f); }

    // Needs a barrier after `share_total`.
    DEVICE Reach reach(const Ladder& top) const {
        if (DECAY == PER_HEAD) {
            int first = warp() * SIDE;
            return {Acc::by_row(from_start + first), Acc::by_row(to_end + first), Acc::all(from_start[CHUNK<T> - 1])};
        }
        Reach reach = {top.inward, top.outward, Acc::all(1.0f)};
        unrolled (int other = 0; other < N; other++) {
            Acc total = across(other);
            if (other < warp()) reach.from_start *= total;
            if (other > warp()) reach.to_end *= total;
            reach.whole *= total;
        }
        return reach;
    }
};

// Every combination of type and rule.
#define EXPORT_FOR_RULES(kernel) EXPORT_FOR_DECAYS(kernel, bf16) EXPORT_FOR_DECAYS(kernel, float)
#define EXPORT_FOR_DECAYS(kernel, T) EXPORT_FOR_WRITES(kernel, T, NO_DECAY) EXPORT_FOR_WRITES(kernel, T, PER_HEAD) EXPORT_FOR_WRITES(kernel, T, PER_CHANNEL)
#define EXPORT_FOR_WRITES(kernel, T, DECAY) EXPORT(kernel<T, DECAY, false>) EXPORT(kernel<T, DECAY, true>)
