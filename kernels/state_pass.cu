// The two passes along a sequence. With the matrices of chunk_forward, each chunk does:
//
//   forward                          backward
//   E = T (V - K_in S)               dU = A_qk^T dO + K_out dS
//   U = beta E, or V                 dV = T^T beta dU, or dU
//   O = Q_in S + A_qk U              dS <- whole dS + Q_in^T dO - K_in^T dV
//   S <- whole S + K_out^T U
//
// A state's columns do not interact, so each warp takes 16 of them and keeps them in f32 from
// the first chunk to the last. It works on the transposes, which makes each result the left operand of
// the next matmul. The warps of a thread block share the chunk's matrices, in two buffers: one is fetched while
// the other is used. For a delta rule with keys of 256 that would exceed 99 KiB, so there they take turns in one.
#include "recurrence.cuh"

// One warp's 16 columns of a state, transposed, in f32. Beside bf16 operands it lives in registers. Matmuls
// at f32 accuracy need those for themselves, so there it lives in shared memory, where each lane touches only
// its own elements.
template <class T, int KEY_BLOCKS> struct State {
    Acc registers[IS_HALF<T> ? KEY_BLOCKS : 1];
    Tile<float> tile;

    DEVICE explicit State(Shared& shared) : tile(shared, IS_HALF<T> ? 0 : blockDim.x / WARP, KEY_BLOCKS) {}

    // Calls `visit(b, block b)`, which may change the block.
    template <class F> DEVICE void each(F visit) {
        if constexpr (IS_HALF<T>) {
            unrolled (int b = 0; b < KEY_BLOCKS; b++) visit(b, registers[b]);
        } else {
#pragma unroll 1
            for (int b = 0; b < KEY_BLOCKS; b++) {
                Acc block = load(tile(warp(), b));
                visit(b, block);
                store(tile(warp(), b), block);
            }
        }
    }
};

template <class T, int KEY_BLOCKS, bool DELTA> struct StatePass {
    static constexpr int N = WARPS<T>;
    static constexpr bool PREFETCHES = !DELTA || KEY_BLOCKS < 16;
    Heads heads;
    int head, value_blocks, first_block;  // the thread block's first value block
    i64 state_index;
    Span rows;
    // In shared memory.
    Prepared<T, DELTA> chunk;
    Tile<T> values;  // V or dO
    float* factors;
    State<T, KEY_BLOCKS> state;

    DEVICE StatePass(const i64* spans, Heads heads, Shared shared = {})
        : heads(heads), value_blocks(blocks_in(heads.value_dim)), chunk{KEY_BLOCKS}, values(shared, N, blockDim.x / WARP), state(shared) {
        int parts = (value_blocks + values.width - 1) / values.width;
        first_block = blockIdx.x % parts * values.width;
        state_index = blockIdx.x / parts;
        head = state_index % heads.count;
        rows = Span::of(spans, state_index / heads.count);
        chunk.first = shared.take<Block<T>>(chunk.first_size());
        chunk.second = PREFETCHES ? shared.take<Block<T>>(chunk.second_size()) : chunk.first;
        factors = shared.take<float>(chunk.floats());
    }

    DEVICE int chunks() const { return (rows.length + CHUNK<T> - 1) / CHUNK<T>; }
    DEVICE int block() const { return first_block + warp(); }
    DEVICE Acc whole(int b) const { return Acc::by_col(factors + b * SIDE); }
    DEVICE Acc beta(int n) const { return Acc::by_col(factors + (KEY_BLOCKS + n) * SIDE); }
    // Of a chunk in the workspaces.
    DEVICE i64 index(int c) const { return (rows.first_tile + c) * heads.count + head; }

    // This warp's columns of the state in `states`, which is [sequences, heads, K, V].
    template <class E> DEVICE Rows<E> own_columns(E* states) const {
        Span keys = {state_index * heads.key_dim, heads.key_dim};
        return head_rows(states, keys, 0, 1, heads.value_dim).from(0, block() * SIDE);
    }

    DEVICE void load_state(const float* states) {
        state.each([&](int b, Acc& block) {
            auto from = own_columns(states).from(b * SIDE);
            block = Acc::make([&](int i) { return states && from.has(Acc::col(i), Acc::row(i)) ? from.at(Acc::col(i), Acc::row(i)) : 0.0f; });
        });
    }

    DEVICE void store_state(float* states) {
        if (states) state.each([&](int b, Acc& block) { store(own_columns(states).from(b * SIDE), transpose(block)); });
    }

    // Rounds one block of the state for use as an operand, and saves it for chunk_backward.
    DEVICE Frag<T> operand(int b, Acc wide, T* saved, int c) const {
        Frag<T> rounded = narrow<T>(wide);
        int key_blocks = blocks_in(heads.key_dim);
        if (saved && b < key_blocks && block() < value_blocks) {
            store(tile_in(saved, index(c), key_blocks, value_blocks)(b, block()), rounded);
        }
        return rounded;
    }

    // Makes one half of a chunk readable. `fetch_now` fetches that half, and `fetch_next` the one after it.
    template <class F, class G> static DEVICE void advance(F fetch_now, G fetch_next) {
        if (!PREFETCHES) __syncthreads(), fetch_now();
        await_fetches();
        if (PREFETCHES) fetch_next();
    }

    DEVICE void fetch_entering(const T* prepared, int c) const {
        fetch(chunk.first, Prepared<T, DELTA>::in(prepared, index(c), KEY_BLOCKS).first, chunk.first_size());
    }

    DEVICE void fetch_leaving(const T* prepared, const float* all_factors, int c) const {
        fetch(chunk.second, Prepared<T, DELTA>::in(prepared, index(c), KEY_BLOCKS).second, chunk.second_size());
        fetch(factors, all_factors + index(c) * chunk.floats(), chunk.floats());
    }

    DEVICE void fetch_values(const T* tensor, int c) const {
        auto own = head_rows(tensor, rows, head, heads.count, heads.value_dim);
        fetch(values, own.from(c * CHUNK<T>, first_block * SIDE));
    }

    // Stores the transpose of `x` as 16 tokens of a tensor shaped like v.
    DEVICE void store_values(T* tensor, int c, int n, Frag<T> x) const {
        auto own = head_rows(tensor, rows, head, heads.count, heads.value_dim);
        store(own.from(c * CHUNK<T> + n * SIDE, block() * SIDE), transpose(x));
    }
};

