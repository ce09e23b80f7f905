// The gradients of q, k, g and beta for one head of one chunk, given its S, dS, E and Y = [dO; -dV]:
//
//   dA = Y E^T, below the diagonal        d[Q_in; K_in] = Y S^T        dK_out = E dS^T
//
// A key plays two parts: it reads, as a query does, and it is written, as w = beta k. So
// dk = d_read + beta dw, and dbeta = k . dw. That equals dV . E / beta, which has no terms that cancel when
// keys repeat, and so is used wherever beta is not vanishingly small.
//
// dg_t sums the terms whose decay includes alpha_t: all that end at or after t, less those that also start
// there. Both sides of that difference use the same rounded operands, so it cancels in bf16 as in f32.
//
// All four gradients are sums over the value columns. A thread block takes up to 128 of those, which keeps it within
// 81 KiB, and the host adds up the parts of a wider head.
#include "chunk.cuh"

constexpr int PART_BLOCKS = 8;

// The gradients of this warp's 16 tokens in one slice.
template <class T> struct Sums {
    Acc dq = {}, d_read = {}, dw = {};
    Acc later = {};  // the terms that end at a token, less those that start at it

    // `into` is the gradient of `operand`, which is a token's own q, k or w times `decay`.
    DEVICE void add(Acc& sum, float sign, Acc into, Acc decay, Frag<T> operand) {
        sum += into * decay;
        later += into * upcast(operand) * sign;
    }
};

// For each token t: `later` summed over tokens from t on, `earlier` over tokens before t, and `always` over
// all. `totals` is shared memory for two rows of 16 from each warp.
template <int N> DEVICE Acc gate_gradient(Acc later, Acc earlier, Acc always, float* totals) {
    int g = lane() / 4;
    unrolled (int step = 1; step < 8; step *= 2) unrolled (int i = 0; i < 8; i++) {
        float below = __shfl_down_sync(ALL_LANES, later.v[i], 4 * step), above = __shfl_up_sync(ALL_LANES, earlier.v[i], 4 * step);
        later.v[i] += g + step < 8 ? below : 0.0f;
        earlier.v[i] += g >= step ? above : 0.0f;
    }
    // Rows 0 to 7 and rows 8 to 15 are now summed apart.
    Acc own, all_earlier;
    unrolled (int i = 0; i < 8; i++) {
        if (i & 2) continue;
        float lower_later = __shfl_sync(ALL_LANES, later.v[i + 2], lane() % 4);
        float upper_earlier = __shfl_sync(ALL_LANES, earlier.v[i], 28 + lane() % 4);
        all_earlier.v[i] = upper_earlier + __shfl_sync(ALL_LANES, earlier.v[i + 2], 28 + lane() % 4);
        float before[2] = {__shfl_up_sync(ALL_LANES, earlier.v[i], 4), __shfl_up_sync(ALL_LANES, earlier.v[i + 2], 4)};
        later.v[i] += lower_later;
        own.v[i] = later.v[i] + (g > 0 ? before[0] : 0.0f);
        own.v[i + 2] = later.v[i + 2] + upper_earlier + (g > 0 ? before[1] : 0.0f);
        always.v[i] += always.v[i + 2];
        unrolled (int step = 4; step < WARP; step *= 2) always.v[i] += __shfl_xor_sync(ALL_LANES, always.v[i], step);
        always.v[i + 2] = always.v[i], all_earlier.v[i + 2] = 0.0f;
    }
    // What this warp adds to the warps before it, and to those after it.
    (later + always).first_row_to(totals + (2 * warp()) * SIDE);
    (all_earlier + always).first_row_to(totals + (2 * warp() + 1) * SIDE);
    __syncthreads();
    unrolled (int other = 0; other < N; other++) {
        own += other == warp() ? always : Acc::by_col(totals + (2 * other + (warp() > other)) * SIDE);
    }
    return own;
}

