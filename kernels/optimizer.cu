// What is done to every weight once a step. Each launch takes a list of tensors, and each thread block one stretch of one.
#include "lists.cuh"
#include "reduce.cuh"
#include "rows.cuh"

// As on the host.
constexpr int STRETCH = 1 << 14;

DEVICE i64 stretches(i64 size) { return (size + STRETCH - 1) / STRETCH; }

// Calls `visit(at, left)` for each four of this thread's numbers in one stretch of `size` numbers.
template <class F> DEVICE void for_stretch(i64 stretch, i64 size, F visit) {
    i64 end = min((stretch + 1) * STRETCH, size);
    for (i64 at = stretch * STRETCH + 4 * threadIdx.x; at < end; at += 4 * THREADS) visit(at, size - at);
}

DEVICE Place block_in(const Many<i64>& sizes) {
    return Place(blockIdx.x, [&](int item) { return stretches(sizes.at[item]); });
}

__global__ __launch_bounds__(THREADS) void round_weights(Many<const float*> weights, Many<bf16*> rounded, Many<i64> sizes) {
    Place own = block_in(sizes);
    const float* from = weights.at[own.item];
    bf16* to = rounded.at[own.item];
    for_stretch(own.index, sizes.at[own.item], [&](i64 at, i64 left) { Four::load(from + at, left).store(to + at, left); });
}

// Each thread block leaves one sum.
__global__ __launch_bounds__(THREADS) void sum_squares(Many<const float*> tensors, Many<i64> sizes, float* sums) {
    Place own = block_in(sizes);
    const float* x = tensors.at[own.item];
    float sum = 0.0f;
    for_stretch(own.index, sizes.at[own.item], [&](i64 at, i64 left) {
        Four value = Four::load(x + at, left);
        sum += (value * value).sum();
    });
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

__global__ __launch_bounds__(THREADS) void adamw(
    Many<float*> weights, Many<float*> means, Many<float*> squares, Many<const float*> gradients, Many<i64> sizes, Adam step) {
    Place own = block_in(sizes);
    float *weight = weights.at[own.item], *m = means.at[own.item], *v = squares.at[own.item];
    const float* gradient = gradients.at[own.item];
    for_stretch(own.index, sizes.at[own.item], [&](i64 at, i64 left) {
        Four g = Four::load(gradient + at, left) * step.gradient_scale;
        Four mean = Four::load(m + at, left) * step.betas[0] + g * step.fresh[0];
        Four square = Four::load(v + at, left) * step.betas[1] + g * g * step.fresh[1];
        Four change = mean * square.map([&](float x) { return -step.rate / (sqrtf(x * step.unbias) + step.eps); });
        mean.store(m + at, left), square.store(v + at, left);
        (Four::load(weight + at, left) * step.kept + change).store(weight + at, left);
    });
}

// Muon's kernels lie on either side of the Newton-Schulz GEMMs. The items of their lists are stacks of `counts` matrices
// of `size` numbers, and `x` holds all of those in one stack.
struct MatrixStretch {
    i64 matrix, stretch;

    DEVICE explicit MatrixStretch(i64 size) : matrix(blockIdx.x / stretches(size)), stretch(blockIdx.x % stretches(size)) {}
    DEVICE Place in(const Many<i64>& counts) const { return Place(matrix, [&](int item) { return counts.at[item]; }); }
};

// M = mu M + G, and X = G + mu M. Each thread block leaves the sum of its squares of X.
template <class T>
__global__ __launch_bounds__(THREADS) void muon_momentum(
    Many<float*> momenta, Many<const float*> gradients, Many<i64> counts, T* x, float* sums, i64 size, float mu, float gradient_scale) {
    MatrixStretch own(size);
    Place place = own.in(counts);
    float *m = momenta.at[place.item] + place.index * size, sum = 0.0f;
    const float* gradient = gradients.at[place.item] + place.index * size;
    for_stretch(own.stretch, size, [&](i64 at, i64 left) {
        Four g = Four::load(gradient + at, left) * gradient_scale, momentum = Four::load(m + at, left) * mu + g, ahead = momentum * mu + g;
        momentum.store(m + at, left), ahead.store(x + own.matrix * size + at, left);
        sum += (ahead * ahead).sum();
    });
    sum = sum_block(sum);
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

// Divides each matrix by its Frobenius norm.
template <class T> __global__ __launch_bounds__(THREADS) void muon_normalise(T* x, const float* sums, i64 size) {
    MatrixStretch own(size);
    float sum = 0.0f;
    for (i64 i = threadIdx.x; i < stretches(size); i += THREADS) sum += sums[own.matrix * stretches(size) + i];
    float factor = 1.0f / (sqrtf(sum_block(sum)) + 1e-12f);
    x += own.matrix * size;
    for_stretch(own.stretch, size, [&](i64 at, i64 left) { (Four::load(x + at, left) * factor).store(x + at, left); });
}

// a I + b A, for a stack of square matrices A. A GEMM then adds the square term.
template <class T> __global__ void muon_linear_terms(const T* gram, T* terms, i64 rows, int side, float a, float b) {
    Cell cell(side);
    if (cell.row >= rows) return;
    i64 at = cell.row * side + cell.col;
    int diagonal = cell.row % side - cell.col;
    (Four::load(gram + at, cell.left) * b + Four::make([&](int i) { return i == diagonal ? a : 0.0f; })).store(terms + at, cell.left);
}

// W = kept W - rate X.
template <class T>
__global__ __launch_bounds__(THREADS) void muon_apply(Many<float*> weights, Many<i64> counts, const T* x, i64 size, float kept, float rate) {
    MatrixStretch own(size);
    Place place = own.in(counts);
    float* weight = weights.at[place.item] + place.index * size;
    for_stretch(own.stretch, size, [&](i64 at, i64 left) {
        (Four::load(weight + at, left) * kept + Four::load(x + own.matrix * size + at, left) * -rate).store(weight + at, left);
    });
}

EXPORT(round_weights)
EXPORT(sum_squares)
EXPORT(adamw)
EXPORT_FOR_TYPES(muon_momentum)
EXPORT_FOR_TYPES(muon_normalise)
EXPORT_FOR_TYPES(muon_linear_terms)
EXPORT_FOR_TYPES(muon_apply)
