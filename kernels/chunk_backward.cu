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
#include "chunk.cuh"

// The gradients of this warp's 16 tokens in one slice.
template <class T> struct Sums {
    Acc dq = {}, d_read = {}, dw = {};
    Acc later = {};  // the terms that end at a token, less those that start at it

    // `into` is the gradient of `operand`, which is a token's own q, k or w times `decay`.
    DEVICE void add(Acc& sum, float sign, Acc into, Acc decay, Frag<T> operand) {
        sum += into * decay;
        later += into * widen(operand) * sign;
    }
};

// For each token t: `later` summed over tokens from t on, `earlier` over tokens before t, and `always` over
// all. `totals` is shared memory for three rows of 16 from each warp.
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
        all_earlier.v[i + 2] = 0.0f;
    }
    // What this warp adds to the warps before it, to itself, and to those after it.
    (later + always).first_row_to(totals + (3 * warp()) * SIDE);
    always.first_row_to(totals + (3 * warp() + 1) * SIDE);
    (all_earlier + always).first_row_to(totals + (3 * warp() + 2) * SIDE);
    __syncthreads();
    unrolled (int other = 0; other < N; other++) {
        own += Acc::by_col(totals + (3 * other + (warp() >= other) + (warp() > other)) * SIDE);
    }
    return own;
}

