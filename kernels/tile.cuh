// The tile layer. Every matrix is made of 16 x 16 pieces, in one of three places:
//
//   Rows<T>    a matrix in a user's tensor, with any size and stride
//   Block<T>   a piece in shared memory or in a workspace, swizzled; Tile<T> is a grid of them
//   Frag<T>    a piece in one warp's registers, laid out as tensor cores want it
//
//   fetch: Rows -> Tile (cp.async)    load, load_t: Block -> Frag (ldmatrix)    store: Frag -> Block, Rows
//
// A loop that fetches tiles of a constant size does so through a TileLoader, which keeps their addresses.
//
// A lane holds rows g and g + 8 of a fragment, and in them columns 2t, 2t + 1, 2t + 8 and 2t + 9, where
// g = lane / 4 and t = lane % 4. That one layout serves as either operand and as the result of `mma`, so
// a matmul feeds the next without leaving the registers. With T = float, the same code runs at f32
// accuracy, on three tf32 matmuls for each.
#pragma once
#include "common.cuh"

constexpr int SIDE = 16;

// The warps of a thread block, and the height of a chunk in blocks.
template <class T> constexpr int WARPS = IS_HALF<T> ? 4 : 2;

DEVICE int blocks_in(int size) { return (size + SIDE - 1) / SIDE; }

// ---------------------------------------------------------------------------------------- registers

// `x`, hidden from the optimiser. What is derived from it is then computed where it is used, and is not hoisted to
// where it would hold registers through a loop.
DEVICE int opaque(int x) {
    asm volatile("" : "+r"(x));
    return x;
}

template <class T> struct Frag;

template <> struct Frag<bf16> {
    u32 pairs[4];
};

template <> struct Frag<float> {
    float v[8];

    // How far a lane's element `i` lies from its first.
    static DEVICE int down(int i) { return (i & 2) * 4; }
    static DEVICE int across(int i) { return (i & 1) + (i & 4) * 2; }
    static DEVICE int row(int i) { return lane() / 4 + down(i); }
    static DEVICE int col(int i) { return lane() % 4 * 2 + across(i); }

    // The fragment whose element `i` is `f(i)`.
    template <class F> static DEVICE Frag make(F f) {
        Frag x;
        unrolled (int i = 0; i < 8; i++) x.v[i] = f(i);
        return x;
    }
    static DEVICE Frag all(float x) { return make([&](int) { return x; }); }
    // One number for each of this lane's two rows.
    static DEVICE Frag of_rows(float upper, float lower) { return make([&](int i) { return i & 2 ? lower : upper; }); }
    // One number for each row, or for each column.
    static DEVICE Frag by_row(const float* x) { return make([&](int i) { return x[row(i)]; }); }
    static DEVICE Frag by_col(const float* x) { return make([&](int i) { return x[col(i)]; }); }

    // Zero wherever `keep(row, col)` is false.
    template <class F> DEVICE Frag where(F keep) const {
        return make([&](int i) { return keep(row(i), col(i)) ? v[i] : 0.0f; });
    }

    // Writes the first row to 16 floats.
    DEVICE void first_row_to(float* to) const {
        unrolled (int i = 0; i < 8; i++) if (row(i) == 0) to[col(i)] = v[i];
    }
};

using Acc = Frag<float>;

DEVICE Acc operator+(Acc a, Acc b) { return Acc::make([&](int i) { return a.v[i] + b.v[i]; }); }
DEVICE Acc operator-(Acc a, Acc b) { return Acc::make([&](int i) { return a.v[i] - b.v[i]; }); }
DEVICE Acc operator*(Acc a, Acc b) { return Acc::make([&](int i) { return a.v[i] * b.v[i]; }); }
DEVICE Acc operator*(Acc a, float b) { return a * Acc::all(b); }
DEVICE Acc operator-(Acc a) { return a * -1.0f; }
DEVICE void operator+=(Acc& a, Acc b) { a = a + b; }
DEVICE void operator*=(Acc& a, Acc b) { a = a * b; }

// The sum along each row of any number of fragments.
struct RowSums {
    float own[2] = {};  // this lane's part of its two rows

    DEVICE void operator+=(Acc x) { unrolled (int i = 0; i < 8; i++) own[i / 2 % 2] += x.v[i]; }
    DEVICE void operator*=(Acc by_row) { own[0] *= by_row.v[0], own[1] *= by_row.v[2]; }

