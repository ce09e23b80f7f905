// All of the forward pass that does not need the state. For one head of one chunk:
//
//   Q_in = scale Q from_start        K_in = K from_start        K_out = K to_end
//   A[i, j] = sum_c r[i, c] k[j, c] D[i, j, c]    r is q for j <= i, and k for j < i
//   T = (I + A_kk diag(beta))^-1                  in f32, whatever the type
#include "chunk.cuh"

// Inverts the unit triangular `I + system`, and stores each block of the result transposed.
template <class T> DEVICE void invert(Triangle<float> system, Prepared<T, true> out) {
    // A diagonal block by forward substitution, with a lane for each column.
    Block<float>& diagonal = system(warp(), warp());
    float column[SIDE];
    unrolled (int i = 0; i < SIDE; i++) {
        column[i] = i == lane();
        unrolled (int j = 0; j < i; j++) column[i] -= diagonal.at(i, j) * column[j];
    }
    __syncwarp();
    unrolled (int i = 0; i < SIDE; i++) if (lane() < SIDE) diagonal.at(i, lane()) = column[i];
    __syncthreads();

    // The same again on blocks, with a warp for each column: T_ij = -T_ii sum_m L_im T_mj.
    Acc below[WARPS<T>] = {load_t(diagonal)};
    unrolled (int d = 0; d < WARPS<T>; d++) {
        int i = warp() + d;
        if (i >= WARPS<T>) break;
        Acc sum = {};
        unrolled (int m = 0; m < d; m++) mma(sum, below[m], load(system(i, warp() + m)));
        if (d > 0) mma(below[d], -sum, load(system(i, i)));
        unrolled (int p = 0; p < FINE_PARTS<T>; p++) store(out.inverse_t(p)(i, warp()), Fine<T>::of(below[d]).parts[p]);
    }
}

template <class T, int DECAY, bool DELTA>
__global__ __launch_bounds__(WARPS<T> * WARP, 1) void chunk_forward(
    const T* q_all, const T* k_all, const float* g, const T* beta, T* prepared, float* factors, const i64* spans, Heads heads) {
    constexpr int N = WARPS<T>;
    Shared shared;
    Chunk<T, DECAY> chunk(blockIdx.x, shared, q_all, k_all, g, spans, heads);
    Tile<T> written(shared, N, 1);
    Triangle<float> system{shared.take<Block<float>>(DELTA ? TRIANGLE<T> : 0)};
    auto out = Prepared<T, DELTA>::in(prepared, blockIdx.x, key_blocks_for(heads.key_dim));
    factors += i64(blockIdx.x) * out.floats();
    chunk.fetch_slice(0);
    chunk.load_scalars(beta, shared);

    // This warp's blocks of A, by their distance from the diagonal.
    Acc a_qk[N] = {}, a_kk[N] = {};
    for (int slice = 0; slice < out.key_blocks; slice++) {
        await_fetches();
        Acc q = upcast(load(chunk.q_slice(warp(), 0))), k = upcast(load(chunk.k_slice(warp(), 0)));
        Ladder ladder = chunk.ladder();
        __syncthreads();
        if (slice + 1 < out.key_blocks) chunk.fetch_slice(slice + 1);

        if constexpr (DECAY == PER_CHANNEL) {
            auto add = [](Acc& sum, Frag<T> readers, Frag<T> keys, auto keep) {
                Acc pairs = {};
                mma(pairs, readers, keys);
                sum += pairs.where(keep);
            };
            add(a_qk[0], narrow<T>(q), narrow<T>(k), [](int i, int j) { return i == j; });
            unrolled (int level = 0; level < Ladder::LEVELS; level++) {
                auto parts = [&](int i, int j) { return Ladder::parts(level, i, j); };
                Frag<T> keys = narrow<T>(k * ladder.to_middle(level));
                add(a_qk[0], narrow<T>(q * ladder.to_middle(level)), keys, parts);
                if (DELTA) add(a_kk[0], keys, keys, parts);
                ladder.climb(level);
            }
        }
        store(written(warp(), 0), narrow<T>(k * ladder.outward));
        chunk.share_total(ladder);
        __syncthreads();

        Acc back = ladder.inward;
        unrolled (int d = DECAY == PER_CHANNEL; d < N; d++) {
            if (d > warp()) break;
            Frag<T> keys = load_right(written(warp() - d, 0));
            mma(a_qk[d], narrow<T>(q * back), keys);
            if (DELTA) mma(a_kk[d], narrow<T>(k * back), keys);
            back *= chunk.across(warp() - d);
        }
        Reach reach = chunk.reach(ladder);
        store(out.entering()(warp(), slice), narrow<T>(q * reach.from_start * heads.scale));
        if (DELTA) store(out.entering()(N + warp(), slice), narrow<T>(k * reach.from_start));
        store(out.leaving()(warp(), slice), narrow<T>(k * reach.to_end));
        if (warp() == 0) reach.whole.first_row_to(factors + slice * SIDE);
    }

    unrolled (int d = 0; d < N; d++) {
        if (d > warp()) break;
        int col = warp() - d;
        Acc decay = chunk.of_pairs(warp(), col), beta = Acc::by_col(chunk.beta + col * SIDE);
        Acc scores = (a_qk[d] * decay * heads.scale).where([&](int i, int j) { return d > 0 || i >= j; });
        store(out.scores()(warp(), col), narrow<T>(scores));
        if (DELTA) store(system(warp(), col), (a_kk[d] * decay * beta).where([&](int i, int j) { return d > 0 || i > j; }));
    }
    if constexpr (DELTA) {
        if (threadIdx.x < CHUNK<T>) factors[out.key_blocks * SIDE + threadIdx.x] = chunk.beta[threadIdx.x];
        __syncwarp();
        invert(system, out);
    }
}

EXPORT_FOR_RULES(chunk_forward)
