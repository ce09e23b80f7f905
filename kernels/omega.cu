// The Omega rule with a matrix memory; docs/omega.md derives it. For each chunk, with M the memory before it:
//
//   P[t] = alpha_t P[t - 1] + (gamma_t, placed on its window)        a_t = alpha_t a_(t - 1)
//   E = V - K M      O = scale diag(a) Q M + (S . P) E      M <- a_last M + K^T diag(P[last]) E
//
// with S = scale Q K^T. `a` is kept as one more column of P. As for the six rules, two kernels work on all
// chunks at once, and two walk the chunks with a thread block for each 16 columns of each memory.
#include "matmul.cuh"

constexpr int THREADS = 4 * WARP;

struct OmegaShape {
    int chunk, window;
    int squared;  // whether E has the term K M
    Heads heads;
};

// One head of one chunk, and its part of each kind of tensor.
struct Chunk {
    OmegaShape op;
    Span tokens, pairs;
    i64 number;  // among all chunks and heads
    int head, count, span;

    DEVICE Chunk(Span sequence, i64 chunk, int head, OmegaShape op) : op(op), head(head), span(op.chunk + op.window - 1) {
        i64 done = (chunk - sequence.first_tile) * op.chunk;
        count = min(sequence.length - done, i64(op.chunk)), number = chunk * op.heads.count + head;
        tokens = {sequence.start + done, count}, pairs = {chunk * span, span};
    }

    static DEVICE Chunk of_block(const i64* spans, OmegaShape op) {
        i64 chunk = blockIdx.x / op.heads.count;
        return {Span::of(spans, Span::find(spans, op.heads.sequences, chunk)), chunk, int(blockIdx.x % op.heads.count), op};
    }

    // Only a whole chunk moves the memory on.
    DEVICE bool whole() const { return count == op.chunk; }
    DEVICE float alpha(const float* g, int t) const { return g ? expf(by_token(g, 1).at(t, 0)) : 1.0f; }

    template <class E> DEVICE Rows<E> by_token(E* x, int width) const { return head_rows(x, tokens, head, op.heads.count, width); }
    template <class E> DEVICE Rows<E> by_pair(E* x, int width) const { return head_rows(x, pairs, head, op.heads.count, width); }
    template <class E> DEVICE Rows<E> memory(E* x) const { return matrix_in(x, number, op.heads.key_dim, op.heads.value_dim); }
    // A row for each token, with a column for each pair and one for the memory.
    template <class E> DEVICE Rows<E> square(E* x) const { return {x + number * op.chunk * (span + 1), span + 1, count, span + 1}; }
};

// A walking thread block's memory, and its 16 columns.
struct Strip {
    Span sequence;
    i64 memory, end;
    int head, first;

    DEVICE Strip(const i64* spans, OmegaShape op) {
        int strips = blocks_in(op.heads.value_dim);
        memory = blockIdx.x / strips, head = memory % op.heads.count, first = blockIdx.x % strips * SIDE;
        sequence = Span::of(spans, memory / op.heads.count);
        end = sequence.first_tile + (sequence.length + op.chunk - 1) / op.chunk;
    }

    template <class E> DEVICE Rows<E> of(Rows<E> x) const { return columns(x, first, SIDE); }

    // Its part of `to`, filled from `from`, or with zeros if that is null.
    DEVICE Rows<float> start(float* to, const float* from, Heads heads) const {
        auto own = [&](auto* x) { return of(matrix_in(x, memory, heads.key_dim, heads.value_dim)); };
        for_blocks(heads.key_dim, SIDE, [&](Corner at) { at.put(own(to), from ? at.of(own(from)) : Acc{}); });
        return own(to);
    }
};