    // In every element of the row.
    DEVICE Acc total() const { return Acc::of_rows(sum_lanes(own[0], 4), sum_lanes(own[1], 4)); }
};

template <class T> DEVICE Frag<T> narrow(Acc x) {
    if constexpr (IS_HALF<T>) {
        return {{pack(x.v[0], x.v[1]), pack(x.v[2], x.v[3]), pack(x.v[4], x.v[5]), pack(x.v[6], x.v[7])}};
    } else {
        return x;
    }
}

DEVICE Acc upcast(Acc x) { return x; }
DEVICE Acc upcast(Frag<bf16> x) {
    return Acc::make([&](int i) { return i % 2 ? high_half(x.pairs[i / 2]) : low_half(x.pairs[i / 2]); });
}

DEVICE Frag<bf16> transpose(Frag<bf16> x) {
    Frag<bf16> y;
    unrolled (int i = 0; i < 4; i++) {
        asm volatile("movmatrix.sync.aligned.m8n8.trans.b16 %0, %1;" : "=r"(y.pairs[i]) : "r"(x.pairs[i % 2 * 2 + i / 2]));
    }
    return y;
}

DEVICE Acc transpose(Acc x) {
    return Acc::make([&](int i) {
        int pair = (i & 2) * 2 + (i & 4) / 2, holder = Acc::col(i) % 8 * 4 + lane() / 8;
        float even = __shfl_sync(ALL_LANES, x.v[pair], holder), odd = __shfl_sync(ALL_LANES, x.v[pair + 1], holder);
        return lane() & 4 ? odd : even;
    });
}

// c += a b^T.
DEVICE void mma(Acc& c, Frag<bf16> a, Frag<bf16> b) {
    unrolled (int half = 0; half < 2; half++) {
        float* d = c.v + 4 * half;
        asm volatile("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                     : "+f"(d[0]), "+f"(d[1]), "+f"(d[2]), "+f"(d[3])
                     : "r"(a.pairs[0]), "r"(a.pairs[1]), "r"(a.pairs[2]), "r"(a.pairs[3]), "r"(b.pairs[half]), "r"(b.pairs[half + 2]));
    }
}

// The instruction's slots t and t + 4 take columns 2t and 2t + 1 of both operands, which a sum allows.
DEVICE void mma_tf32(Acc& c, Acc a, Acc b) {
    unrolled (int k = 0; k < 8; k += 4) unrolled (int half = 0; half < 2; half++) {
        float* d = c.v + 4 * half;
        auto bits = [](float x) { return __float_as_uint(x); };
        asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                     : "+f"(d[0]), "+f"(d[1]), "+f"(d[2]), "+f"(d[3])
                     : "r"(bits(a.v[k])), "r"(bits(a.v[k + 2])), "r"(bits(a.v[k + 1])), "r"(bits(a.v[k + 3])),
                       "r"(bits(b.v[k + 2 * half])), "r"(bits(b.v[k + 2 * half + 1])));
    }
}

// Each operand is split into its nearest tf32 and the rest. Tensor cores truncate as they add, so the
// matmul is made on its own, small terms first, and joins `c` in a rounded addition.
DEVICE void mma(Acc& c, Acc a, Acc b) {
    auto leading = [](Acc x) {
        return Acc::make([&](int i) {
            u32 bits;
            asm("cvt.rna.tf32.f32 %0, %1;" : "=r"(bits) : "f"(x.v[i]));
            return __uint_as_float(bits);
        });
    };
    Acc a_high = leading(a), b_high = leading(b), product = {};
    mma_tf32(product, a - a_high, b_high);
    mma_tf32(product, a_high, b - b_high);
    mma_tf32(product, a_high, b_high);
    c += product;
}

// An operand with twice the bits of a bf16, for a matmul whose terms cancel. f32 has them already.
template <class T> constexpr int FINE_PARTS = IS_HALF<T> ? 2 : 1;

