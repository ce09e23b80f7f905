// The loss, the gradient's norm and the optimizer.
#include "rows.cuh"

// Combines one number from each warp, for all threads of the block.
template <class F> DEVICE float across_warps(float x, F combine) {
    __shared__ float scratch[THREADS / WARP];
    __syncthreads();
    if (lane() == 0) scratch[warp()] = x;
    __syncthreads();
    x = scratch[0];
    unrolled (int other = 1; other < THREADS / WARP; other++) x = combine(x, scratch[other]);
    return x;
}

DEVICE float sum_block(float x) { return across_warps(sum_lanes(x), [](float a, float b) { return a + b; }); }
DEVICE float max_block(float x) { return across_warps(max_lanes(x), [](float a, float b) { return fmaxf(a, b); }); }

// A block for each row of logits. `scores` gets its cross-entropy, and 1 if its first largest logit is the
// target's. `gradient`, unless null, gets softmax - onehot.
template <class T>
__global__ __launch_bounds__(THREADS) void row_losses(const float* logits, const u32* targets, float* scores, T* gradient, int width) {
    i64 row = blockIdx.x;
    logits += row * width;
    int target = targets[row];
    float chosen = logits[target], top = -INFINITY, total = 0.0f, rivals = 0.0f;
    for (int col = threadIdx.x; col < width; col += THREADS) top = fmaxf(top, logits[col]);
    top = max_block(top);
    for (int col = threadIdx.x; col < width; col += THREADS) {
        total += expf(logits[col] - top);
        rivals += col < target && logits[col] == top;
    }
    total = sum_block(total), rivals = sum_block(rivals);
    if (threadIdx.x == 0) scores[2 * row] = logf(total) + (top - chosen), scores[2 * row + 1] = chosen == top && rivals == 0.0f;
    if (!gradient) return;
    for (int col = threadIdx.x; col < width; col += THREADS) {
        assign(gradient[row * width + col], expf(logits[col] - top) / total - (col == target));
    }
}

// Each block leaves the sum of the squares of its `stretch` of x.
template <class T> __global__ __launch_bounds__(THREADS) void sum_squares(const T* x, float* sums, i64 count, int stretch) {
    float sum = 0.0f;
    for (int i = 4 * threadIdx.x; i < stretch; i += 4 * THREADS) {
        i64 at = i64(blockIdx.x) * stretch + i;
        Four value = Four::load(x + at, count - at);
        sum += (value * value).sum();
    }
    sum = sum_block(sum);
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

struct Adam {
    float betas[2], fresh[2];  // fresh = 1 - beta, worked out in f64
    float rate;                // with the first moment's correction
    float unbias;              // the second moment's
    float kept;                // by weight decay
    float eps, gradient_scale;
};

template <class T> __global__ void adamw(T* weight, T* m, T* v, const T* gradient, i64 count, Adam step) {
    i64 at = 4 * thread_in_grid(), left = count - at;
    Four g = Four::load(gradient + at, left) * step.gradient_scale;
    Four mean = Four::load(m + at, left) * step.betas[0] + g * step.fresh[0];
    Four square = Four::load(v + at, left) * step.betas[1] + g * g * step.fresh[1];
    Four change = mean * square.map([&](float x) { return -step.rate / (sqrtf(x * step.unbias) + step.eps); });
    mean.store(m + at, left), square.store(v + at, left);
    (Four::load(weight + at, left) * step.kept + change).store(weight + at, left);
}

EXPORT_FOR_TYPES(row_losses)
EXPORT(sum_squares<float>)
EXPORT(adamw<float>)
