// The plain data that kernels take. Python reads the member lists of these structs, and of every
// kernel, to pack arguments by name: keep one declaration a line, ahead of any function.
//
// The headers in this folder are compiled by the C++ compiler and by NVRTC, so they include no
// standard header. Each target first supplies GD_INLINE, GD_UNROLL and the elementary functions.
#pragma once

namespace gd {

using Index = long long;

// Spatial axes are numbered z, y, x = 0, 1, 2. A 2-D image has size[0] == 1 and skips axis 0.
constexpr int X = 2;

// A contiguous (batch, channel, z, y, x) array, or the constant `fill` when data is null.
template <class T> struct Field {
    T* data;
    Index batch_stride;
    T fill;
};

// The result of a reduction: every image's mean, then every image's peak. Interleaved frames have one each.
template <class T> struct Statistic {
    const double* data;
};

template <class T> struct Grid {
    int batch;
    int channels;
    int ndim;
    int interleaved;  // how many frames share a row, pixel by pixel: 1, or on the CPU the lanes of a vector
    int size[3];
    int origin[3];  // of this tile in the whole image
    T inverse_spacing[3];
    Field<T> valid;        // 0 in holes, 1 elsewhere
    Field<T> counted;      // 1 where a pixel enters reductions
    const double* count;   // of such pixels, per image
    const double* active;  // 0 for an image that has stopped; null if none can

    GD_INLINE Index plane() const { return Index(size[0]) * size[1] * size[2]; }
    GD_INLINE bool skips(int image) const { return active && active[image] == 0; }
};

// What one pixel adds to a reduction. Peaks are never negative.
template <class V> struct Totals {
    V sum;
    V peak;
};

// lower x[i-1] + diagonal x[i] + upper x[i+1] = rhs
template <class V> struct Equation {
    V lower, diagonal, upper, rhs;
};

// The same value for every pixel of a site.
template <class V, class T> GD_INLINE V splat(T x) { return x - V{}; }
template <class V> GD_INLINE V square(V x) { return x * x; }
template <class V> GD_INLINE V larger(V a, V b) { return a > b ? a : b; }
template <class V> GD_INLINE V smaller(V a, V b) { return a < b ? a : b; }
template <class V> GD_INLINE V clamp(V x, V low, V high) { return smaller(larger(x, low), high); }

// values[axis], without the indexing that would move a CUDA kernel's arguments to local memory.
template <class T> GD_INLINE T along(const T (&values)[3], int axis) {
    if (axis == 0) return values[0];
    if (axis == 1) return values[1];
    return values[2];
}

// x to a power, for x > 0.
template <class V, class T> GD_INLINE V power(V x, T exponent) { return exp_two(log_two(x) * exponent); }

constexpr double LOG2_E = 1.4426950408889634;
constexpr double PI = 3.141592653589793;
// Keeps 0 / 0 away, and is still a normal float.
constexpr double TINY = 1e-30;

// exp(-x).
template <class T, class V> GD_INLINE V exp_minus(V x) { return exp_two(x * T(-LOG2_E)); }

// cos(pi t) for t in [0, 1], as the Taylor series of a sine about t = 1/2.
template <class T, class V> GD_INLINE V cos_pi(V t) {
    const V angle = (T(0.5) - t) * T(PI);
    constexpr int terms = sizeof(T) == 4 ? 6 : 10;  // enough for the type's precision
    V sum = splat<V>(T(1));
    GD_UNROLL
    for (int n = terms; n > 0; --n) sum = T(1) - sum * square(angle) * (T(1) / T(2 * n * (2 * n + 1)));
    return angle * sum;
}

// Adds a change of u to a step's totals. A maximum drops NaN, so the sum carries it instead.
template <class V> GD_INLINE void note_change(Totals<V>& totals, V change) {
    totals.sum += change - change;
    totals.peak = larger(totals.peak, magnitude(change));
}

// The index that repeated edge replication leads to: a mirror half a pixel outside.
GD_INLINE int mirror(int i, int n) {
    while (i < 0 || i >= n) i = i < 0 ? -1 - i : 2 * n - 1 - i;
    return i;
}

}  // namespace gd
