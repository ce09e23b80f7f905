// y = n weight activation(gate), with n = r x and r = (share sum(x^2) + eps)^-0.5. `weight` and `gate` may
// be null. Backward: dx = r (dn - share (dn . n) n).
//
// `lanes` neighbouring lanes share a row, so that short rows do not leave most of a warp idle. Rows past
// the end count as empty, so every lane reaches every shuffle.
#include "rows.cuh"

struct Line {
    i64 start;
    int first, step, width;

    DEVICE Line(i64 row, i64 rows, int width, int lanes)
        : start(row * width), first(threadIdx.x % lanes * 4), step(4 * lanes), width(row < rows ? width : 0) {}

    template <class T> DEVICE Four load(const T* tensor, int col) const { return Four::load(tensor + start + col, width - col); }
    template <class T> DEVICE void store(T* tensor, int col, Four x) const { x.store(tensor + start + col, width - col); }
};

template <class T>
__global__ void norm_forward(const T* x, const float* weight, const T* gate, T* y, i64 rows, int width, int lanes, int activation, float share, float eps) {
    Line line(thread_in_grid() / lanes, rows, width, lanes);
    float squares = 0.0f;
    for (int col = line.first; col < line.width; col += line.step) squares += (line.load(x, col) * line.load(x, col)).sum();
    float r = rsqrtf(share * sum_lanes(squares, lanes) + eps);
    for (int col = line.first; col < line.width; col += line.step) {
        Four value = line.load(x, col) * r * Four::load_or_one(weight, col, width - col);
        line.store(y, col, gate ? value * Activated(line.load(gate, col), activation).value : value);
    }
}

// A group of lanes takes `height` rows, and leaves one row of `d_weight` to be added up.
template <class T>
__global__ void norm_backward(
    const T* x, const float* weight, const T* gate, const T* dy, T* dx, float* d_weight, T* d_gate,
    i64 rows, int width, int lanes, int activation, float share, float eps, int height) {
    i64 group = thread_in_grid() / lanes;
    for (int i = 0; i < height; i++) {
        Line line(group * height + i, rows, width, lanes);
        float squares = 0.0f, along = 0.0f;
        for (int col = line.first; col < line.width; col += line.step) {
            Four value = line.load(x, col), dn = line.load(dy, col) * Four::load_or_one(weight, col, width - col);
            if (gate) dn = dn * Activated(line.load(gate, col), activation).value;
            squares += (value * value).sum(), along += (dn * value).sum();
        }
        float r = rsqrtf(share * sum_lanes(squares, lanes) + eps), pull = -share * sum_lanes(along, lanes) * r;
        for (int col = line.first; col < line.width; col += line.step) {
            Four n = line.load(x, col) * r, upstream = line.load(dy, col), w = Four::load_or_one(weight, col, width - col);
            if (gate) {
                Activated activated(line.load(gate, col), activation);
                line.store(d_gate, col, upstream * n * w * activated.slope);
                upstream = upstream * activated.value;
            }
            line.store(dx, col, (upstream * w + n * pull) * r);
            if (weight) {
                float* sum = d_weight + group * width + col;
                (i > 0 ? upstream * n + Four::load(sum, width - col) : upstream * n).store(sum, width - col);
            }
        }
    }
}

EXPORT_FOR_TYPES(norm_forward)
EXPORT_FOR_TYPES(norm_backward)
