// The online softmax of attention. Scores are in units of ln 2, so that a weight is one exp2.
#pragma once
#include "tile.cuh"

constexpr float LOG2_E = 1.4426950408889634f, LN_2 = 0.6931471805599453f;

// One instruction. exp2f takes three more, to give denormal results.
DEVICE float exp2_flushed(float x) {
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}

DEVICE Acc exp2_flushed(Acc x) { return Acc::make([&](int i) { return exp2_flushed(x.v[i]); }); }

// The running maximum and sum of 16 rows of scores.
struct OnlineSoftmax {
    // A finite start keeps a row that sees no key of its first step from making NaN.
    float tops[2] = {-3e38f, -3e38f};
    RowSums sums;

    DEVICE Acc max_logit() const { return Acc::of_rows(tops[0], tops[1]); }

    // Turns more scores into weights, and returns the factor by which all earlier weights shrink.
    template <int STEP> DEVICE Acc weigh(Acc (&scores)[STEP]) {
        Acc before = max_logit();
        unrolled (int n = 0; n < STEP; n++) unrolled (int i = 0; i < 8; i++) tops[i / 2 % 2] = fmaxf(tops[i / 2 % 2], scores[n].v[i]);
        unrolled (int row = 0; row < 2; row++) tops[row] = max_lanes(tops[row], 4);
        Acc shrink = exp2_flushed(before - max_logit());
        sums *= shrink;
        unrolled (int n = 0; n < STEP; n++) scores[n] = exp2_flushed(scores[n] - max_logit()), sums += scores[n];
        return shrink;
    }

    // What the weights must be multiplied by, and the logarithm of the denominator.
    DEVICE Acc normaliser() const {
        Acc total = sums.total();
        return Acc::make([&](int i) { return __fdividef(1.0f, total.v[i]); });
    }
    DEVICE Acc log2_sum() const {
        Acc total = sums.total();
        return max_logit() + Acc::make([&](int i) { return log2f(total.v[i]); });
    }
};
