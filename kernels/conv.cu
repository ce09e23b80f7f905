// y_t = silu(sum(w_lag x_(t - lag))) for each channel. `weight` is [channels, size], with lag 0 last.
//
// A thread walks one tile of one sequence, and keeps the last TAPS inputs of its channels in registers, so
// each is read once. Rows before the sequence come from `history`, or are zero.
//
// With `lanes` above zero, that many neighbouring threads hold a head, and y is divided by the head's L2 norm.
#include "rows.cuh"

template <class T, int TAPS> struct Walk {
    static constexpr int N = 16 / TAPS;
    ConvShape shape;
    Cell<N> cell;
    Span rows;
    int sequence;
    i64 first, end;  // the tile's positions in its sequence
    Run<N> taps[TAPS], recent[TAPS];

    DEVICE Walk(const T* x, const T* history, const float* weight, const i64* spans, ConvShape shape) : shape(shape), cell(shape.channels) {
        sequence = Span::find(spans, shape.sequences, cell.row), rows = Span::of(spans, sequence);
        first = (cell.row - rows.first_tile) * shape.height, end = min(first + shape.height, rows.length);
        unrolled (int lag = 0; lag < TAPS; lag++) {
            taps[lag] = Run<N>::make([&](int i) { return has_weight(lag, i) ? weight[weight_at(lag, i)] : 0.0f; });
            i64 position = first - 1 - lag;
            recent[lag] = {};
            if (lag + 1 >= shape.size || first >= end) continue;
            if (position >= 0) {
                recent[lag] = load(x, position);
            } else if (history) {
                recent[lag] = Run<N>::load(history + ((sequence + 1ll) * (shape.size - 1) + position) * shape.channels + cell.col, cell.left);
            }
        }
    }

    DEVICE bool has_weight(int lag, int i) const { return lag < shape.size && i < cell.left; }
    DEVICE i64 weight_at(int lag, int i) const { return i64(cell.col + i + 1) * shape.size - 1 - lag; }
    DEVICE i64 at(i64 position) const { return (rows.start + position) * shape.channels + cell.col; }
    // Zero after the sequence's end.
    DEVICE Run<N> load(const T* tensor, i64 position) const { return Run<N>::load(tensor + at(position), position < rows.length ? cell.left : 0); }

    static DEVICE void push(Run<N> (&window)[TAPS], Run<N> newest) {
        unrolled (int lag = TAPS - 1; lag > 0; lag--) window[lag] = window[lag - 1];
        window[0] = newest;
    }

    DEVICE Activated<N> advance(const T* x, i64 position) {
        push(recent, load(x, position));
        Run<N> sum = {};
        unrolled (int lag = 0; lag < TAPS; lag++) sum = sum + taps[lag] * recent[lag];
        return {sum, SILU};
    }
};

template <int N> DEVICE float inverse_norm(Run<N> y, int lanes, float eps) { return rsqrtf(sum_lanes((y * y).sum(), lanes) + eps); }

template <class T, int TAPS>
__global__ __launch_bounds__(THREADS) void conv_forward(
    const T* x, const T* history, const float* weight, T* y, const i64* spans, ConvShape shape, int lanes, float eps) {
    Walk<T, TAPS> walk(x, history, weight, spans, shape);
    for (i64 t = walk.first; t < walk.end; t++) {
        auto value = walk.advance(x, t).value;
        (lanes ? value * inverse_norm(value, lanes, eps) : value).store(y + walk.at(t), walk.cell.left);
    }
}

// dx_t needs dz up to t + TAPS - 1, so the walk goes that far past its tile. `d_weight` gets a copy for each
// tile, to be added up.
template <class T, int TAPS>
__global__ __launch_bounds__(THREADS) void conv_backward(
    const T* x, const T* history, const float* weight, const T* dy, T* dx, float* d_weight, const i64* spans, ConvShape shape,
    int lanes, float eps) {
    constexpr int N = Walk<T, TAPS>::N;
    Walk<T, TAPS> walk(x, history, weight, spans, shape);
    if (walk.cell.row >= shape.tiles) return;
    Run<N> dz[TAPS] = {}, sums[TAPS] = {};
    for (i64 t = walk.first; t < walk.end + TAPS - 1; t++) {
        Activated<N> activated = walk.advance(x, t);
        Run<N> upstream = walk.load(dy, t);
        if (lanes) {
            float r = inverse_norm(activated.value, lanes, eps);
            Run<N> normalised = activated.value * r;
            upstream = (upstream + normalised * -sum_lanes((upstream * normalised).sum(), lanes)) * r;
        }
        walk.push(dz, activated.slope * upstream);
        Run<N> gradient = {};
        unrolled (int lag = 0; lag < TAPS; lag++) {
            if (t < walk.end) sums[lag] = sums[lag] + dz[0] * walk.recent[lag];
            gradient = gradient + walk.taps[lag] * dz[TAPS - 1 - lag];
        }
        if (t - (TAPS - 1) >= walk.first) gradient.store(dx + walk.at(t - (TAPS - 1)), walk.cell.left);
    }
    d_weight += walk.cell.row * shape.channels * shape.size;
    unrolled (int lag = 0; lag < TAPS; lag++) unrolled (int i = 0; i < N; i++) {
        if (walk.has_weight(lag, i)) d_weight[walk.weight_at(lag, i)] = sums[lag].v[i];
    }
}

// One token of each sequence, with a thread for each channel. `history` moves on by that token, in place.
template <class T> __global__ void conv_step(const T* x, T* history, const float* weight, T* y, i64 sequences, int channels, int size) {
    Cell<1> cell(channels);
    if (cell.row >= sequences) return;
    history += cell.row * (size - 1) * channels + cell.col, weight += i64(cell.col) * size;
    T newer = x[thread_in_grid()];
    float sum = weight[size - 1] * upcast(newer);
    for (int tap = size - 2; tap >= 0; tap--) {
        T older = history[i64(tap) * channels];
        history[i64(tap) * channels] = newer, newer = older;
        sum += weight[tap] * upcast(older);
    }
    assign(y[thread_in_grid()], sum * sigmoid(sum));
}

EXPORT_FOR_TYPES(conv_step)

#define EXPORT_BOTH(...) EXPORT(conv_forward<__VA_ARGS__>) EXPORT(conv_backward<__VA_ARGS__>)
EXPORT_BOTH(bf16, 4)
EXPORT_BOTH(bf16, 16)
EXPORT_BOTH(float, 4)
EXPORT_BOTH(float, 16)