// P and S.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void omega_scores(
    const T* q, const T* k, const T* gamma, const float* g, float* weights, float* scores, const i64* spans, OmegaShape op) {
    Chunk c = Chunk::of_block(spans, op);
    for (int i = threadIdx.x; i <= c.span; i += THREADS) {
        float weight = i == c.span;
        for (int t = 0; t < c.count; t++) {
            int lag = t + op.window - 1 - i;
            weight = c.alpha(g, t) * weight + (lag >= 0 ? c.by_token(gamma, op.window)(t, lag) : 0.0f);
            c.square(weights).at(t, i) = weight;
        }
    }
    int keys = op.heads.key_dim;
    for_blocks(c.count, c.span + 1, [&](Corner at) {
        at.put(c.square(scores), matmul<T>(at, keys, c.by_token(q, keys), transposed(c.by_pair(k, keys))) * op.heads.scale);
    });
}

// E, O and the memories. `states`, which may be null, gets the one before each chunk.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void omega_forward(
    const T* q_all, const T* k_all, const T* v, const float* h0, const float* weights, const float* scores,
    T* o, float* ht, float* errors, float* states, const i64* spans, OmegaShape op) {
    Strip strip(spans, op);
    int keys = op.heads.key_dim, values = op.heads.value_dim;
    auto m = strip.start(ht, h0, op.heads);
    for (i64 chunk = strip.sequence.first_tile; chunk < strip.end; chunk++) {
        Chunk c(strip.sequence, chunk, strip.head, op);
        auto q = c.by_token(q_all, keys), k = c.by_pair(k_all, keys);
        auto p = c.square(weights), s = c.square(scores);
        auto e = strip.of(c.by_pair(errors, values));
        for_blocks(c.span, SIDE, [&](Corner at) {
            at.put(e, at.of(strip.of(c.by_pair(v, values))) - matmul<T>(at, op.squared ? keys : 0, k, m));
        });
        for_blocks(c.count, SIDE, [&](Corner at) {
            Acc recalled = matmul<T>(at, keys, q, m) * at.of([&](int t, int) { return p(t, c.span) * op.heads.scale; });
            Acc mixed = matmul<T>(at, c.span, [&](int t, int i) { return s(t, i) * p(t, i); }, e);
            at.put(strip.of(c.by_token(o, values)), recalled + mixed);
        });
        for_blocks(keys, SIDE, [&](Corner at) {
            if (states) at.put(strip.of(c.memory(states)), at.of(m));
            if (!c.whole()) return;
            auto written = [&](int i, int col) { return p(c.count - 1, i) * e(i, col); };
            at.put(m, at.of(m) * p(c.count - 1, c.span) + matmul<T>(at, c.span, transposed(k), written));
        });
    }
}

// dV = dE, and in `d_states` the gradient that each chunk's update of the memory gets.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void omega_backward(
    const T* q_all, const T* k_all, const T* d_o_all, const float* d_ht, const float* weights, const float* scores,
    T* dv, float* d_h0, float* d_states, const i64* spans, OmegaShape op) {
    Strip strip(spans, op);
    int keys = op.heads.key_dim, values = op.heads.value_dim;
    auto dm = strip.start(d_h0, d_ht, op.heads);
    for (i64 chunk = strip.end - 1; chunk >= strip.sequence.first_tile; chunk--) {
        Chunk c(strip.sequence, chunk, strip.head, op);
        auto q = c.by_token(q_all, keys), k = c.by_pair(k_all, keys), d_o = strip.of(c.by_token(d_o_all, values));
        auto p = c.square(weights), s = c.square(scores);
        auto de = strip.of(c.by_pair(dv, values));
        for_blocks(c.span, SIDE, [&](Corner at) {
            Acc written = matmul<T>(at, c.whole() ? keys : 0, k, dm) * at.of([&](int i, int) { return p(c.count - 1, i); });
            at.put(de, written + matmul<T>(at, c.count, [&](int i, int t) { return s(t, i) * p(t, i); }, d_o));
        });
        for_blocks(keys, SIDE, [&](Corner at) {
            Acc after = at.of(dm);
            at.put(strip.of(c.memory(d_states)), c.whole() ? after : Acc{});
            auto d_recalled = [&](int t, int col) { return p(t, c.span) * op.heads.scale * d_o(t, col); };
            Acc read = matmul<T>(at, c.count, transposed(q), d_recalled) - matmul<T>(at, op.squared ? c.span : 0, transposed(k), de);
            at.put(dm, after * (c.whole() ? p(c.count - 1, c.span) : 1.0f) + read);
        });
    }
}

