// Moving one frame onto another. The definition to read is in series/warping.py.
#pragma once
#include "fields.h"

namespace gd {

// The six pixels along an axis that a natural cubic spline is laid through, and their weights.
template <class T> struct SplineTaps {
    static constexpr int COUNT = 6;
    int index[COUNT];
    T weight[COUNT];

    GD_INLINE SplineTaps(int pixel, T shift, int length) {
        // The shift is split before the pixel is added, so that far pixels lose no precision.
        shift = clamp(shift, T(-pixel), T(length - 1 - pixel));
        const int whole = int(shift) - (T(int(shift)) > shift);
        GD_UNROLL
        for (int k = 0; k < COUNT; ++k) index[k] = clamp(pixel + whole + k - 2, 0, length - 1);
        one_side(shift - T(whole), weight[2], weight[1], weight[0]);
        one_side(T(1 + whole) - shift, weight[3], weight[4], weight[5]);
    }

    // The weights at the distances t, t + 1 and t + 2.
    GD_INLINE static void one_side(T t, T& nearest, T& second, T& third) {
        third = t * (T(26.0 / 209) + t * (T(-45.0 / 209) + t * T(19.0 / 209)));
        second = T(-6) * third;
        nearest = T(1) + t * (T(-3.0 / 209) + t * (T(-453.0 / 209) + t * T(247.0 / 209)));
    }
};

// Reads each pixel of `source` from where `flow` points. The grid has one channel, so that all share the taps.
template <class T> struct Warp {
    const T* source;
    const T* flow;  // (image, 2, row, column): down, and across
    T* out;
    int channels;

    GD_INLINE void operator()(const Grid<T>& grid, Index image, int y, int x) const {
        const int height = grid.size[1];
        const int width = grid.size[X];
        const Index plane = Index(height) * width;
        const Index at = Index(y) * width + x;
        const SplineTaps<T> down(y, flow[2 * image * plane + at], height);
        const SplineTaps<T> across(x, flow[(2 * image + 1) * plane + at], width);
        for (int c = 0; c < channels; ++c) {
            const Index first = (image * channels + c) * plane;
            T sum = 0;
            GD_UNROLL
            for (int i = 0; i < SplineTaps<T>::COUNT; ++i) {
                const T* const row = source + first + Index(down.index[i]) * width;
                T along_row = 0;
                GD_UNROLL
                for (int j = 0; j < SplineTaps<T>::COUNT; ++j) along_row += across.weight[j] * row[across.index[j]];
                sum += down.weight[i] * along_row;
            }
            out[first + at] = sum;
        }
    }
};

}  // namespace gd
