// One new token for each sequence. There is nothing for tensor cores to reuse, so these just stream the
// state or the cache.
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
// rows. `gates` is 0, 1 or K; `beta` and `h0` may be null.
template <class T>
__global__ __launch_bounds__(WARPS * WARP) void recurrence_step(
    const T* q_all, const T* k_all, const T* v, const float* g, const T* beta, const float* h0, T* o, float* ht, int gates, Heads heads) {
    __shared__ float q[MAX_HEAD_DIM], k[MAX_HEAD_DIM], alpha[MAX_HEAD_DIM], recalled[WARPS][WARP], read[WARPS][WARP];
    int parts = (heads.value_dim + WARP - 1) / WARP, col = blockIdx.x % parts * WARP + lane();
    i64 head = blockIdx.x / parts, column = head * heads.key_dim * heads.value_dim + col;
    for (int c = threadIdx.x; c < heads.key_dim; c += blockDim.x) {
        i64 at = head / heads.group * heads.key_dim + c;
        q[c] = widen(q_all[at]), k[c] = widen(k_all[at]);
        alpha[c] = gates ? expf(g[head * gates + c % gates]) : 1.0f;
    }
    __syncthreads();
    bool live = col < heads.value_dim;
    auto decayed = [&](int c) { return live && h0 ? alpha[c] * h0[column + c * heads.value_dim] : 0.0f; };
    float u = live ? widen(v[head * heads.value_dim + col]) : 0.0f, sum = 0.0f;
    if (beta) {
#pragma unroll 8
        for (int c = warp(); c < heads.key_dim; c += WARPS) sum += k[c] * decayed(c);
        u = widen(beta[head]) * (u - sum_warps(sum, recalled));
    }
    sum = 0.0f;
#pragma unroll 8
    for (int c = warp(); c < heads.key_dim; c += WARPS) {
        float state = decayed(c) + k[c] * u;
        if (live) ht[column + c * heads.value_dim] = state;
        sum += q[c] * state;
    }
    sum = sum_warps(sum, read);
    if (live && warp() == 0) assign(o[head * heads.value_dim + col], sum * heads.scale);
}

// Attention for one query of one head, of any size, so it serves MLA's latents too. Each warp takes every
// fourth key with a softmax of its own, and they are merged at the end. `queries` has tiles of one row.
template <class T>
__global__ __launch_bounds__(WARPS * WARP) void attention_step(
    const T* q, const T* k, const T* v, T* o, float* log_sums, const i64* queries, const i64* keys,
    const float* gate_sums, Sight sight, Heads heads) {
    Shared shared;
    float *tops = shared.take<float>(WARPS), *totals = shared.take<float>(WARPS);
    float *all_sums = shared.take<float>(WARPS * heads.value_dim), *sums = all_sums + warp() * heads.value_dim;
    i64 row = blockIdx.x / heads.count;
    int sequence = Span::find(queries, heads.sequences, row);
    int key_heads = heads.count / heads.group, key_head = blockIdx.x % heads.count / heads.group;
    Span asking = Span::of(queries, sequence), seen = Span::of(keys, sequence);
    i64 own = seen.start + seen.length + row - (asking.start + asking.length);
    i64 end = sight.past_only ? seen.start + seen.length - asking.length : own + 1;
    auto gate_sum = [&](i64 key) { return LongSum::at(gate_sums, key * heads.count + blockIdx.x % heads.count); };
    q += i64(blockIdx.x) * heads.key_dim;

    float top = -3e38f, total = 0.0f;
    for (int c = lane(); c < heads.value_dim; c += WARP) sums[c] = 0.0f;
    for (i64 key = max(seen.start, end - sight.window) + warp(); key < end; key += WARPS) {
        i64 at = key * key_heads + key_head;
        float score = 0.0f;
        for (int c = lane(); c < heads.key_dim; c += WARP) score += widen(q[c]) * widen(k[at * heads.key_dim + c]);
        score = sum_lanes(score) * heads.scale + (gate_sums ? gate_sum(own) - gate_sum(key) : 0.0f);
        float raised = fmaxf(top, score), shrink = expf(top - raised), weight = expf(score - raised);
        top = raised, total = total * shrink + weight;
        for (int c = lane(); c < heads.value_dim; c += WARP) sums[c] = sums[c] * shrink + weight * widen(v[at * heads.value_dim + c]);
    }
    if (lane() == 0) tops[warp()] = top, totals[warp()] = total;
    __syncthreads();

    float shares[WARPS];
    total = 0.0f;
    unrolled (int other = 0; other < WARPS; other++) top = fmaxf(top, tops[other]);
    unrolled (int other = 0; other < WARPS; other++) shares[other] = expf(tops[other] - top), total += shares[other] * totals[other];
    if (threadIdx.x == 0) log_sums[blockIdx.x] = top + logf(total);
    for (int c = threadIdx.x; c < heads.value_dim; c += blockDim.x) {
        float sum = 0.0f;
        unrolled (int other = 0; other < WARPS; other++) sum += shares[other] * all_sums[other * heads.value_dim + c];
        assign(o[i64(blockIdx.x) * heads.value_dim + c], sum / total);
    }
}

EXPORT_FOR_TYPES(recurrence_step)
EXPORT_FOR_TYPES(attention_step)