// `h0` may be null. So may `states` and `errors`, which only the backward pass needs.
template <class T, int KEY_BLOCKS, bool DELTA>
__global__ __launch_bounds__(4 * WARP, 1) void state_forward(
    const T* prepared, const float* factors, const T* v, const float* h0, T* o, float* ht, T* states, T* errors, const i64* spans, Heads heads) {
    constexpr int N = WARPS<T>;
    StatePass<T, KEY_BLOCKS, DELTA> pass(spans, heads);
    auto fetch_first_part = [&](int c) {
        if (c < pass.chunks()) pass.fetch_entering(prepared, c), pass.fetch_values(v, c);
    };
    if (pass.PREFETCHES) fetch_first_part(0);
    pass.load_state(h0);
    for (int c = 0; c < pass.chunks(); c++) {
        auto fetch_second_part = [&] { pass.fetch_leaving(prepared, factors, c); };
        pass.advance([&] { fetch_first_part(c); }, fetch_second_part);
        Acc out[N] = {}, recalled[N] = {};
        pass.state.each([&](int b, Acc& block) {
            Frag<T> state = pass.operand(b, block, states, c);
            unrolled (int n = 0; n < N; n++) {
                mma(out[n], state, load_right(pass.chunk.entering()(n, b)));
                if (DELTA) mma(recalled[n], state, load_right(pass.chunk.entering()(N + n, b)));
            }
        });
        Fine<T> residual[N];
        unrolled (int n = 0; n < N; n++) residual[n] = Fine<T>::of(upcast(load_t(pass.values(n, warp()))) - recalled[n]);

        pass.advance(fetch_second_part, [&] { fetch_first_part(c + 1); });
        Frag<T> u[N];
        unrolled (int i = 0; i < N; i++) {
            u[i] = residual[i].parts[0];
            if constexpr (DELTA) {
                Acc e = {};
                unrolled (int j = 0; j <= i; j++) {
                    mma(e, residual[j], Fine<T>::make([&](int p) { return load_t(pass.chunk.inverse_t(p)(i, j)); }));
                }
                u[i] = narrow<T>(e * pass.beta(i));
                if (errors && pass.block() < pass.value_blocks) {
                    store(tile_in(errors, pass.index(c), N, pass.value_blocks)(i, pass.block()), transpose(narrow<T>(e)));
                }
            }
            unrolled (int j = 0; j <= i; j++) mma(out[i], u[j], load_right(pass.chunk.scores()(i, j)));
            pass.store_values(o, c, i, narrow<T>(out[i]));
        }
        pass.state.each([&](int b, Acc& block) {
            block *= pass.whole(b);
            unrolled (int n = 0; n < N; n++) mma(block, u[n], load_t(pass.chunk.leaving()(n, b)));
        });
    }
    pass.store_state(ht);
}

