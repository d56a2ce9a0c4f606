// A site on CUDA: one pixel, in one thread. Coordinates are 32-bit and offsets always 64-bit.
#pragma once

#define GD_INLINE __device__ __forceinline__
#define GD_LAMBDA
#define GD_UNROLL _Pragma("unroll")
#define GD_ROLLED _Pragma("unroll 1")

namespace gd {
GD_INLINE float root(float x) { return sqrtf(x); }
GD_INLINE double root(double x) { return sqrt(x); }
GD_INLINE float magnitude(float x) { return fabsf(x); }
GD_INLINE double magnitude(double x) { return fabs(x); }
GD_INLINE float natural_log(float x) { return logf(x); }
GD_INLINE double natural_log(double x) { return log(x); }
GD_INLINE float log_two(float x) { return log2f(x); }
GD_INLINE double log_two(double x) { return log2(x); }
GD_INLINE float exp_two(float x) { return exp2f(x); }
GD_INLINE double exp_two(double x) { return exp2(x); }
template <class T> GD_INLINE T reciprocal(T x) { return T(1) / x; }
}  // namespace gd

#include "../site.h"

namespace gd {

template <class Real, int Dimensions> struct Site {
    using T = Real;
    using V = Real;
    static constexpr int ndim = Dimensions;
    static constexpr bool unrolls = false;  // it would spill registers

    const Grid<T>& grid;
    int image, z, y, x;
    bool has_holes = grid.valid.data != nullptr;

    template <class F> GD_INLINE static auto maybe_out_of_line(F f) { return f(); }
    GD_INLINE int channels() const { return grid.channels; }
    GD_INLINE T inverse_spacing(int axis) const { return along(grid.inverse_spacing, axis); }
    GD_INLINE T of_own_frame(const double* values) const { return T(values[image]); }
    GD_INLINE int coordinate(int axis) const {
        if (axis == 0) return z;
        if (axis == 1) return y;
        return x;
    }

    GD_INLINE T* address(const Field<T>& field, int channel, Shift shift) const {
        const int at_z = shift.z ? clamp(z + shift.z, 0, grid.size[0] - 1) : z;
        const int at_y = shift.y ? clamp(y + shift.y, 0, grid.size[1] - 1) : y;
        const int at_x = shift.x ? clamp(x + shift.x, 0, grid.size[X] - 1) : x;
        return field.data + image * field.batch_stride + channel * grid.plane() +
               (Index(at_z) * grid.size[1] + at_y) * grid.size[X] + at_x;
    }
    GD_INLINE T load(const Field<T>& field, int channel, Shift shift) const { return *address(field, channel, shift); }
    GD_INLINE void store(const Field<T>& field, int channel, T v) const { *address(field, channel, Shift{}) = v; }
    GD_INLINE T filtered(const Field<T>& field, int axis, const T* taps, int radius) const {
        const T* const centre = address(field, 0, Shift{});
        const int place = coordinate(axis);
        const Index stride = axis == X ? 1 : Index(grid.size[X]) * (axis == 1 ? 1 : grid.size[1]);
        T sum = 0;
        for (int i = -radius; i <= radius; ++i)
            sum += tap(taps, i) * centre[(mirror(place + i, along(grid.size, axis)) - place) * stride];
        return sum;
    }
    GD_INLINE T inside(int axis, int side) const {
        return T(side < 0 ? coordinate(axis) > 0 : coordinate(axis) + 1 < along(grid.size, axis));
    }
    GD_INLINE T position(int axis) const { return T(along(grid.origin, axis) + coordinate(axis)); }
    GD_INLINE void add(Totals<T>& totals, Totals<T> part) const {
        if (value(*this, grid.counted) > 0) totals = {totals.sum + part.sum, larger(totals.peak, part.peak)};
    }
};

}  // namespace gd
