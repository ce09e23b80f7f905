// Attention for one query at a time, as in decoding (after Dao et al., Flash-Decoding). Heads may have any size,
// so it serves MLA's latents too.
//
// The 16 rows of a matmul are query heads that share a key head, which is thus read once for all of them. A
// long cache is split along the keys (split-K), and attention_merge joins the splits in a fixed order. Every
// range comes from the tables, so a launch may be replayed while a cache grows. `queries` has tiles of one row.
#include "softmax.cuh"

// A step has 16 keys for each warp.
constexpr int STEP = 4, STEP_KEYS = STEP * SIDE, THREADS = STEP * WARP;

// How thread blocks share out a query's work: its keys in `count` splits, and its values by `columns`.
struct Splits {
    int count, columns;
};

// 16 rows of 64 bytes, read straight into registers, since no other warp needs them. A lane has 16 bytes of each
// of its two rows, so the columns of these fragments are permuted. A matmul that sums over the columns of two
// slabs does not mind, and one that keeps them has the same permutation.
template <class T> struct Slab {
    static constexpr int RUN = 16 / sizeof(T), COLUMNS = 4 * RUN, FRAGS = COLUMNS / SIDE;
    union {
        uint4 bytes;
        u32 words[4];
        T elements[RUN];
    } rows[2];

    // The first of the four neighbouring columns that this lane has in fragment `f`.
    static DEVICE int col(int f) { return lane() % 4 * RUN + 4 * f; }

    DEVICE Frag<T> frag(int f) const {
        if constexpr (IS_HALF<T>) {
            return {{rows[0].words[2 * f], rows[1].words[2 * f], rows[0].words[2 * f + 1], rows[1].words[2 * f + 1]}};
        } else {
            return Acc::make([&](int i) { return rows[i / 2 % 2].elements[i % 2 + i / 4 * 2]; });
        }
    }
};

// Slab n is the one from (n down, n across). All their loads are in flight together.
template <class T, int N> DEVICE void read(Slab<T> (&slabs)[N], Rows<const T> from, int down, int across) {
    int top = opaque(Acc::row(0)), left = opaque(Slab<T>::col(0));
    auto each = [&](auto fill) {
        unrolled (int n = 0; n < N; n++) unrolled (int half = 0; half < 2; half++) {
            fill(slabs[n].rows[half], top + n * down + Acc::down(2 * half), left + n * across);
        }
    };
    if (from.aligned(16)) {
        each([&](auto& to, int row, int col) {
            to.bytes = from.has(row, col) ? __ldg(reinterpret_cast<const uint4*>(&from.at(row, col))) : uint4{};
        });
    } else {
        each([&](auto& to, int row, int col) {
            unrolled (int j = 0; j < 4; j++) {
                if constexpr (IS_HALF<T>) to.words[j] = pack(from(row, col + 2 * j), from(row, col + 2 * j + 1));
                else to.elements[j] = from(row, col + j);
            }
        });
    }
}