// Without the delta rule E is `v`; with it, `errors`. dq and dk are written for each value head.
template <class T, int DECAY, bool DELTA>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void chunk_backward(
    const T* q_all, const T* k_all, const T* v, const float* g, const T* beta_all, const T* errors, const T* states,
    const T* d_states, const T* d_o, const T* dv, T* dq, T* dk, float* dg, T* d_beta, const i64* spans, Heads heads) {
    constexpr int N = WARPS<T>;
    int slices = blocks_in(heads.key_dim), value_blocks = blocks_in(heads.value_dim), first = warp() * SIDE;
    Shared shared;
    Chunk<T, DECAY> chunk(shared, q_all, k_all, g, spans, heads);
    Triangle<T> by_q{shared.take<Block<T>>(TRIANGLE<T>)}, by_k{shared.take<Block<T>>(DELTA ? TRIANGLE<T> : 0)};
    Tile<T> shared_q(shared, N, 1), shared_k(shared, DELTA ? N : 0, 1), shared_w(shared, N, 1);
    float *own_pair = shared.take<float>(CHUNK<T>), *dv_dot_e = shared.take<float>(CHUNK<T>);
    float* totals = shared.take<float>(3 * CHUNK<T>);
    Tile<T> e(shared, N, value_blocks), d_out(shared, N, value_blocks), d_value(shared, DELTA ? N : 0, value_blocks);
    Tile<T> state(shared, 1, value_blocks), d_state(shared, 1, value_blocks);

    fetch(d_out, chunk.own(d_o, heads.value_dim));
    if constexpr (DELTA) {
        fetch(d_value, chunk.own(dv, heads.value_dim));
        fetch(e.blocks, tile_in(errors, blockIdx.x, N, value_blocks).blocks, N * value_blocks);
    } else {
        fetch(e, chunk.own(v, heads.value_dim));
    }
    chunk.fetch_slice(0);
    chunk.load_scalars(beta_all);
    await_fetches();

    for (int col = 0; col <= warp(); col++) {
        Acc with_q = {}, with_k = {};
        for (int b = 0; b < value_blocks; b++) {
            Frag<T> error = load(e(col, b));
            mma(with_q, load(d_out(warp(), b)), error);
            if (DELTA) mma(with_k, load(d_value(warp(), b)), error);
        }
        // A token's pair with itself has no decay, and stays out of dg.
        unrolled (int i = 0; i < 8; i++) {
            if (col < warp() || Acc::row(i) != Acc::col(i)) continue;
            own_pair[first + Acc::row(i)] = with_q.v[i] * heads.scale, dv_dot_e[first + Acc::row(i)] = with_k.v[i];
        }
        auto below = [&](int i, int j) { return col < warp() || i > j; };
        Acc decay = chunk.of_pairs(warp(), col);
        store(by_q(warp(), col), narrow<T>((with_q * decay * heads.scale).where(below)));
        if (DELTA) store(by_k(warp(), col), narrow<T>((-with_k * decay).where(below)));
    }

    // Summed over the slices: dbeta, and the three parts of a dg that all channels share.
    RowSums beta_sum, later_sum, earlier_sum, always_sum;
    // The state's slice is fetched during the first half of a turn, and the next q, k and g during the second.
    for (int slice = 0; slice < slices; slice++) {
        await_fetches();
        fetch(state.blocks, &tile_in(states, blockIdx.x, slices, value_blocks)(slice, 0), value_blocks);
        fetch(d_state.blocks, &tile_in(d_states, blockIdx.x, slices, value_blocks)(slice, 0), value_blocks);
        Acc q = widen(load(chunk.q_slice(warp(), 0))), k = widen(load(chunk.k_slice(warp(), 0)));
        Acc beta = Acc::by_row(chunk.beta + first), w = k * beta;
        Ladder ladder = chunk.ladder();
        Sums<T> sums;
        if constexpr (DECAY == PER_CHANNEL) {
#pragma unroll 1
            for (int level = 0; level < Ladder::LEVELS; level++) {
                auto parts = [&](int i, int j) { return Ladder::parts(level, i, j); };
                auto parts_t = [&](int j, int i) { return Ladder::parts(level, i, j); };
                Acc decay = ladder.to_middle(level), into_w = {};
                Frag<T> written = narrow<T>(w * decay), written_t = transpose(written);
                auto pairs_of = [&](Block<T>& da, Acc reader, Acc& sum) {
                    Frag<T> operand = narrow<T>(reader * decay);
                    Acc into = {};
                    mma(into, narrow<T>(widen(load(da)).where(parts)), written_t);
                    mma(into_w, narrow<T>(widen(load_t(da)).where(parts_t)), transpose(operand));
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
            carried += widen(load(state(0, b))) * widen(load(d_state(0, b)));
        }
        Reach reach = chunk.reach(ladder);
        Acc own = Acc::by_row(own_pair + first);
        dq_in *= reach.from_start * heads.scale, minus_dk_in *= reach.from_start, dk_out *= reach.to_end;
        Acc dw = sums.dw + dk_out + own * q;
        store(chunk.own(dq, heads.key_dim).from(first, slice * SIDE), narrow<T>(sums.dq + dq_in + own * w));
        store(chunk.own(dk, heads.key_dim).from(first, slice * SIDE), narrow<T>(sums.d_read - minus_dk_in + dw * beta));
        beta_sum += k * dw;
        Acc later = sums.later + q * dq_in - k * minus_dk_in, earlier = w * dk_out, always = carried * reach.whole;
        if constexpr (DECAY == PER_CHANNEL) {
            store(chunk.own(dg, heads.key_dim).from(first, slice * SIDE), gate_gradient<N>(later, earlier, always, totals));
        } else {
            later_sum += later, earlier_sum += earlier, always_sum += always;
        }
    }
    if constexpr (DECAY == PER_HEAD) {
        store(chunk.own(dg, 1).from(first), gate_gradient<N>(later_sum.total(), earlier_sum.total(), always_sum.total(), totals));
    }
    if constexpr (DELTA) {
        Acc beta = Acc::by_row(chunk.beta + first), scaled = Acc::by_row(dv_dot_e + first), summed = beta_sum.total();
        Acc gradient = Acc::make([&](int i) { return fabsf(beta.v[i]) > 1e-12f ? scaled.v[i] / beta.v[i] : summed.v[i]; });
        store(chunk.own(d_beta, 1).from(first), narrow<T>(gradient));
    }
}

EXPORT_FOR_RULES(chunk_backward)