// `d_ht` and `d_h0` may be null.
template <class T, int KEY_BLOCKS, bool DELTA>
__global__ __launch_bounds__(4 * WARP, 1) void state_backward(
    const T* prepared, const float* factors, const T* d_o, const float* d_ht, T* dv, float* d_h0, T* d_states, const i64* spans, Heads heads) {
    constexpr int N = WARPS<T>;
    StatePass<T, KEY_BLOCKS, DELTA> pass(spans, heads);
    auto fetch_second_part = [&](int c) {
        if (c >= 0) pass.fetch_leaving(prepared, factors, c), pass.fetch_values(d_o, c);
    };
    if (pass.PREFETCHES) fetch_second_part(pass.chunks() - 1);
    pass.load_state(d_ht);
    for (int c = pass.chunks() - 1; c >= 0; c--) {
        auto fetch_first_part = [&] { pass.fetch_entering(prepared, c); };
        pass.advance([&] { fetch_second_part(c); }, fetch_first_part);
        Acc du[N] = {};
        pass.state.each([&](int b, Acc& block) {
            Frag<T> d_state = pass.operand(b, block, d_states, c);
            unrolled (int n = 0; n < N; n++) mma(du[n], d_state, load_right(pass.chunk.leaving()(n, b)));
            block *= pass.whole(b);
        });
        Frag<T> d_out[N], d_value[N];
        Fine<T> de[N];
        unrolled (int j = N - 1; j >= 0; j--) {
            d_out[j] = load_t(pass.values(j, warp()));
            unrolled (int i = j; i < N; i++) mma(du[j], d_out[i], load_t(pass.chunk.scores()(i, j)));
            d_value[j] = narrow<T>(du[j]);
            if constexpr (DELTA) {
                Acc sum = {};
                de[j] = Fine<T>::of(du[j] * pass.beta(j));
                unrolled (int i = j; i < N; i++) {
                    mma(sum, de[i], Fine<T>::make([&](int p) { return load_right(pass.chunk.inverse_t(p)(i, j)); }));
                }
                d_value[j] = narrow<T>(sum);
            }
            pass.store_values(dv, c, j, d_value[j]);
        }

        pass.advance(fetch_first_part, [&] { fetch_second_part(c - 1); });
        unrolled (int n = 0; n < N; n++) d_value[n] = narrow<T>(-upcast(d_value[n]));
        pass.state.each([&](int b, Acc& block) {
            unrolled (int n = 0; n < N; n++) {
                mma(block, d_out[n], load_t(pass.chunk.entering()(n, b)));
                if (DELTA) mma(block, d_value[n], load_t(pass.chunk.entering()(N + n, b)));
            }
        });
    }
    pass.store_state(d_h0);
}

#define EXPORT_BOTH(...) EXPORT(state_forward<__VA_ARGS__>) EXPORT(state_backward<__VA_ARGS__>)
#define EXPORT_FOR_WIDTHS(T, DELTA) EXPORT_BOTH(T, 4, DELTA) EXPORT_BOTH(T, 8, DELTA) EXPORT_BOTH(T, 16, DELTA)
EXPORT_FOR_WIDTHS(bf16, false)
EXPORT_FOR_WIDTHS(bf16, true)
EXPORT_FOR_WIDTHS(float, false)
EXPORT_FOR_WIDTHS(float, true)
