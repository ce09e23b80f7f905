// What the recurrence's kernels share. docs/kernels.md derives the equations, and docs/cuda.md the plan:
//
//   chunk_forward    in parallel over chunks          the decayed queries and keys, A and T
//   state_forward    in parallel over value blocks    E, O and each chunk's state
//   state_backward   in parallel over value blocks    dV and each chunk's dS
//   chunk_backward   in parallel over chunks          dq, dk, dg and dbeta
//
// Every decay is a product of alpha = exp(g) over neighbouring tokens, and so lies in [0, 1].
//
// When keys repeat, T takes differences of large, nearly equal terms. To keep those accurate in bf16, T and
// what it multiplies have two parts each, and beta is applied in f32 and never rounded into A or K_out.
#pragma once
#include "tile.cuh"

// How many gates a head has for each token.
constexpr int NO_DECAY = 0, PER_HEAD = 1, PER_CHANNEL = 2;

template <class T> constexpr int CHUNK = WARPS<T> * SIDE;

// The state passes keep a whole row of the state in registers, so they come in three widths.
DEVICE int key_blocks_for(int key_dim) { return key_dim <= 64 ? 4 : key_dim <= 128 ? 8 : 16; }

// What chunk_forward leaves for the state passes, for one head of one chunk. It has two parts, so that a
// pass can fetch one while it works on the other.
template <class T, bool DELTA> struct Prepared {
    static constexpr int READERS = (DELTA ? 2 : 1) * WARPS<T>;
    int key_blocks;
    Block<T> *first, *second;

    static DEVICE Prepared in(const T* workspace, i64 index, int key_blocks) {
        Prepared x = {key_blocks};
        x.first = reinterpret_cast<Block<T>*>(const_cast<T*>(workspace)) + index * (x.first_size() + x.second_size());
        x.second = x.first + x.first_size();
        return x;
    }

    DEVICE int first_size() const { return READERS * key_blocks; }
    DEVICE int second_size() const { return WARPS<T> * key_blocks + (1 + DELTA * FINE_PARTS<T>) * TRIANGLE<T>; }

    // The first part: Q_in, and below it K_in for the delta rules.
    DEVICE Tile<T> entering() const { return {first, READERS, key_blocks}; }
    // The second: K_out, then A_qk, then each part of T with its blocks transposed.
    DEVICE Tile<T> leaving() const { return {second, WARPS<T>, key_blocks}; }
    DEVICE Triangle<T> scores() const { return {second + WARPS<T> * key_blocks}; }
    DEVICE Triangle<T> inverse_t(int part) const { return {scores().blocks + (1 + part) * TRIANGLE<T>}; }

    // Beside the blocks go some floats: each key channel's decay over the whole chunk, then each token's beta.
    DEVICE int floats() const { return key_blocks * SIDE + DELTA * CHUNK<T>; }
};

// A workspace that holds, for each head of each chunk, a tile of the same size.
template <class T> DEVICE Tile<T> tile_in(const T* workspace, i64 index, int height, int width) {
    return {reinterpret_cast<Block<T>*>(const_cast<T*>(workspace)) + index * height * width, height, width};
}