// dQ, dK, dgamma and dg. `d_weights` and `d_scores` are scratch.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void omega_gradients(
    const T* q_all, const T* k_all, const float* g, const T* d_o_all, const T* dv, const float* weights, const float* scores,
    const float* errors, const float* states, const float* d_states, float* d_weights, float* d_scores,
    T* dq, T* dk, T* d_gamma, float* dg, const i64* spans, OmegaShape op) {
    Chunk c = Chunk::of_block(spans, op);
    int keys = op.heads.key_dim, values = op.heads.value_dim, last = c.count - 1;
    auto q = c.by_token(q_all, keys), k = c.by_pair(k_all, keys), d_o = c.by_token(d_o_all, values);
    auto p = c.square(weights), e = c.by_pair(errors, values), m = c.memory(states), dm = c.memory(d_states);
    auto dp = c.square(d_weights), ds = c.square(d_scores);
    for_blocks(c.count, c.span + 1, [&](Corner at) {
        Acc d_mixing = matmul<T>(at, values, d_o, transposed(e));
        at.put(dp, d_mixing * at.of(c.square(scores))), at.put(ds, d_mixing * at.of(p) * op.heads.scale);
    });
    // A warp takes whole rows, to sum along them.
    for_blocks(c.count, SIDE, [&](Corner at) {
        RowSums d_decay;
        Acc decay = at.of([&](int t, int) { return p(t, c.span); });
        for (; at.col < keys; at.col += SIDE) {
            Acc d_reader = matmul<T>(at, values, d_o, transposed(m)) * op.heads.scale;
            d_decay += d_reader * at.of(q);
            at.put(c.by_token(dq, keys), d_reader * decay + matmul<T>(at, c.span, ds, k));
        }
        store(dp.from(at.row, c.span), d_decay.total());
    });
    for_blocks(c.span, SIDE, [&](Corner at) {
        RowSums d_weight;
        Acc weight = at.of([&](int i, int) { return p(last, i); });
        for (; at.col < keys; at.col += SIDE) {
            Acc d_writer = matmul<T>(at, values, e, transposed(dm));
            d_weight += d_writer * at.of(k);
            Acc d_reader = matmul<T>(at, op.squared ? values : 0, c.by_pair(dv, values), transposed(m));
            at.put(c.by_pair(dk, keys), d_writer * weight - d_reader + matmul<T>(at, c.count, transposed(ds), q));
        }
        Acc sums = d_weight.total();
        unrolled (int half = 0; half < 4; half += 2) {
            int i = at.row + Acc::row(half);
            if (lane() % 4 == 0 && i < c.span) dp.at(last, i) += sums.v[half];
        }
    });
    if (warp() > 0) return;
    // dP goes back through its recurrence. Each lane keeps to its own columns.
    float carried = 0.0f;
    for (int i = lane(); i < keys * values; i += WARP) carried += m.data[i] * dm.data[i];
    carried = sum_lanes(carried);
    for (int t = last; t >= 0; t--) {
        float alpha = c.alpha(g, t), d_alpha = 0.0f;
        for (int i = lane(); i <= c.span; i += WARP) {
            float own = dp.at(t, i) + (t == last && i == c.span ? carried : 0.0f);
            int lag = t + op.window - 1 - i;
            if (lag >= 0 && lag < op.window) assign(c.by_token(d_gamma, op.window).at(t, lag), own);
            if (t > 0) dp.at(t - 1, i) += alpha * own;
            d_alpha += own * (t > 0 ? p.at(t - 1, i) : float(i == c.span));
        }
        d_alpha = sum_lanes(d_alpha);
        if (dg && lane() == 0) c.by_token(dg, 1).at(t, 0) = alpha * d_alpha;
    }
}

EXPORT_FOR_TYPES(omega_scores)
EXPORT_FOR_TYPES(omega_forward)
EXPORT_FOR_TYPES(omega_backward)
EXPORT_FOR_TYPES(omega_gradients)
