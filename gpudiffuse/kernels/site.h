// Finite differences at a site: one pixel on CUDA, one SIMD vector of a row on the CPU.
//
// A kernel is a struct whose operator() is called once for each site `s`. Each target's Site gives:
//   T, V                          the real type, and the type that holds a value for each pixel of the site
//   ndim, grid, image, has_holes  where it is
//   load(field, channel, shift)   the values one shift away, clamped to the image
//   store(field, channel, value)
//   filtered(field, axis, taps, radius)  a symmetric filter of the first channel, mirrored at the borders
//   unrolls                       whether long loops are worth unrolling
//   inside(axis, side)            1 where the neighbour on that side is within the image, else 0
//   position(axis)                the index in the whole image, not in the tile
//   inverse_spacing(axis)
//   of_own_frame(values)          from a value for each image, those of the pixels of the site
//   maybe_out_of_line(f)          calls f, and may keep its code out of line to save build time
#pragma once
#include "fields.h"

namespace gd {

// A step of -1, 0 or 1 pixels along each axis.
struct Shift {
    int z = 0;
    int y = 0;
    int x = 0;

    GD_INLINE Shift moved(int axis, int side) const {
        return {axis == 0 ? side : z, axis == 1 ? side : y, axis == X ? side : x};
    }
};

#define GD_SITE template <class S, class V = typename S::V> GD_INLINE
#define GD_EACH_AXIS(axis) \
    GD_UNROLL              \
    for (int axis = 3 - S::ndim; axis < 3; ++axis)

// A field's values at the site.
GD_SITE V at(const S& s, const Field<typename S::T>& field, int channel = 0) { return s.load(field, channel, Shift{}); }

// Like `at`, for a field that may be a constant.
GD_SITE V value(const S& s, const Field<typename S::T>& field, int channel = 0) {
    return field.data ? at(s, field, channel) : splat<V>(field.fill);
}

// 1 where flux may cross the face on this side, 0 at a border or a hole.
GD_SITE V passable(const S& s, int axis, int side) {
    const V inside = s.inside(axis, side);
    if (!s.has_holes) return inside;
    return inside * at(s, s.grid.valid) * s.load(s.grid.valid, 0, Shift{}.moved(axis, side));
}

// The value one step from `from`; the value at `from` itself if a wall is in the way.
GD_SITE V neighbour(const S& s, const Field<typename S::T>& field, int channel, int axis, int side, Shift from = {}) {
    const Shift to = from.moved(axis, side);
    const V beyond = s.load(field, channel, to);
    if (!s.has_holes) return beyond;
    const V both_valid = s.load(s.grid.valid, 0, from) * s.load(s.grid.valid, 0, to);
    return both_valid > V{} ? beyond : s.load(field, channel, from);
}

// u[+1] - u[-1] along an axis.
GD_SITE V central_difference(const S& s, const Field<typename S::T>& field, int channel, int axis, Shift from = {}) {
    return neighbour(s, field, channel, axis, 1, from) - neighbour(s, field, channel, axis, -1, from);
}

// The central difference along `other` at the neighbour on one side of `axis`.
GD_SITE V central_difference_of_neighbour(const S& s, const Field<typename S::T>& field, int channel, int axis,
                                          int side, int other) {
    const V beyond = central_difference(s, field, channel, other, Shift{}.moved(axis, side));
    if (!s.has_holes) return beyond;
    return passable(s, axis, side) > V{} ? beyond : central_difference(s, field, channel, other);
}

// The mean of term(channel).
template <class S, class Term, class V = typename S::V> GD_INLINE V over_channels(const S& s, Term term) {
    V sum = -V{};  // adding to -0 is exact, so with one channel the compiler drops it
    for (int channel = 0; channel < s.channels(); ++channel) sum += term(channel);
    return sum * (typename S::T(1) / s.channels());
}

// A value for each face of a pixel. Formulas work on all faces at once, one operation after the
// other, so that their long chains of dependent instructions overlap.
template <class V, int Dimensions> struct Faces {
    V values[2 * Dimensions];

    GD_INLINE V& operator()(int axis, int side) { return values[2 * (axis + Dimensions - 3) + (side > 0)]; }
    template <class Function> GD_INLINE void map(Function function) {
        GD_UNROLL
        for (int i = 0; i < 2 * Dimensions; ++i) values[i] = function(values[i]);
    }
};

#define GD_EACH_FACE(axis, side) \
    GD_EACH_AXIS(axis) GD_UNROLL \
    for (int side = -1; side < 2; side += 2)

// |grad u|^2 on the faces, Kim (A.6); without `tangential`, the difference across each face alone.
GD_SITE Faces<V, S::ndim> face_gradients2(const S& s, const Field<typename S::T>& u, bool tangential = true) {
    using T = typename S::T;
    return S::maybe_out_of_line([&]() GD_LAMBDA {
        Faces<V, S::ndim> faces{};
        faces.map([](V) GD_LAMBDA { return -V{}; });
        for (int c = 0; c < s.channels(); ++c) {
            GD_EACH_FACE(axis, side)
                faces(axis, side) += square((neighbour(s, u, c, axis, side) - at(s, u, c)) * s.inverse_spacing(axis));
            if (!tangential) continue;
            GD_EACH_FACE(axis, side) {
                GD_EACH_AXIS(other) {
                    if (other == axis) continue;
                    const V both = central_difference(s, u, c, other) +
                                   central_difference_of_neighbour(s, u, c, axis, side, other);
                    faces(axis, side) += square(both * (T(0.25) * s.inverse_spacing(other)));
                }
            }
        }
        faces.map([&](V sum) GD_LAMBDA { return sum * (T(1) / s.channels()); });
        return faces;
    });
}

// A kernel of the loop "faces" has three parts. The first two must give a face the same value from the pixels on
// both its sides, which lets the CPU run them once for each face.
//   measure(s)         returns a value for each face of a site
//   convert(faces)     changes each value through faces.map. It is for long formulas, which the CPU runs apart
//   finish(s, faces)   does the rest
template <class S, class Kernel, class V = typename S::V>
GD_INLINE Totals<V> through_faces(const S& s, const Kernel& kernel) {
    auto faces = kernel.measure(s);
    kernel.template convert<V>(faces);
    return kernel.finish(s, faces);
}

// |grad u|^2 at the pixel, by central differences.
GD_SITE V pixel_gradient2(const S& s, const Field<typename S::T>& u) {
    using T = typename S::T;
    return over_channels(s, [&](int c) GD_LAMBDA {
        V sum{};
        GD_EACH_AXIS(axis) sum += square(central_difference(s, u, c, axis) * (T(0.5) * s.inverse_spacing(axis)));
        return sum;
    });
}

constexpr int MAX_BLUR_RADIUS = 8;

// |a - b|, as the root mean square over channels, and the kernel of its local mean.
template <class T> struct Magnitude {
    Field<T> a;
    Field<T> b;  // may be the constant 0
    int radius;
    T taps[9];  // MAX_BLUR_RADIUS + 1, from the centre outwards

    GD_SITE V operator()(const S& s) const {
        const auto difference = [&](int c) GD_LAMBDA { return at(s, a, c) - value(s, b, c); };
        if (s.channels() == 1) return magnitude(difference(0));
        return root(over_channels(s, [&](int c) GD_LAMBDA { return square(difference(c)); }));
    }
};

template <class T> GD_INLINE T tap(const T* taps, int offset) { return taps[offset < 0 ? -offset : offset]; }

GD_SITE V mean_of(const S& s, Statistic<typename S::T> statistic) { return s.of_own_frame(statistic.data); }

GD_SITE V peak_of(const S& s, Statistic<typename S::T> statistic) {
    return s.of_own_frame(statistic.data + Index(s.grid.batch) * s.grid.interleaved);
}

}  // namespace gd
