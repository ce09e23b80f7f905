// BaseConv's convolution, of any length, as direct sums. `taps` is [size, channels], with lag 0 last. Rows before
// a sequence come from `history`, or are zero. Neighbouring threads take neighbouring channels.
#include "common.cuh"

// One channel of one tile of one sequence.
template <class T> struct Channel {
    ConvShape shape;
    int col, sequence;
    Span rows;
    i64 first;

    DEVICE Channel(i64 tile, const i64* spans, ConvShape shape) : shape(shape), col(thread_in_grid() % shape.channels) {
        sequence = Span::find(spans, shape.sequences, tile), rows = Span::of(spans, sequence);
        first = (tile - rows.first_tile) * shape.height;
    }

    DEVICE i64 at(i64 position) const { return (rows.start + position) * shape.channels + col; }
    DEVICE float tap(const float* taps, int lag) const { return taps[i64(shape.size - 1 - lag) * shape.channels + col]; }
    DEVICE float input(const T* x, const T* history, i64 position) const {
        return upcast(position >= 0 ? x[at(position)] : history[((sequence + 1ll) * (shape.size - 1) + position) * shape.channels + col]);
    }
};

// y from x, or going `backward` dx from dy. Tiles are single rows.
template <class T>
__global__ void filter(const T* x, const T* history, const float* taps, T* y, const i64* spans, int backward, ConvShape shape) {
    i64 tile = thread_in_grid() / shape.channels;
    if (tile >= shape.tiles) return;
    Channel<T> own(tile, spans, shape);
    int lags = min(i64(shape.size), backward ? own.rows.length - own.first : history ? shape.size : own.first + 1);
    float sum = 0.0f;
    for (int lag = 0; lag < lags; lag++) sum += own.tap(taps, lag) * own.input(x, history, own.first + (backward ? lag : -lag));
    assign(y[own.at(own.first)], sum);
}

// Each tile's part of the taps' gradient.
template <class T> __global__ void filter_taps(const T* x, const T* history, const T* dy, float* parts, const i64* spans, ConvShape shape) {
    i64 row = thread_in_grid() / shape.channels;
    if (row >= shape.tiles * shape.size) return;
    Channel<T> own(row / shape.size, spans, shape);
    i64 lag = shape.size - 1 - row % shape.size, end = min(own.first + shape.height, own.rows.length);
    float sum = 0.0f;
    for (i64 t = history ? own.first : max(own.first, lag); t < end; t++) sum += upcast(dy[own.at(t)]) * own.input(x, history, t - lag);
    parts[thread_in_grid()] = sum;
}

EXPORT_FOR_TYPES(filter)
EXPORT_FOR_TYPES(filter_taps)
