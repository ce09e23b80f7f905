// Tensor-core matmuls of matrices of any size, for kernels whose shapes are not known when they are built.
//
// An operand is anything that gives a float for (row, col), and zero outside: a Rows, or a lambda that
// scales or transposes one. It is read through the cache, and is not staged in shared memory.
#pragma once
#include "tile.cuh"

// The top left element of a 16 x 16 block.
struct Corner {
    int row, col;

    template <class A> DEVICE Acc of(A a) const {
        return Acc::make([&](int i) { return a(row + Acc::row(i), col + Acc::col(i)); });
    }

    // Writes the part of `x` that lies inside `to`.
    template <class E> DEVICE void put(Rows<E> to, Acc x) const { store(to.from(row, col), narrow<E>(x)); }
};

template <class A> DEVICE auto transposed(A a) {
    return [=](int row, int col) { return a(col, row); };
}

// One block of a b, from operands rounded to T.
template <class T, class A, class B> DEVICE Acc matmul(Corner at, int depth, A a, B b) {
    Acc sum = {};
#pragma unroll 1
    for (int k = 0; k < depth; k += SIDE) {
        mma(sum, narrow<T>(Corner{at.row, k}.of(a)), narrow<T>(Corner{at.col, k}.of(transposed(b))));
    }
    return sum;
}

// The warps share out the blocks of a matrix. All that they wrote may be read afterwards.
template <class F> DEVICE void for_blocks(int height, int width, F work) {
    int across = blocks_in(width);
    for (int i = warp(); i < blocks_in(height) * across; i += blockDim.x / WARP) work(Corner{i / across * SIDE, i % across * SIDE});
    __syncthreads();
}

// Matrix `index` of a tensor that is a list of them.
template <class E> DEVICE Rows<E> matrix_in(E* tensor, i64 index, int height, int width) {
    return {tensor + index * height * width, width, height, width};
}

// `width` columns from `first`, as far as there are any.
template <class E> DEVICE Rows<E> columns(Rows<E> x, int first, int width) {
    x = x.from(0, first), x.width = min(x.width, width);
    return x;
}
