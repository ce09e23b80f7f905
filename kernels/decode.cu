// The recurrence for one new token of each sequence. There is nothing for tensor cores to reuse, so it just streams
// the state.
#include "common.cuh"

constexpr int WARPS = 4, MAX_HEAD_DIM = 256;

// The sum, over the block's warps, of each lane's `x`.
DEVICE float sum_warps(float x, float (&scratch)[WARPS][WARP]) {
    scratch[warp()][lane()] = x;
    __syncthreads();
    float sum = 0.0f;
    unrolled (int other = 0; other < WARPS; other++) sum += scratch[other][lane()];
    return sum;
}

// S <- diag(alpha) S + k u^T, and o = scale S^T q, for 32 columns of one state. The warps share out its
// rows. `gates` is 0, 1 or K; `beta` and `h0` may be null. `ht` may be `h0`: each element is read once, by the
// thread that then writes it.
template <class T>
__global__ __launch_bounds__(WARPS * WARP) void recurrence_step(
    const T* q_all, const T* k_all, const T* v, const float* g, const T* beta, const float* h0, T* o, float* ht, int gates, Heads heads) {
    __shared__ float q[MAX_HEAD_DIM], k[MAX_HEAD_DIM], alpha[MAX_HEAD_DIM], recalled[WARPS][WARP], read[WARPS][WARP];
    int parts = (heads.value_dim + WARP - 1) / WARP, col = blockIdx.x % parts * WARP + lane();
    i64 head = blockIdx.x / parts, column = head * heads.key_dim * heads.value_dim + col;
    for (int c = threadIdx.x; c < heads.key_dim; c += blockDim.x) {
        i64 at = head / heads.group * heads.key_dim + c;
        q[c] = upcast(q_all[at]), k[c] = upcast(k_all[at]);
        alpha[c] = gates ? expf(g[head * gates + c % gates]) : 1.0f;
    }
    __syncthreads();
    bool live = col < heads.value_dim;
    // This thread's elements. It skips those past the last row in batches, whose loads are in flight together.
    constexpr int BATCH = 16;
    float state[MAX_HEAD_DIM / WARPS];
    auto each = [&](auto visit) {
        unrolled (int first = 0; first < MAX_HEAD_DIM / WARPS; first += BATCH) {
            if (first * WARPS >= heads.key_dim) break;
            unrolled (int i = first; i < first + BATCH; i++) {
                if (int c = i * WARPS + warp(); c < heads.key_dim) visit(state[i], c);
            }
        }
    };
    each([&](float& s, int c) { s = live && h0 ? h0[column + c * heads.value_dim] : 0.0f; });
    float u = live ? upcast(v[head * heads.value_dim + col]) : 0.0f, sum = 0.0f;
    each([&](float& s, int c) { s *= alpha[c], sum += k[c] * s; });
    if (beta) u = upcast(beta[head]) * (u - sum_warps(sum, recalled));
    sum = 0.0f;
    each([&](float& s, int c) {
        s += k[c] * u, sum += q[c] * s;
        if (live) ht[column + c * heads.value_dim] = s;
    });
    sum = sum_warps(sum, read);
    if (live && warp() == 0) assign(o[head * heads.value_dim + col], sum * heads.scale);
}

EXPORT_FOR_TYPES(recurrence_step)
