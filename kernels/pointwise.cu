// The ops that treat each element, or each pair, on its own.
#include "rows.cuh"

// y = scale activation(x) factor, where `factor` may be null.
template <class T> __global__ void activate(const T* x, const T* factor, T* y, i64 count, int activation, float scale) {
    i64 at = 4 * thread_in_grid(), left = count - at;
    (Activated(Four::load(x + at, left), activation).value * Four::load_or_one(factor, at, left) * scale).store(y + at, left);
}

template <class T>
__global__ void activate_backward(const T* x, const T* factor, const T* dy, T* dx, T* d_factor, i64 count, int activation, float scale) {
    i64 at = 4 * thread_in_grid(), left = count - at;
    Activated activated(Four::load(x + at, left), activation);
    Four upstream = Four::load(dy + at, left) * scale;
    (upstream * activated.slope * Four::load_or_one(factor, at, left)).store(dx + at, left);
    if (factor) (upstream * activated.value).store(d_factor + at, left);
}

DEVICE float softplus(float x) { return fmaxf(x, 0.0f) + log1pf(expf(-fabsf(x))); }

// As `DecayGate::LARGEST_A_LOG` on the host.
constexpr float LARGEST_A_LOG = 88.0f;

// Unlike fminf, this keeps a NaN.
DEVICE float at_most(float x, float limit) { return x > limit ? limit : x; }

DEVICE Four rates(const float* a_log, Cell<> cell, int per_head) {
    return Four::make([&](int i) { return i < cell.left ? -expf(at_most(a_log[(cell.col + i) / per_head], LARGEST_A_LOG)) : 0.0f; });
}

// g = max(-exp(a_log) softplus(x + bias), lowest), in f32. A thread takes `height` rows.
template <class T>
__global__ void decay_gate(const T* x, const float* a_log, const float* bias, float* g, i64 rows, int width, int per_head, int height, float lowest) {
    Cell cell(width);
    Four rate = rates(a_log, cell, per_head), shift = Four::load(bias + cell.col, cell.left);
    for (i64 row = cell.row * height; row < min(rows, (cell.row + 1) * height); row++) {
        i64 at = row * width + cell.col;
        Four value = (Four::load(x + at, cell.left) + shift).map([](float z) { return softplus(z); }) * rate;
        value.map([=](float g) { return -at_most(-g, -lowest); }).store(g + at, cell.left);
    }
}

// `d_bias` and `d_rate` get a row for every `height`, to be added up.
template <class T>
__global__ void decay_gate_backward(
    const T* x, const float* a_log, const float* bias, const float* dg, T* dx, float* d_bias, float* d_rate, i64 rows, int width, int per_head, int height, float lowest) {
    Cell cell(width);
    if (cell.row * height >= rows) return;
    Four rate = rates(a_log, cell, per_head), shift = Four::load(bias + cell.col, cell.left), by_bias = {}, by_rate = {};
    for (i64 row = cell.row * height; row < min(rows, (cell.row + 1) * height); row++) {
        i64 at = row * width + cell.col;
        Four z = Four::load(x + at, cell.left) + shift, g = z.map([](float z) { return softplus(z); }) * rate;
        Four upstream = Four::load(dg + at, cell.left) * g.map([=](float g) { return g > lowest ? 1.0f : 0.0f; });
        Four dz = upstream * (rate * z.map([](float z) { return sigmoid(z); }));
        dz.store(dx + at, cell.left);
        by_bias = by_bias + dz, by_rate = by_rate + upstream * g.map([=](float g) { return -at_most(-g, -lowest); });
    }
    by_bias.store(d_bias + cell.row * width + cell.col, cell.left);
    by_rate.store(d_rate + cell.row * width + cell.col, cell.left);
}

// Rotates the last `2 pairs` channels of every head of one token. A thread takes one pair, or one of the
// channels before them. `spans` has tiles of one row, and `turns` is each pair's angle for one position,
// in units of 2^-64 turns.
template <class T>
__global__ void rope(const T* x, T* y, const i64* spans, const i64* starts, const i64* turns, i64 rows, int pairs, float direction, Heads heads) {
    int width = heads.key_dim, plain = width - 2 * pairs;
    Cell<1> cell(plain + pairs);
    if (cell.row >= rows) return;
    i64 at = cell.row * heads.count * width + cell.col, end = at + i64(heads.count) * width;
    if (cell.col < plain) {
        for (; at < end; at += width) y[at] = x[at];
        return;
    }
    int sequence = Span::find(spans, heads.sequences, cell.row);
    // Whole turns overflow and vanish, so the phase is exact at any range.
    size_t position = starts[sequence] + cell.row - Span::of(spans, sequence).start;
    float half_turns = int(position * turns[cell.col - plain] >> 32) * 0x1p-31f, sin, cos;
    sincospif(direction * half_turns, &sin, &cos);
    for (; at < end; at += width) {
        float a = upcast(x[at]), b = upcast(x[at + pairs]);
        assign(y[at], a * cos - b * sin), assign(y[at + pairs], a * sin + b * cos);
    }
}

EXPORT_FOR_TYPES(activate)
EXPORT_FOR_TYPES(activate_backward)
EXPORT_FOR_TYPES(decay_gate)
EXPORT_FOR_TYPES(decay_gate_backward)
EXPORT_FOR_TYPES(rope)