template <class T> struct Fine {
    Frag<T> parts[FINE_PARTS<T>];

    static DEVICE Fine of(Acc x) {
        Fine fine = {narrow<T>(x)};
        if constexpr (IS_HALF<T>) fine.parts[1] = narrow<T>(x - upcast(fine.parts[0]));
        return fine;
    }

    // Part `p` is `f(p)`.
    template <class F> static DEVICE Fine make(F f) {
        Fine fine;
        unrolled (int p = 0; p < FINE_PARTS<T>; p++) fine.parts[p] = f(p);
        return fine;
    }
};

template <class T> DEVICE void mma(Acc& c, Fine<T> a, Fine<T> b) {
    if constexpr (IS_HALF<T>) mma(c, a.parts[1], b.parts[0]), mma(c, a.parts[0], b.parts[1]);
    mma(c, a.parts[0], b.parts[0]);
}

// ------------------------------------------------------------------------------------------- blocks

// Row-major, except that some rows have their halves swapped. Then the rows that one phase of a load
// reads lie in different banks.
template <class T> struct alignas(16) Block {
    T data[SIDE * SIDE];

    DEVICE T& at(int row, int col) { return data[row * SIDE + (col ^ (row / (IS_HALF<T> ? 4 : 2) % 2 * 8))]; }
};

template <class T> struct Tile {
    Block<T>* blocks;
    int height, width;  // in blocks

    DEVICE Tile(Block<T>* blocks, int height, int width) : blocks(blocks), height(height), width(width) {}
    DEVICE Tile(Shared& shared, int height, int width) : Tile(shared.take<Block<T>>(height * width), height, width) {}
    DEVICE Block<T>& operator()(int row, int col) const { return blocks[row * width + col]; }
};

// The blocks on and below the diagonal of a square of WARPS<T> x WARPS<T>.
template <class T> constexpr int TRIANGLE = WARPS<T> * (WARPS<T> + 1) / 2;

template <class E> struct Triangle {
    Block<E>* blocks;

    DEVICE Block<E>& operator()(int row, int col) const { return blocks[row * (row + 1) / 2 + col]; }
};

DEVICE u32 shared_address(const void* pointer) { return __cvta_generic_to_shared(pointer); }

// A block of shared memory, and its transpose.
DEVICE Frag<bf16> load(Block<bf16>& block) {
    Frag<bf16> x;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : "=r"(x.pairs[0]), "=r"(x.pairs[1]), "=r"(x.pairs[2]), "=r"(x.pairs[3])
                 : "r"(shared_address(&block.at(lane() % 16, lane() / 16 * 8))) : "memory");
    return x;
}

DEVICE Frag<bf16> load_t(Block<bf16>& block) {
    Frag<bf16> x;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0,%2,%1,%3}, [%4];"
                 : "=r"(x.pairs[0]), "=r"(x.pairs[1]), "=r"(x.pairs[2]), "=r"(x.pairs[3])
                 : "r"(shared_address(&block.at(lane() % 16, lane() / 16 * 8))) : "memory");
    return x;
}

// The same fragment as `load` gives, in the order of registers that `mma` wants of its right operand, which
// saves moving them. `load_t` has that order already.
DEVICE Frag<bf16> load_right(Block<bf16>& block) {
    Frag<bf16> x;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%2,%1,%3}, [%4];"
                 : "=r"(x.pairs[0]), "=r"(x.pairs[1]), "=r"(x.pairs[2]), "=r"(x.pairs[3])
                 : "r"(shared_address(&block.at(lane() % 8 + lane() / 16 * 8, lane() & 8))) : "memory");
    return x;
}

DEVICE Acc load(Block<float>& block) {
    Acc x;
    unrolled (int i = 0; i < 8; i += 2) {
        float2 pair = reinterpret_cast<float2&>(block.at(Acc::row(i), Acc::col(i)));
        x.v[i] = pair.x, x.v[i + 1] = pair.y;
    }
    return x;
}

DEVICE Acc load_right(Block<float>& block) { return load(block); }

DEVICE Acc load_t(Block<float>& block) {
    return Acc::make([&](int i) { return block.at(Acc::col(i), Acc::row(i)); });
}

// Calls `write(row, col, eight bytes)` so that each instruction fills whole 32-byte sectors.
template <class F> DEVICE void in_sectors(Acc x, F write) {
    unrolled (int i = 0; i < 8; i += 2) {
        write(Acc::row(i), Acc::col(i), uint2{__float_as_uint(x.v[i]), __float_as_uint(x.v[i + 1])});
    }
}

