// Chooses the next token from one row of logits, in one thread block. `Sampler::choose` on the host is the definition.
//
// Top-k, top-p and the draw all ask the same question: going through the tokens in order, where does a running sum
// reach a target? `select` answers it without sorting.
#include "reduce.cuh"

constexpr int SAMPLE_THREADS = 512, BIN_BITS = 4, BINS = 1 << BIN_BITS;

// Each thread has a column of the histogram to itself, so its sums need no atomics, and have a fixed order.
__shared__ float columns[BINS][SAMPLE_THREADS], bins[BINS];

// Of the tokens whose `key` is at least `low`, from the largest key down: the key of the first at which the sum of `mass`
// reaches `target`, or else of the last that has any mass. Each pass narrows the range of keys sixteenfold or more.
template <class Key, class Mass> DEVICE u64 select(int count, u64 low, float target, Key key, Mass mass) {
    static_assert(SAMPLE_THREADS == BINS * WARP);
    for (u64 high = ~0ull;;) {
        int shift = max(64 - __clzll(high - low) - BIN_BITS, 0);
        u64 least = ~0ull, most = 0;
        unrolled (int bin = 0; bin < BINS; bin++) columns[bin][threadIdx.x] = 0.0f;
#pragma unroll 4
        for (int token = threadIdx.x; token < count; token += SAMPLE_THREADS) {
            u64 own = key(token);
            if (own < low || own > high) continue;
            least = min(least, own), most = max(most, own);
            columns[(own - low) >> shift][threadIdx.x] += mass(token);
        }
        least = ~max_block(~least), most = max_block(most);
        if (least >= most) return most;
        float sum = 0.0f;
        for (int column = lane(); column < SAMPLE_THREADS; column += WARP) sum += columns[warp()][column];
        sum = sum_lanes(sum);
        if (lane() == 0) bins[warp()] = sum;
        __syncthreads();

        u64 chosen = 0;
        float ahead = 0.0f, passed = 0.0f;
        for (int bin = BINS - 1; bin >= 0 && (passed < target || passed == 0.0f); bin--) {
            if (bins[bin] > 0.0f) chosen = bin, ahead = passed, passed += bins[bin];
        }
        u64 start = low + (chosen << shift);
        target -= ahead, low = max(start, least), high = start + min(most - start, (1ull << shift) - 1);
    }
}

// `token` gets NO_ROW if a logit is not finite. The draw is `draws[*replays]`, or the first if that is null.
__global__ __launch_bounds__(SAMPLE_THREADS) void sample(
    const float* logits, const float* draws, const i64* replays, u32* token, int count, float temperature, int top_k, float top_p) {
    auto by_logit = [&](int token) { return sort_key(logits[token], token); };
    u64 best = 0;
    for (int i = threadIdx.x; i < count; i += SAMPLE_THREADS) best = max(best, isfinite(logits[i]) ? by_logit(i) : ~0ull);
    best = max_block(best);
    u32 chosen = best == ~0ull ? NO_ROW : index_of(best);
    if (chosen != NO_ROW && temperature > 0.0f) {
        float top = logits[chosen];
        bool truncated = top_k > 0 || top_p < 1.0f;
        auto key = [&](int token) { return truncated ? by_logit(token) : u64(~u32(token)); };
        auto weight = [&](int token) { return expf((logits[token] - top) / temperature); };
        u64 last = 0;
        auto kept = [&] {
            float sum = 0.0f;
            for (int i = threadIdx.x; i < count; i += SAMPLE_THREADS) sum += key(i) >= last ? weight(i) : 0.0f;
            return sum_block(sum);
        };
        if (top_k > 0 && top_k < count) last = select(count, last, top_k, key, [](int) { return 1.0f; });
        if (top_p < 1.0f) last = select(count, last, top_p * kept(), key, weight);
        chosen = index_of(select(count, last, draws[replays ? *replays : 0] * kept(), key, weight));
    }
    if (threadIdx.x == 0) *token = chosen;
}

EXPORT(sample)
