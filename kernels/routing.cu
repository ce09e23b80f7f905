// Routing: each token chooses a few of `experts`, and the choices are sorted by expert, so that each expert (or memory, in Mixture-of-Memories) gets its
// rows side by side. The sort is a stable counting sort, so the order of the rows depends on the choices alone.
#include "reduce.cuh"
#include "rows.cuh"

struct Router {
    int experts, top_k;
    int always;  // experts after those, which every token takes
    int groups, top_groups;
};

// The warp's largest `key(i)` below `limit`.
template <class F> DEVICE u64 next_best(int count, u64 limit, F key) {
    u64 best = 0;
    for (int i = lane(); i < count; i += WARP) {
        if (u64 own = key(i); own < limit) best = max(best, own);
    }
    return max_warp(best);
}

// A warp for each token. `bias` may be null. `open`, [tokens, groups], is scratch, and null if all groups are open.
__global__ void route_top_k(const float* scores, const float* bias, u32* open, u32* choices, i64 tokens, Router router) {
    i64 token = thread_in_grid() / WARP;
    if (token >= tokens) return;
    auto score = [&](int way) { return bias ? scores[token * router.experts + way] + bias[way] : scores[token * router.experts + way]; };
    int group_size = router.experts / router.groups;
    if (open) {
        // A group is as good as its two best experts together.
        auto merit = [&](int group) {
            float first = -INFINITY, second = -INFINITY;
            for (int way = group * group_size; way < (group + 1) * group_size; way++) {
                second = fmaxf(second, fminf(first, score(way))), first = fmaxf(first, score(way));
            }
            return sort_key(group_size > 1 ? first + second : first, group);
        };
        u64 last = ~0ull;
        for (int i = 0; i < router.top_groups; i++) last = next_best(router.groups, last, merit);
        open += token * router.groups;
        for (int group = lane(); group < router.groups; group += WARP) open[group] = merit(group) >= last;
        __syncwarp();
    }
    choices += token * (router.top_k + router.always);
    u64 last = ~0ull;
    for (int i = 0; i < router.top_k; i++) {
        last = next_best(router.experts, last, [&](int way) { return sort_key(!open || open[way / group_size] ? score(way) : -INFINITY, way); });
        if (lane() == 0) choices[i] = index_of(last);
    }
    for (int i = lane(); i < router.always; i += WARP) choices[router.top_k + i] = router.experts + i;
}

// The sort's sizes. A warp takes a tile of choices, and has a row of the `histogram`, [tiles, experts], to itself.
struct Sort {
    int choices, each;  // in all, and of one token
    int experts, tiles, tile_size;

    // Counts a tile's choices of each expert, and leaves in `places` how many equal choices come before each in the tile.
    DEVICE void count(int tile, const u32* experts_chosen, u32* histogram, u32* places) const {
        if (tile >= tiles) return;
        histogram += i64(tile) * experts;
        for (int way = lane(); way < experts; way += WARP) histogram[way] = 0;
        i64 end = min(i64(tile + 1) * tile_size, i64(choices));
        for (i64 first = i64(tile) * tile_size; first < end; first += WARP) {
            __syncwarp();
            bool live = first + lane() < end;
            u32 way = live ? experts_chosen[first + lane()] : NO_ROW, peers = __match_any_sync(ALL_LANES, way);
            u32 place = live ? histogram[way] + __popc(peers & ((1u << lane()) - 1)) : 0;
            __syncwarp();
            if (live) places[first + lane()] = place;
            if (live && peers >> lane() == 1) histogram[way] = place + 1;
        }
    }

    // One thread block turns each column of the histogram into its prefix sums, and the columns' totals into `offsets`.
    DEVICE void scan(u32* histogram, u32* offsets, float* loads) const {
        __shared__ u32 totals[THREADS];
        u32 before = 0;
        for (int first = 0; first < experts; first += THREADS) {
            int way = first + threadIdx.x;
            u32 total = 0;
#pragma unroll 8
            for (int tile = 0; tile < (way < experts ? tiles : 0); tile++) {
                u32& cell = histogram[i64(tile) * experts + way];
                total += cell, cell = total - cell;
            }
            __syncthreads();
            totals[threadIdx.x] = total;
            __syncthreads();
            u32 start = before;
            for (int other = 0; other < min(experts - first, THREADS); other++) {
                before += totals[other];
                if (other < threadIdx.x) start = before;
            }
            if (way < experts) offsets[way] = start, loads[way] = total;
        }
        if (threadIdx.x == 0) offsets[experts] = choices;
    }

    DEVICE void place(i64 choice, const u32* experts_chosen, const u32* histogram, const u32* offsets, u32* places, u32* tokens) const {
        if (choice >= choices) return;
        u32 way = experts_chosen[choice], row = offsets[way] + histogram[choice / tile_size * experts + way] + places[choice];
        places[choice] = row, tokens[row] = choice / each;
    }
};

__global__ void route_count(const u32* choices, u32* histogram, u32* places, Sort sort) {
    sort.count(thread_in_grid() / WARP, choices, histogram, places);
}