// Without the delta rule E is `v`; with it, `errors`. The gradients are written for each part of each value head.
template <class T, int DECAY, bool DELTA>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void chunk_backward(
    const T* q_all, const T* k_all, const T* v, const float* g, const T* beta_all, const T* errors, const T* states,
    const T* d_states, const T* d_o, const T* dv, T* dq, T* dk, float* dg, T* d_beta, const i64* spans, Heads heads) {
    constexpr int N = WARPS<T>;
    int slices = blocks_in(heads.key_dim), all_blocks = blocks_in(heads.value_dim), first = warp() * SIDE;
    int parts = all_blocks > PART_BLOCKS ? 2 : 1, part = blockIdx.x % parts, number = blockIdx.x / parts;
    int first_block = part * PART_BLOCKS, value_blocks = min(all_blocks - first_block, PART_BLOCKS);
    Shared shared;
    Chunk<T, DECAY> chunk(number, shared, q_all, k_all, g, spans, heads);
    Triangle<T> by_q{shared.take<Block<T>>(TRIANGLE<T>)}, by_k{shared.take<Block<T>>(DELTA ? TRIANGLE<T> : 0)};
    float* totals = shared.take<float>(2 * CHUNK<T>);
    Tile<T> e(shared, N, value_blocks), d_out(shared, N, value_blocks), d_value(shared, DELTA ? N : 0, value_blocks);
    // The loop over the slices reuses the room of the pairs' decays.
    Shared before_loop = shared;
    Tile<T> shared_q(shared, N, 1), shared_k(shared, DELTA ? N : 0, 1), shared_w(shared, N, 1);
    Tile<T> state(shared, 1, value_blocks), d_state(shared, 1, value_blocks);

    auto fetch_values = [&](Tile<T> to, const T* tensor) { fetch(to, chunk.own(tensor, heads.value_dim).from(0, first_block * SIDE)); };
    auto fetch_row = [&](Block<T>* to, const T* workspace, int height, int row) {
        fetch(to, &tile_in(workspace, opaque(number), height, all_blocks)(row, first_block), value_blocks);
    };
    auto output = [&](auto* tensor, int width) { return head_rows(tensor, chunk.rows, chunk.head * parts + part, heads.count * parts, width); };
    fetch_values(d_out, d_o);
    if constexpr (DELTA) {
        fetch_values(d_value, dv);
        for (int row = 0; row < N; row++) fetch_row(&e(row, 0), errors, N, row);
    } else {
        fetch_values(e, v);
    }
    chunk.fetch_slice(0);
    chunk.load_scalars(beta_all, before_loop);
    await_fetches();

    // A token's pair with itself has no decay, and stays out of dg.
    RowSums own_pair, beta_sum;
    for (int col = 0; col <= warp(); col++) {
        Acc with_q = {}, with_k = {};
        for (int b = 0; b < value_blocks; b++) {
            Frag<T> error = load_right(e(col, b));
            mma(with_q, load(d_out(warp(), b)), error);
            if (DELTA) mma(with_k, load(d_value(warp(), b)), error);
        }
        auto diagonal = [&](int i, int j) { return col == warp() && i == j; };
        auto below = [&](int i, int j) { return col < warp() || i > j; };
        own_pair += with_q.where(diagonal), beta_sum += with_k.where(diagonal);
        Acc decay = chunk.of_pairs(warp(), col);
        store(by_q(warp(), col), narrow<T>((with_q * decay * heads.scale).where(below)));
        if (DELTA) store(by_k(warp(), col), narrow<T>((-with_k * decay).where(below)));
    }
    Acc own = own_pair.total() * heads.scale, betas = Acc::by_row(chunk.beta + first);
    // So far that is dV . E. Where beta is too small to divide by, dbeta is summed over the slices instead.
    auto vanishes = [](float beta) { return fabsf(beta) <= 1e-12f; };
    beta_sum *= Acc::make([&](int i) { return vanishes(betas.v[i]) ? 0.0f : 1.0f / betas.v[i]; });

    // Summed over the slices: the three parts of a dg that all channels share.
    RowSums later_sum, earlier_sum, always_sum;
    // The state's slice is fetched during the first half of a turn, and the next q, k and g during the second.
    for (int slice = 0; slice < slices; slice++) {
        await_fetches();
        fetch_row(state.blocks, states, slices, slice), fetch_row(d_state.blocks, d_states, slices, slice);
        Acc q = upcast(load(chunk.q_slice(warp(), 0))), k = upcast(load(chunk.k_slice(warp(), 0)));
        Acc beta = Acc::by_row(chunk.beta + first), w = k * beta;
        Ladder ladder = chunk.ladder();
        Sums<T> sums;
        if constexpr (DECAY == PER_CHANNEL) {
#pragma unroll 1
            for (int level = 0; level < Ladder::LEVELS; level++) {
                auto here = [&](int i, int j) { return Ladder::parts(level, i, j); };
                auto here_t = [&](int j, int i) { return Ladder::parts(level, i, j); };
                Acc decay = ladder.to_middle(level), into_w = {};
                Frag<T> written = narrow<T>(w * decay), written_t = transpose(written);
                auto pairs_of = [&](Block<T>& da, Acc reader, Acc& sum) {
                    Frag<T> operand = narrow<T>(reader * decay);
                    Acc into = {};
                    mma(into, narrow<T>(upcast(load(da)).where(here)), written_t);
                    mma(into_w, narrow<T>(upcast(load_t(da)).where(here_t)), transpose(operand));
                    sums.add(sum, 1.0f, into, decay, operand);
                };
                pairs_of(by_q(warp(), warp()), q, sums.dq);
                if (DELTA) pairs_of(by_k(warp(), warp()), k, sums.d_read);
                sums.add(sums.dw, -1.0f, into_w, decay, written);
                ladder.climb(level);
            }
        }
        store(shared_q(warp(), 0), narrow<T>(q * ladder.inward));
        if (DELTA) store(shared_k(warp(), 0), narrow<T>(k * ladder.inward));
        store(shared_w(warp(), 0), narrow<T>(w * ladder.outward));
        chunk.share_total(ladder);

        await_fetches();
        if (slice + 1 < slices) chunk.fetch_slice(slice + 1);
        // Pairs with other warps' tokens, the farthest first, so that the sum can decay on its way here.
        constexpr int NEAREST = DECAY == PER_CHANNEL;
        Acc into_q = {}, into_k = {}, into_w = {};
        for (int col = 0; col <= warp() - NEAREST; col++) {
            Frag<T> written_t = load_t(shared_w(col, 0));
            into_q *= chunk.across(col), into_k *= chunk.across(col);
            mma(into_q, load(by_q(warp(), col)), written_t);
            if (DELTA) mma(into_k, load(by_k(warp(), col)), written_t);
        }
        for (int row = N - 1; row >= warp() + NEAREST; row--) {
            into_w *= chunk.across(row);
            mma(into_w, load_t(by_q(row, warp())), load_t(shared_q(row, 0)));
            if (DELTA) mma(into_w, load_t(by_k(row, warp())), load_t(shared_k(row, 0)));
        }
        sums.add(sums.dq, 1.0f, into_q, ladder.inward, load(shared_q(warp(), 0)));
        if (DELTA) sums.add(sums.d_read, 1.0f, into_k, ladder.inward, load(shared_k(warp(), 0)));
        sums.add(sums.dw, -1.0f, into_w, ladder.outward, load(shared_w(warp(), 0)));

        // Through the state, and each token's pair with itself.
        Acc dq_in = {}, minus_dk_in = {}, dk_out = {}, carried = {};
        for (int b = 0; b < value_blocks; b++) {
            Frag<T> s = load_t(state(0, b));
            mma(dq_in, load(d_out(warp(), b)), s);
            if (DELTA) mma(minus_dk_in, load(d_value(warp(), b)), s);
            mma(dk_out, load(e(warp(), b)), load_t(d_state(0, b)));
        }
        for (int b = warp(); DECAY != NO_DECAY && b < value_blocks; b += N) {
            carried += upcast(load(state(0, b))) * upcast(load(d_state(0, b)));
        }
        Reach reach = chunk.reach(ladder);
        dq_in *= reach.from_start * heads.scale, minus_dk_in *= reach.from_start, dk_out *= reach.to_end;
        Acc dw = sums.dw + dk_out + own * q;
        store(output(dq, heads.key_dim).from(first, slice * SIDE), narrow<T>(sums.dq + dq_in + own * w));
        store(output(dk, heads.key_dim).from(first, slice * SIDE), narrow<T>(sums.d_read - minus_dk_in + dw * beta));
        beta_sum += Acc::make([&](int i) { return vanishes(beta.v[i]) ? k.v[i] * dw.v[i] : 0.0f; });
        Acc later = sums.later + q * dq_in - k * minus_dk_in, earlier = w * dk_out, always = carried * reach.whole;
        if constexpr (DECAY == PER_CHANNEL) {
            store(output(dg, heads.key_dim).from(first, slice * SIDE), gate_gradient<N>(later, earlier, always, totals));
        } else {
            later_sum += later, earlier_sum += earlier, always_sum += always;
        }
    }
    if constexpr (DECAY == PER_HEAD) {
        store(output(dg, 1).from(first), gate_gradient<N>(later_sum.total(), earlier_sum.total(), always_sum.total(), totals));
    }
    if constexpr (DELTA) store(output(d_beta, 1).from(first), narrow<T>(beta_sum.total()));
}

EXPORT_FOR_RULES(chunk_backward)
