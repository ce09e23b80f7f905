// The running sums of FoX's forget gates, and the gates' gradient from that of the sums. All are [rows, heads].
// A warp takes one head of one sequence, and each lane a stretch of its rows.
#include "common.cuh"

// A gate below this is shut all the same, and would take the later gates' digits from the sums.
constexpr float SHUT = -1e5f;

// Calls `put(i, term(0) + ... + term(i))` for each i below `count`.
template <class F, class G> DEVICE void running_sums(i64 count, F term, G put) {
    i64 stretch = (count + WARP - 1) / WARP, first = min(lane() * stretch, count), end = min(first + stretch, count);
    LongSum own = {}, sum = {};
    for (i64 i = first; i < end; i++) own = own + LongSum{term(i), 0.0f};
    for (int other = 0; other < WARP; other++) {
        LongSum theirs = {__shfl_sync(ALL_LANES, own.high, other), __shfl_sync(ALL_LANES, own.low, other)};
        if (other < lane()) sum = sum + theirs;
    }
    for (i64 i = first; i < end; i++) put(i, sum = sum + LongSum{term(i), 0.0f});
}

__global__ void gate_sums(const float* g, float* sums, const i64* keys, Heads heads) {
    Span rows = Span::of(keys, blockIdx.x / heads.count);
    auto at = [&](i64 i) { return (rows.start + i) * heads.count + blockIdx.x % heads.count; };
    running_sums(rows.length, [&](i64 i) { return g[at(i)] < SHUT ? SHUT : g[at(i)]; },
                 [&](i64 i, LongSum sum) { reinterpret_cast<LongSum*>(sums)[at(i)] = sum; });
}

// A gate is in the sums from its own row on. They gain dS by its rows, the queries, and lose it by its columns.
__global__ void gate_gradients(const float* by_query, const float* by_key, float* dg, const i64* queries, const i64* keys, Heads heads) {
    Span asking = Span::of(queries, blockIdx.x / heads.count), rows = Span::of(keys, blockIdx.x / heads.count);
    auto from_end = [&](Span span, i64 i) { return (span.start + span.length - 1 - i) * heads.count + blockIdx.x % heads.count; };
    auto term = [&](i64 i) { return (i < asking.length ? by_query[from_end(asking, i)] : 0.0f) - by_key[from_end(rows, i)]; };
    running_sums(max(rows.length - 1, 0ll), term, [&](i64 i, LongSum sum) { dg[from_end(rows, i)] = sum.high; });
}

EXPORT(gate_sums)
EXPORT(gate_gradients)
