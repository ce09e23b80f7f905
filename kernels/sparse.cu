// LoLA's sparse cache: scoring, eviction and the combined read, as `SparseRead` defines them on the host. A
// thread block takes one lane, row by row. All is f32, because rounding would change what is evicted.
#include "matmul.cuh"

constexpr int THREADS = 4 * WARP;

struct SparseShape {
    int cache, evict, capacity;
    int key_dim, features, value_dim;
};

// Every warp finds the first of the smallest of `count` numbers.
DEVICE int smallest(const float* x, int count) {
    float least = INFINITY;
    int first = count - 1;
    for (int i = lane(); i < count; i += WARP) least = fminf(least, x[i]);
    least = -max_lanes(-least);
    for (int i = lane(); i < count; i += WARP) first = x[i] == least ? min(first, i) : first;
    for (int step = 1; step < WARP; step *= 2) first = min(first, __shfl_xor_sync(ALL_LANES, first, step));
    return first;
}

// `recalls`, [lanes, capacity, V + 1], and `all_scores`, [lanes, capacity], are scratch.
__global__ __launch_bounds__(THREADS, 1) void sparse_read(
    const float* queries, const float* pairs, float* states, float* all_slots, float* recalls, float* all_scores, float* o,
    const i64* lanes, const i64* already_held, SparseShape op) {
    int values = op.value_dim, first_value = op.key_dim + op.features, width = first_value + values + 1;
    auto state = matrix_in(states, blockIdx.x, op.features, values + 1), slots = matrix_in(all_slots, blockIdx.x, op.capacity, width);
    auto recalled = matrix_in(recalls, blockIdx.x, op.capacity, values + 1);
    float* scores = all_scores + i64(blockIdx.x) * op.capacity;
    Span rows = Span::of(lanes, blockIdx.x);
    int held = already_held[blockIdx.x];
    // A warp for each slot: the sum of `term(slot, col)` over `count` columns.
    auto score_slots = [&](int count, auto term) {
        for (int slot = warp(); slot < held; slot += THREADS / WARP) {
            float sum = 0.0f;
            for (int col = lane(); col < count; col += WARP) sum += term(slot, col);
            sum = sum_lanes(sum);
            if (lane() == 0) scores[slot] = sum;
        }
        __syncthreads();
    };

    for (i64 row = rows.start; row < rows.start + rows.length; row++) {
        for (int col = threadIdx.x; col < width; col += THREADS) slots.at(held, col) = pairs[row * width + col];
        held++;
        __syncthreads();
        if (held > op.cache) {
            for_blocks(held, values + 1, [&](Corner at) {
                at.put(recalled, matmul<float>(at, op.features, columns(slots, op.key_dim, op.features), state));
            });
            score_slots(values, [&](int slot, int col) {
                float total = recalled.at(slot, values);
                float miss = (total > 0.0f ? recalled.at(slot, col) / total : 0.0f) - slots.at(slot, first_value + col);
                return miss * miss;
            });
            for (int turn = 0; turn < op.evict; turn++) {
                int best = smallest(scores, held--);
                for (int i = threadIdx.x; i < op.features * (values + 1); i += THREADS) {
                    state.data[i] += slots.at(best, op.key_dim + i / (values + 1)) * slots.at(best, first_value + i % (values + 1));
                }
                __syncthreads();
                for (int col = threadIdx.x; col < width; col += THREADS) slots.at(best, col) = slots.at(held, col);
                if (threadIdx.x == 0) scores[best] = scores[held];
                __syncthreads();
            }
        }

        const float* query = queries + row * width;
        for (int col = threadIdx.x; col <= values; col += THREADS) {
            float sum = 0.0f;
            for (int f = 0; f < op.features; f++) sum += query[op.key_dim + f] * state.at(f, col);
            recalled.at(0, col) = sum;
        }
        score_slots(op.key_dim, [&](int slot, int col) { return query[col] * slots.at(slot, col) * rsqrtf(op.key_dim); });
        float linear = recalled.at(0, values), window = query[width - 1], top = fmaxf(window, logf(linear));
        for (int slot = lane(); slot < held; slot += WARP) top = fmaxf(top, scores[slot]);
        top = max_lanes(top);
        for (int col = threadIdx.x; col < values; col += THREADS) {
            float near = expf(window - top), far = expf(logf(linear) - top), total = near + far;
            float sum = near * query[first_value + col] + (linear > 0.0f ? far * recalled.at(0, col) / linear : 0.0f);
            for (int slot = 0; slot < held; slot++) {
                float weight = expf(scores[slot] - top);
                total += weight, sum += weight * slots.at(slot, first_value + col);
            }
            o[row * values + col] = sum / total;
        }
        __syncthreads();
    }
}