template <class F> DEVICE void in_sectors(Frag<bf16> x, F write) {
    bool odd = lane() % 2;
    unrolled (int i = 0; i < 2; i++) {
        u32 left = x.pairs[i], right = x.pairs[i + 2], swapped = __shfl_xor_sync(ALL_LANES, odd ? left : right, 1);
        write(Acc::row(2 * i), (lane() & 2) * 2 + odd * 8, uint2{odd ? swapped : left, odd ? right : swapped});
    }
}

// To shared memory or to a workspace.
template <class T> DEVICE void store(Block<T>& block, Frag<T> x) {
    in_sectors(x, [&](int row, int col, uint2 bytes) { reinterpret_cast<uint2&>(block.at(row, col)) = bytes; });
}

// ------------------------------------------------------------------------------------ global memory

template <class T> struct Rows {
    T* data;
    i64 stride;
    int height, width;  // either may be zero or less

    // What lies below and right of an element.
    DEVICE Rows from(int row, int col = 0) const { return {&at(row, col), stride, height - row, width - col}; }
    DEVICE T& at(int row, int col) const { return data[row * stride + col]; }
    DEVICE bool has(int row, int col) const { return row < height && col < width; }
    // An element, or zero outside.
    DEVICE float operator()(int row, int col) const { return has(row, col) ? upcast(at(row, col)) : 0.0f; }

    // Whether every row starts and ends on a multiple of `bytes`.
    DEVICE bool aligned(int bytes) const {
        return (u32(reinterpret_cast<size_t>(data)) | u32(stride | width) * u32(sizeof(T))) % bytes == 0;
    }
};

// One head of `[tokens, heads, width]`. A token has fewer than 2^32 elements.
template <class T> DEVICE Rows<T> head_rows(T* tensor, Span rows, int head, int heads, int width) {
    i64 stride = u32(heads) * width;
    return {tensor + rows.start * stride + i64(head) * width, stride, int(rows.length), width};
}

// In one instruction. The compiler may split a plain store, to share its halves with another branch.
DEVICE void store_whole(void* to, uint2 bytes) {
    asm volatile("st.global.v2.u32 [%0], {%1, %2};" :: "l"(__cvta_generic_to_global(to)), "r"(bytes.x), "r"(bytes.y) : "memory");
}

// To the top left of `to`, as far as that reaches.
template <class T> DEVICE void store(Rows<T> to, Frag<T> x) {
    if (to.aligned(8)) {
        in_sectors(x, [&](int row, int col, uint2 bytes) {
            if (to.has(row, col)) store_whole(&to.at(row, col), bytes);
        });
    } else {
        Acc wide = upcast(x);
        unrolled (int i = 0; i < 8; i++) {
            if (to.has(Acc::row(i), Acc::col(i))) assign(to.at(Acc::row(i), Acc::col(i)), wide.v[i]);
        }
    }
}

// The same for a matrix of one column.
DEVICE void store_column(Rows<float> to, Acc x) {
    unrolled (int i = 0; i < 4; i += 2) if (to.has(Acc::row(i), Acc::col(i))) to.at(Acc::row(i), 0) = x.v[i];
}

// Starts copying 16 bytes or one float. What is not `present` is not read, and becomes zero.
DEVICE void copy_async(uint4* to, const uint4* from, bool present = true) {
    asm volatile("cp.async.cg.shared.global.L2::128B [%0], [%1], 16, %2;"
                 :: "r"(shared_address(to)), "l"(__cvta_generic_to_global(from)), "r"(present ? 16 : 0) : "memory");
}

DEVICE void copy_async(float* to, const float* from, bool present) {
    asm volatile("cp.async.ca.shared.global [%0], [%1], 4, %2;"
                 :: "r"(shared_address(to)), "l"(__cvta_generic_to_global(from)), "r"(present ? 4 : 0) : "memory");
}

// Waits until all that the block has fetched can be read. It is a barrier, too: whatever was read
// before it may be overwritten after it.
DEVICE void await_fetches() {
    asm volatile("cp.async.wait_all;" ::: "memory");
    __syncthreads();
}

// The whole block starts copying `count` things from a workspace.
template <class E> DEVICE void fetch(E* to, const E* from, int count) {
#pragma unroll 1
    for (int i = threadIdx.x; i < count * int(sizeof(E)) / 16; i += blockDim.x) {
        copy_async(reinterpret_cast<uint4*>(to) + i, reinterpret_cast<const uint4*>(from) + i);
    }
}

