// Passes over NumPy arrays that only the CPU makes. Their loops are in cpu/host.h.
#pragma once

namespace gd {

// Moves frames into the lanes of vectors, or `back`. The grid is that of the frames.
template <class T> struct Interleave {
    T* frames;
    T* groups;  // (group, channel, *spatial, lane)
    int back;
};

// Takes images whose channels come last in memory to planes.
template <class T> struct Separate {
    const T* pixels;
    T* planes;
};

// The least and the greatest value of each channel in runs of `length` pixels; NaN if the run has one that is not
// finite. In memory, the grid's channels come last.
template <class T> struct Range {
    const T* pixels;
    T* out;  // (2, image, run, channel)
    int length;
};

}  // namespace gd