__global__ __launch_bounds__(THREADS) void route_scan(u32* histogram, u32* offsets, float* loads, Sort sort) {
    sort.scan(histogram, offsets, loads);
}

__global__ void route_place(const u32* choices, const u32* histogram, const u32* offsets, u32* places, u32* tokens, Sort sort) {
    sort.place(thread_in_grid(), choices, histogram, offsets, places, tokens);
}

// All three in one thread block, for as many tiles as that has warps.
__global__ __launch_bounds__(THREADS) void route_sort(const u32* choices, u32* histogram, u32* offsets, float* loads, u32* places, u32* tokens, Sort sort) {
    sort.count(warp(), choices, histogram, places);
    __syncthreads();
    sort.scan(histogram, offsets, loads);
    __syncthreads();
    for (int choice = threadIdx.x; choice < sort.choices; choice += THREADS) sort.place(choice, choices, histogram, offsets, places, tokens);
}

// For each expert and sequence, the first of the expert's rows that is from that sequence or a later one.
__global__ void route_sequences(const u32* tokens, const u32* offsets, const i64* spans, u32* starts, int experts, int sequences) {
    i64 at = thread_in_grid(), way = at / sequences;
    if (way >= experts) return;
    i64 first_token = Span::of(spans, at % sequences).start;
    u32 low = offsets[way], high = offsets[way + 1];
    while (low < high) {
        u32 middle = low + (high - low) / 2;
        if (tokens[middle] < first_token) low = middle + 1; else high = middle;
    }
    starts[at] = low;
}

// As `Weighting` on the host.
enum { SOFTMAX, NORMALISED, AS_SCORED };

// One token's scores of the experts that it chose, for a warp. Without `choices` it takes every expert.
struct Chosen {
    const float* scores;
    const u32* choices;
    int experts, weighting;
    float top = -INFINITY, total = 0.0f;

    DEVICE Chosen(const float* all_scores, const u32* all_choices, i64 token, int experts, int each, int weighting)
        : scores(all_scores + token * experts), choices(all_choices ? all_choices + token * each : nullptr), experts(experts), weighting(weighting) {
        for (int j = lane(); j < each; j += WARP) top = is_scored(j) ? fmaxf(top, scores[way(j)]) : top;
        top = max_lanes(top);
        for (int j = lane(); j < each; j += WARP) total += is_scored(j) ? term(j) : 0.0f;
        total = weighting == AS_SCORED ? 1.0f : sum_lanes(total) + 1e-20f;
    }

    DEVICE u32 way(int j) const { return choices ? choices[j] : j; }
    DEVICE bool is_scored(int j) const { return way(j) < experts; }
    DEVICE float term(int j) const { return weighting == SOFTMAX ? expf(scores[way(j)] - top) : scores[way(j)]; }
    DEVICE float share(int j) const { return term(j) / total; }
};

__global__ void route_weights(const float* scores, const u32* choices, float* weights, i64 tokens, int experts, int each, int weighting, float scale) {
    i64 token = thread_in_grid() / WARP;
    if (token >= tokens) return;
    Chosen chosen(scores, choices, token, experts, each, weighting);
    for (int j = lane(); j < each; j += WARP) weights[token * each + j] = chosen.is_scored(j) ? scale * chosen.share(j) : 1.0f;
}

__global__ void route_weights_backward(
    const float* scores, const u32* choices, const float* d_weights, float* d_scores, i64 tokens, int experts, int each, int weighting, float scale) {
    i64 token = thread_in_grid() / WARP;
    if (token >= tokens) return;
    Chosen chosen(scores, choices, token, experts, each, weighting);
    d_weights += token * each, d_scores += token * experts;
    float mean = 0.0f;
    for (int j = lane(); j < each; j += WARP) mean += chosen.is_scored(j) ? d_weights[j] * chosen.share(j) : 0.0f;
    mean = weighting == AS_SCORED ? 0.0f : sum_lanes(mean);
    for (int way = lane(); way < experts; way += WARP) d_scores[way] = 0.0f;
    __syncwarp();
    for (int j = lane(); j < each; j += WARP) {
        if (chosen.is_scored(j)) d_scores[chosen.way(j)] = scale * (d_weights[j] - mean) * (weighting == SOFTMAX ? chosen.share(j) : 1.0f / chosen.total);
    }
}

// One thread block moves each expert's bias by `rate` towards an even load.
__global__ __launch_bounds__(THREADS) void route_balance(float* bias, const i64* loads, int experts, float rate) {
    i64 total = 0;
    for (int way = threadIdx.x; way < experts; way += THREADS) total += loads[way];
    total = reduce_block(total, 0ll, [](i64 a, i64 b) { return a + b; });
    for (int way = threadIdx.x; way < experts; way += THREADS) bias[way] += rate * ((loads[way] * experts < total) - (loads[way] * experts > total));
}

EXPORT(route_top_k)
EXPORT(route_count)
EXPORT(route_scan)
EXPORT(route_place)
EXPORT(route_sort)
EXPORT(route_sequences)
EXPORT(route_weights)
EXPORT(route_weights_backward)
EXPORT(route_balance)