// The whole block starts filling `to` from the top left of `from`, with zeros where that ends.
template <class T> DEVICE void fetch(Tile<T> to, Rows<const T> from) {
    // Eight lanes fill 128 neighbouring bytes of one block, and the next eight carry on to their right.
    constexpr int RUN = 16 / sizeof(T), RUNS = SIDE / RUN;
    bool aligned = from.aligned(16);
#pragma unroll 1
    for (u32 i = threadIdx.x; i < to.height * to.width * SIDE * RUNS; i += blockDim.x) {
        int row = i / 8 / to.width * (8 / RUNS) + i % 8 / RUNS, col = i / 8 % to.width * SIDE + i % RUNS * RUN;
        T* place = &to(row / SIDE, col / SIDE).at(row % SIDE, col % SIDE);
        if (aligned) {
            copy_async(reinterpret_cast<uint4*>(place), reinterpret_cast<const uint4*>(&from.at(row, col)), from.has(row, col));
        } else {
#pragma unroll 1
            for (int j = 0; j < RUN; j++) place[j] = from.has(row, col + j) ? from.at(row, col + j) : T{};
        }
    }
}

// `fetch` for a loop over tiles of one matrix, HEIGHT x WIDTH blocks each, in a thread block of THREADS. Each
// thread finds its first element once, and its other copies lie at constant distances from that one.
template <class T, int HEIGHT, int WIDTH, int THREADS> class TileLoader {
    // As in `fetch`, eight lanes fill 128 bytes of one block. One pass of all threads covers ROWS x COLS.
    static constexpr int RUN = 16 / sizeof(T), RUNS = SIDE / RUN, ACROSS = WIDTH % 4 == 0 ? 4 : WIDTH % 2 == 0 ? 2 : 1;
    static constexpr int ROWS = THREADS / RUNS / ACROSS, COLS = ACROSS * SIDE;
    static_assert(HEIGHT * SIDE % ROWS == 0 && (ROWS % SIDE == 0 || SIDE % ROWS == 0), "passes must tile the blocks");
    static_assert(ROWS % RUN == 0, "a pass must hold whole periods of the swizzle");

    Rows<const T> own;  // from this thread's first element on
    bool aligned;

    static DEVICE int first_row() { return threadIdx.x / 8 / ACROSS * (8 / RUNS) + threadIdx.x % 8 / RUNS; }
    static DEVICE int first_col() { return threadIdx.x / 8 % ACROSS * SIDE + threadIdx.x % RUNS * RUN; }
    // In elements, between two places with the same swizzle.
    static DEVICE int distance(int rows, int cols) { return (rows / SIDE * WIDTH * SIDE + cols + rows % SIDE) * SIDE; }

public:
    DEVICE explicit TileLoader(Rows<const T> matrix) : own(matrix.from(first_row(), first_col())), aligned(matrix.aligned(16)) {}

    // The whole block starts filling `to` from (top, left), with zeros where the matrix ends. `left` is a
    // multiple of 8.
    DEVICE void fetch(Tile<T> to, int top, int left = 0) const {
        Rows<const T> from = own.from(top, left);
        T* first = &to.blocks[first_row() / SIDE * WIDTH + first_col() / SIDE].at(first_row() % SIDE, first_col() % SIDE);
        if (aligned) {
            const T* source = from.data;
            unrolled (int row = 0; row < HEIGHT * SIDE; row += ROWS, source += ROWS * from.stride) {
                unrolled (int col = 0; col < WIDTH * SIDE; col += COLS) {
                    copy_async(reinterpret_cast<uint4*>(first + distance(row, col)), reinterpret_cast<const uint4*>(source + col), from.has(row, col));
                }
            }
        } else {
#pragma unroll 1
            for (u32 i = 0; i < HEIGHT * SIDE / ROWS * WIDTH / ACROSS * RUN; i++) {
                int row = i / RUN / (WIDTH / ACROSS) * ROWS, col = i / RUN % (WIDTH / ACROSS) * COLS, j = i % RUN;
                first[distance(row, col) + j] = from.has(row, col + j) ? from.at(row, col + j) : T{};
            }
        }
    }
};
