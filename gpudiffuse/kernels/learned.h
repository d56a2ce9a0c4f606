// The learned method, on 2-D images. The definition to read is in denoisers/learned/network.py.
#pragma once
#include "fields.h"

namespace gd {

constexpr int TAPS = 5;
constexpr int REACH = TAPS / 2;
// A filter of a square of 2 x 2 pixels reaches as far beyond that.
constexpr int SQUARE_TAPS = 6;
constexpr int NEIGHBOURS = 9;  // of a square, with itself
constexpr double MIDDLE_STOP = 0.5;

// The mean of each 2 x 2 square of `fine`, whose last row and column repeat if its size is odd.
template <class T> struct Halve {
    const T* fine;
    Field<T> out;
    int height;
    int width;

    GD_INLINE T mean(Index plane, int y, int x) const {
        const T* top = fine + (plane * height + 2 * y) * width + 2 * x;
        const int right = 2 * x + 1 < width;
        const int below = 2 * y + 1 < height ? width : 0;
        return T(0.25) * ((top[0] + top[right]) + (top[below] + top[below + right]));
    }
};

// One level of one step. Matrices are [input][output].
template <class T> struct Stage {
    Field<T> u;
    const T* coarser;    // what the level above removes; null at the top
    Field<T> start;      // null except at full resolution
    Field<T> out;        // what this level and those above remove; at full resolution, the next u
    const T* precision;  // 1 / variance, at the resolution of the level above; null for 1
    const T* analysis;
    const T* pooling;
    const T* mixing;
    const T* synthesis;
    const T* smoothing;  // these two are null for a network without rounds
    const T* coupling;
    T fidelity;
    int filters;  // as the matrices have them

    template <class V> GD_INLINE V result(V here, V first, V removed) const {
        return start.data ? here + fidelity * (first - here) - removed : removed;
    }
};

// A network's size is fixed when its kernel is compiled, so that its features stay in registers.
template <class T> struct GreyStage {
    Stage<T> stage;

    static constexpr int channels = 1;
    static constexpr int filters = 24;
};

template <class T> struct ColourStage {
    Stage<T> stage;

    static constexpr int channels = 3;
    static constexpr int filters = 40;
};

// These four filter squares.
template <class T> struct FastGreyStage {
    Stage<T> stage;

    static constexpr int channels = 1;
    static constexpr int filters = 12;
    static constexpr int pools = 8;
    static constexpr int rounds = 0;
};

template <class T> struct FastColourStage {
    Stage<T> stage;

    static constexpr int channels = 3;
    static constexpr int filters = 24;
    static constexpr int pools = 12;
    static constexpr int rounds = 0;
};

template <class T> struct BestGreyStage {
    Stage<T> stage;

    static constexpr int channels = 1;
    static constexpr int filters = 48;
    static constexpr int pools = 24;
    static constexpr int rounds = 3;
};

template <class T> struct BestColourStage {
    Stage<T> stage;

    static constexpr int channels = 3;
    static constexpr int filters = 72;
    static constexpr int pools = 24;
    static constexpr int rounds = 3;
};

template <class T, class V> GD_INLINE V edge_stop(V pooled_energy) { return reciprocal(T(1) + pooled_energy); }
template <class V> GD_INLINE V flux(V response, V root_diffusivity) { return response * square(root_diffusivity); }

// Linear interpolation to twice the resolution: fine index i lies between i / 2 and this one.
GD_INLINE int farther(int i, int coarse_size) { return clamp(i / 2 + (i % 2 ? 1 : -1), 0, coarse_size - 1); }
template <class T, class V> GD_INLINE V interpolate(V nearer, V other) { return T(0.75) * nearer + T(0.25) * other; }

// A pixel of an image of this height and width, interpolated from the level above it.
template <class T> GD_INLINE T enlarged(const T* coarse, Index plane, int height, int width, int y, int x) {
    const int rows = (height + 1) / 2;
    const int columns = (width + 1) / 2;
    const T* nearer = coarse + (plane * rows + y / 2) * columns;
    const T* other = coarse + (plane * rows + farther(y, rows)) * columns;
    const int beyond = farther(x, columns);
    return interpolate<T>(interpolate<T>(nearer[x / 2], other[x / 2]), interpolate<T>(nearer[beyond], other[beyond]));
}

template <class T> struct Enlarge {
    const T* coarse;
    T* out;

    GD_INLINE void operator()(const Grid<T>& grid, Index plane, int y, int x) const {
        const int height = grid.size[1];
        const int width = grid.size[X];
        out[(plane * height + y) * width + x] = enlarged(coarse, plane, height, width, y, x);
    }
};

}  // namespace gd
