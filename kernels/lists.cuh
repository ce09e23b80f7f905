// Lists among a launch's arguments, so that one launch serves many tensors and no table has to be copied to the device.
// The host fills the unused items with zeros.
#pragma once
#include "common.cuh"

// As on the host.
constexpr int FEW = 8, MANY = 64;

template <class T> struct Few {
    T at[FEW];
};

template <class T> struct Many {
    T at[MANY];
};

// Where `index` falls, if the items of a list have `length(item)` indices each, end to end.
struct Place {
    int item = 0;
    i64 index;

    template <class F> DEVICE Place(i64 overall, F length) : index(overall) {
        while (index >= length(item)) index -= length(item++);
    }
};
