// Softmax cross-entropy, with a thread block for each row of logits. `scores` gets the row's loss, and 1 if its first
// largest logit is the target's. `gradient`, unless null, gets softmax - onehot.
#include "reduce.cuh"
#include "rows.cuh"

template <class T>
__global__ __launch_bounds__(1024) void row_losses(const float* logits, const u32* targets, float* scores, T* gradient, int width) {
    i64 row = blockIdx.x;
    logits += row * width;
    int target = targets[row], col = 4 * threadIdx.x, stride = 4 * blockDim.x;
    float chosen = logits[target];

    // An online softmax: one pass finds the maximum and the sum. Its finite start keeps -inf from making NaN.
    float own_top = -3.4e38f, total = 0.0f;
    bool tied = false;
    for (; col < width; col += stride) {
        Four loaded = Four::load(logits + col, width - col);
        Four x = Four::make([&](int i) { return col + i < width ? loaded.v[i] : -INFINITY; });
        float raised = own_top;
        unrolled (int i = 0; i < 4; i++) raised = fmaxf(raised, x.v[i]), tied |= x.v[i] == chosen && col + i < target;
        total = total * expf(own_top - raised) + x.map([&](float x) { return expf(x - raised); }).sum();
        own_top = raised;
    }
    float top = max_block(own_top), ties = sum_block(tied);
    total = sum_block(total * expf(own_top - top));
    if (threadIdx.x == 0) scores[2 * row] = logf(total) + (top - chosen), scores[2 * row + 1] = chosen == top && ties == 0.0f;
    if (!gradient) return;

    // From the end of the row, which is the part that the cache is likeliest to hold.
    float share = 1.0f / total;
    while ((col -= stride) >= 0) {
        Four x = Four::load(logits + col, width - col);
        Four::make([&](int i) { return expf(x.v[i] - top) * share - (col + i == target); }).store(gradient + row * width + col, width - col);
    }
}

EXPORT_FOR_TYPES(row_losses)
