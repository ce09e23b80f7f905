// For kernels that are bound by memory: each thread takes a few neighbouring channels at once, as one wide
// access wherever they are all there and aligned.
#pragma once
#include "common.cuh"

constexpr int THREADS = 256;

template <int BYTES> struct Word;
template <> struct Word<2> { using Type = unsigned short; };
template <> struct Word<4> { using Type = u32; };
template <> struct Word<8> { using Type = uint2; };
template <> struct Word<16> { using Type = uint4; };

template <int N> struct Run {
    float v[N];

    template <class F> static DEVICE Run make(F f) {
        Run x;
        unrolled (int i = 0; i < N; i++) x.v[i] = f(i);
        return x;
    }

    // Moved by an intrinsic, which the compiler cannot split up again to share code with the narrow path.
    template <class T> union Stored {
        T v[N];
        typename Word<N * sizeof(T)>::Type word;
    };

    template <class T> static DEVICE bool is_whole(const T* at, i64 left) {
        return left >= N && reinterpret_cast<size_t>(at) % sizeof(Stored<T>) == 0;
    }

    // Up to N of the `left` numbers at `from`, and zeros for the rest.
    template <class T> static DEVICE Run load(const T* from, i64 left) {
        if (!is_whole(from, left)) return make([&](int i) { return i < left ? upcast(from[i]) : 0.0f; });
        Stored<T> x;
        x.word = __ldca(&reinterpret_cast<const Stored<T>*>(from)->word);
        return make([&](int i) { return upcast(x.v[i]); });
    }

    // The same, or all ones if there is no such tensor.
    template <class T> static DEVICE Run load_or_one(const T* tensor, i64 at, i64 left) {
        return tensor ? load(tensor + at, left) : make([](int) { return 1.0f; });
    }

    template <class T> DEVICE void store(T* to, i64 left) const {
        Stored<T> x;
        unrolled (int i = 0; i < N; i++) assign(x.v[i], v[i]);
        if (is_whole(to, left)) {
            __stwb(&reinterpret_cast<Stored<T>*>(to)->word, x.word);
        } else {
            unrolled (int i = 0; i < N; i++) if (i < left) to[i] = x.v[i];
        }
    }

    template <class F> DEVICE Run map(F f) const { return make([&](int i) { return f(v[i]); }); }
    DEVICE Run operator+(Run b) const { return make([&](int i) { return v[i] + b.v[i]; }); }
    DEVICE Run operator*(Run b) const { return make([&](int i) { return v[i] * b.v[i]; }); }
    DEVICE Run operator*(float b) const { return map([&](float x) { return x * b; }); }

    DEVICE float sum() const {
        float sum = 0.0f;
        unrolled (int i = 0; i < N; i++) sum += v[i];
        return sum;
    }
};

using Four = Run<4>;

// A thread's place when threads lie along rows of `width`, N channels to each.
template <int N = 4> struct Cell {
    i64 row;
    int col, left;

    DEVICE explicit Cell(int width) {
        int threads = (width + N - 1) / N;
        row = thread_in_grid() / threads, col = (thread_in_grid() - row * threads) * N, left = width - col;
    }
};

DEVICE float sigmoid(float x) { return __fdividef(1.0f, 1.0f + expf(-x)); }

// As `Activation` and `EXP_LIMIT` on the host.
constexpr int SIGMOID = 0, SILU = 1, EXP = 2, GELU = 3, IDENTITY = 4, SILU_SLOPE = 5, GELU_SLOPE = 6;
constexpr float GELU_A = 1.5957691216f, GELU_B = 0.0713548163f;
constexpr float EXP_LIMIT = 12.0f;

// The first and second derivatives of x sigmoid(a x + b x^3).
DEVICE float2 derivatives(float x, float a, float b) {
    const float s = sigmoid(x * (a + b * x * x)), rate = a + 3.0f * b * x * x;
    const float slope = s * (1.0f - s), chained = slope * rate;
    return {s + x * chained, 2.0f * chained + chained * x * rate * (1.0f - 2.0f * s) + slope * x * x * 6.0f * b};
}

// An activation's value and slope.
template <int N> struct Activated {
    Run<N> value, slope;

    DEVICE Activated(Run<N> x, int activation) {
        if (activation == IDENTITY) {
            value = x, slope = x.map([](float) { return 1.0f; });
            return;
        }
        if (activation == SILU_SLOPE || activation == GELU_SLOPE) {
            const float a = activation == GELU_SLOPE ? GELU_A : 1.0f, b = activation == GELU_SLOPE ? GELU_B : 0.0f;
            value = x.map([=](float x) { return derivatives(x, a, b).x; });
            slope = x.map([=](float x) { return derivatives(x, a, b).y; });
            return;
        }
        Run<N> z = activation == EXP ? x * (2.0f / EXP_LIMIT) : x;
        if (activation == GELU) z = x.map([](float x) { return x * (GELU_A + GELU_B * x * x); });
        value = z.map([](float x) { return sigmoid(x); });
        slope = value.map([](float s) { return s * (1.0f - s); });
        if (activation == GELU) slope = slope * x.map([](float x) { return GELU_A + 3.0f * GELU_B * x * x; });
        if (activation == SILU || activation == GELU) slope = value + x * slope, value = x * value;
        if (activation == EXP) {
            value = value.map([](float s) { return expf((s - 0.5f) * (2.0f * EXP_LIMIT)); });
            slope = value * slope * 4.0f;
        }
    }
};