// With one split the result goes to `o`. With more it goes to `partial_o`, and then it, `log_sums` and `max_logits` have
// one more axis in front, for the split. One that has no keys writes only a log_sum of minus infinity.
template <class T>
__global__ __launch_bounds__(THREADS, 3) void attention_step(
    const T* q_all, const T* k_all, const T* v_all, T* o, float* partial_o, float* log_sums, float* max_logits,
    const i64* queries, const i64* keys, const float* gate_sums, AttentionMask mask, Splits splits, Heads heads) {
    using Slab = ::Slab<T>;
    u32 index = blockIdx.x;
    auto next = [&](u32 count) {
        int digit = index % count;
        index /= count;
        return digit;
    };
    int key_heads = heads.count / heads.group, parts = (heads.value_dim + splits.columns - 1) / splits.columns;
    int left = next(parts) * splits.columns, member = next(blocks_in(heads.group)) * SIDE, key_head = next(key_heads);
    int split = next(splits.count), token = index, tokens = gridDim.x / (parts * blocks_in(heads.group) * key_heads * splits.count);
    int head = key_head * heads.group + member, members = min(heads.group - member, SIDE);
    i64 output = (i64(split) * tokens + token) * heads.count + head;

    int sequence = Span::find(queries, heads.sequences, token);
    Span asking = Span::of(queries, sequence), cache = Span::of(keys, sequence);
    int cached = cache.length - asking.length, own = cached + (token - asking.start);
    int end = mask.past_only ? cached : own + 1, visible = min(end, mask.window);
    int share = ((visible - 1) / (splits.count * STEP_KEYS) + 1) * STEP_KEYS;
    i64 skipped = i64(split) * share;
    if (skipped >= visible) {
        if (left == 0 && threadIdx.x < members) log_sums[output + threadIdx.x] = -INFINITY;
        return;
    }
    Span seen = {cache.start + end - visible + skipped, min(visible - skipped, i64(share))};
    auto q = head_rows(q_all, Span{i64(token) * heads.count + head, members}, 0, 1, heads.key_dim);
    auto k = head_rows(k_all, seen, key_head, key_heads, heads.key_dim);
    auto v = head_rows(v_all, seen, key_head, key_heads, heads.value_dim).from(0, left);
    v.width = min(v.width, splits.columns);

    // The weighted sums of values. Until the end, each lane touches only its own, and the padding keeps those in
    // different banks.
    Shared shared;
    Tile<float> all_scores(shared, 2, STEP);
    float* normalisers = shared.take<float>(SIDE);
    int pitch = splits.columns + (IS_HALF<T> ? 4 : 16);
    Rows<float> sums = {shared.take<float>(members * pitch), pitch, members, splits.columns};

    OnlineSoftmax softmax;
    for (int key = 0; key < k.height; key += STEP_KEYS) {
        // The warps share out the keys to make scores, which all of them then read.
        int first = key + warp() * SIDE, buffer = key / STEP_KEYS % 2;
        Acc products = {};
        for (int col = 0; col < k.width; col += 4 * Slab::COLUMNS) {
            Slab of_k[4], of_q[4];
            read(of_k, k.from(first, col), 0, Slab::COLUMNS), read(of_q, q.from(0, col), 0, Slab::COLUMNS);
            unrolled (int n = 0; n < 4; n++) {
                if (col + n * Slab::COLUMNS >= k.width) break;
                unrolled (int f = 0; f < Slab::FRAGS; f++) mma(products, of_q[n].frag(f), of_k[n].frag(f));
            }
        }
        store(all_scores(buffer, warp()), Acc::make([&](int i) {
            if (first + Acc::col(i) >= k.height) return -INFINITY;
            auto sum = [&](i64 row) { return LongSum::at(gate_sums, row * heads.count + head + Acc::row(i)); };
            float gates = gate_sums && Acc::row(i) < members ? sum(cache.start + own) - sum(seen.start + first + Acc::col(i)) : 0.0f;
            return (products.v[i] * heads.scale + gates) * LOG2_E;
        }));
        __syncthreads();
        Acc scores[STEP];
        Frag<T> weights[STEP];
        unrolled (int n = 0; n < STEP; n++) scores[n] = load(all_scores(buffer, n));
        Acc shrink = softmax.weigh(scores);
        unrolled (int n = 0; n < STEP; n++) weights[n] = narrow<T>(scores[n]);

        // Then they share out the columns of the values.
        for (int col = warp() * Slab::COLUMNS; col < v.width; col += STEP * Slab::COLUMNS) {
            Slab of_v[STEP];
            read(of_v, v.from(key, col), SIDE, 0);
            unrolled (int f = 0; f < Slab::FRAGS; f++) {
                Acc added = {};
                unrolled (int n = 0; n < STEP; n++) mma(added, weights[n], transpose(of_v[n].frag(f)));
                unrolled (int i = 0; i < 4; i += 2) {
                    if (Acc::row(i) >= members) continue;
                    float4& sum = reinterpret_cast<float4&>(sums.at(Acc::row(i), col + Slab::col(f)));
                    float4 old = key > 0 ? sum : float4{};
                    auto updated = [&](float x, int j) { return x * shrink.v[i] + added.v[i + j]; };
                    sum = {updated(old.x, 0), updated(old.y, 1), updated(old.z, 4), updated(old.w, 5)};
                }
            }
        }
    }

    if (warp() == 0) {
        auto column = [&](float* data) { return Rows<float>{data, 1, members, 1}; };
        Acc log_sum = softmax.log2_sum() * LN_2;
        store_column(column(normalisers), softmax.normaliser());
        if (left == 0) store_column(column(log_sums + output), log_sum);
        if (left == 0 && max_logits) store_column(column(max_logits + output), softmax.max_logit() * LN_2);
    }
    __syncthreads();
    for (int row = 0; row < members; row++) {
        for (int col = threadIdx.x; col < v.width; col += THREADS) {
            i64 at = (output + row) * heads.value_dim + left + col;
            float mean = sums.at(row, col) * normalisers[row];
            partial_o ? assign(partial_o[at], mean) : assign(o[at], mean);
        }
    }
}

// O = sum over the splits of exp(their log_sum - log_sum) O, for 32 columns of one of `rows` heads. Four lanes
// share each column's splits. Both kinds of max logits may be null.
template <class T>
__global__ __launch_bounds__(THREADS) void attention_merge(
    const float* partial_o, const float* partial_log_sums, const float* partial_max_logits, T* o, float* log_sums, float* max_logits,
    int splits, i64 rows, int value_dim) {
    int parts = (value_dim + WARP - 1) / WARP, col = blockIdx.x % parts * WARP + threadIdx.x / 4;
    i64 row = blockIdx.x / parts;
    float top = -INFINITY, max_logit = -INFINITY, total = 0.0f, sum = 0.0f;
    int used = 0;  // the empty splits come last
    for (int split = lane(); split < splits; split += WARP) {
        float log_sum = partial_log_sums[split * rows + row];
        if (log_sum == -INFINITY) break;
        top = fmaxf(top, log_sum), used = split + 1;
        if (max_logits) max_logit = fmaxf(max_logit, partial_max_logits[split * rows + row]);
    }
    top = max_lanes(top), max_logit = max_lanes(max_logit), used = __reduce_max_sync(ALL_LANES, used);
#pragma unroll 8
    for (int split = lane() % 4; split < used; split += 4) {
        float weight = expf(partial_log_sums[split * rows + row] - top);
        total += weight, sum += col < value_dim ? weight * partial_o[(split * rows + row) * value_dim + col] : 0.0f;
    }
    total = sum_lanes(total, 4), sum = sum_lanes(sum, 4);
    if (lane() % 4 > 0 || col >= value_dim) return;
    assign(o[row * value_dim + col], sum / total);
    if (col == 0) log_sums[row] = top + logf(total);
    if (col == 0 && max_logits) max_logits[row] = max_logit;
}

EXPORT_FOR_TYPES(attention_step)
EXPORT_FOR_TYPES(attention_merge)
