// A site on the CPU: one SIMD vector of a row, and the walk along a row.
#pragma once
#include <algorithm>

#include "simd.h"
#include "../site.h"

namespace gd {

// Where one row of one image lies in memory, and its neighbours.
template <class T> struct RowPlace {
    int image, z, y;
    Index offset;      // of the row in a channel
    Index plane;       // the size of a channel
    Index ahead = 0;   // how far on to prefetch, for walks that the hardware cannot predict
    Index step[2][3];  // [z or y][side + 1]; 0 where that would leave the image

    GD_INLINE RowPlace(const Grid<T>& grid, int image, int z, int y)
        : image(image), z(z), y(y), offset((Index(z) * grid.size[1] + y) * grid.size[X]), plane(grid.plane()) {
        const Index row = grid.size[X];
        const Index slice = row * grid.size[1];
        step[0][0] = z > 0 ? -slice : 0;
        step[0][2] = z + 1 < grid.size[0] ? slice : 0;
        step[1][0] = y > 0 ? -row : 0;
        step[1][2] = y + 1 < grid.size[1] ? row : 0;
        step[0][1] = step[1][1] = 0;
    }

    // Becomes the next row of its slice.
    GD_INLINE void move_down(const Grid<T>& grid) {
        const Index row = grid.size[X];
        offset += row;
        step[1][0] = -row;
        step[1][2] = ++y + 1 < grid.size[1] ? row : 0;
    }

    // The row before this one along z or y, and at the border this one. Its next along that axis is this one.
    GD_INLINE RowPlace facing_it(int axis) const {
        RowPlace other = *this;
        GD_UNROLL
        for (int each = 0; each < 2; ++each) {
            if (each != axis) continue;
            other.offset += step[each][0];
            other.step[each][2] = -step[each][0];
            other.step[each][0] = 0;
        }
        return other;
    }

    // Rows are numbered through all slices.
    GD_INLINE static RowPlace numbered(const Grid<T>& grid, int image, Index row) {
        if (grid.size[0] == 1) return {grid, image, 0, int(row)};
        return {grid, image, int(row / grid.size[1]), int(row % grid.size[1])};
    }
};

template <class V> GD_INLINE Totals<V> joined(Totals<V> a, Totals<V> b) {
    return {a.sum + b.sum, larger(a.peak, b.peak)};
}

// FAST: away from both ends of the row, with a fixed number of channels and, in 2-D, unit spacing.
// EDGE: anywhere, but no holes. Each is compiled apart, which keeps branches out of the stencils.
//
// Small frames are interleaved, one in each lane. A vector is then one pixel, and its neighbours are whole vectors.
enum class Path { FAST, EDGE, HOLES };

template <class Real, int Dimensions, Path path, bool OnLines = false, int Channels = 1> struct Site {
    using T = Real;
    using V = Vector<T>;
    static constexpr int ndim = Dimensions;
    static constexpr bool has_holes = path == Path::HOLES;
    static constexpr bool fast = path == Path::FAST;
    static constexpr bool unrolls = fast && ndim == 2;

    const Grid<T>& grid;
    const RowPlace<T>& row;
    const int x;
    const int image = row.image;
    // How many lanes hold a pixel, and how many of those have another after them.
    const int present = smaller(LANES<T>, grid.size[X] - x);
    const int followed = smaller(LANES<T>, grid.size[X] - x - grid.interleaved);
    const int leading = x == 0 ? grid.interleaved : 0;  // lanes with no pixel before them
    // The lanes that may be loaded one pixel before, here, and one pixel after.
    const Lanes<T> before{leading, present};
    const Lanes<T> here{0, present};
    const Lanes<T> after{0, followed};

    // Inlining every stencil into the less common paths would double the build time.
    template <class F> __attribute__((noinline)) static auto out_of_line(const F& f) { return f(); }
    template <class F> GD_INLINE static auto maybe_out_of_line(const F& f) {
        if constexpr (fast || (!has_holes && sizeof(T) == 4)) return f();
        else return out_of_line(f);
    }
    GD_INLINE int channels() const { return fast && Channels ? Channels : grid.channels; }
    GD_INLINE T inverse_spacing(int axis) const { return fast && ndim == 2 ? T(1) : grid.inverse_spacing[axis]; }

    GD_INLINE V of_own_frame(const double* values) const {
        const double* const first = values + Index(image) * grid.interleaved;
        const int step = grid.interleaved > 1;
        V own{};
        GD_UNROLL
        for (int lane = 0; lane < LANES<T>; ++lane) own[lane] = T(first[lane * step]);
        return own;
    }
    GD_INLINE T* address(const Field<T>& field, int channel) const {
        return field.data + (image * field.batch_stride + channel * row.plane + row.offset) + x;
    }
    GD_INLINE V load(const Field<T>& field, int channel, Shift shift) const {
        const T* from = address(field, channel) + row.step[0][shift.z + 1] + row.step[1][shift.y + 1];
        if (OnLines && row.ahead) __builtin_prefetch(from + row.ahead, 0, 2);
        if constexpr (fast) return gd::load(from + shift.x * Index(grid.interleaved));
        const V centre = here.load(from, V{});
        if (shift.x < 0) return before.load(from - grid.interleaved, centre);
        if (shift.x > 0) return after.load(from + grid.interleaved, centre);
        return centre;
    }
    GD_INLINE void store(const Field<T>& field, int channel, V v) const {
        // Some processors take twenty times as long over a masked store.
        if (fast || present == LANES<T>) gd::store(address(field, channel), v);
        else here.store(address(field, channel), v);
    }
    GD_INLINE V filtered(const Field<T>& field, int axis, const T* taps, int radius) const {
        const T* const centre = address(field, 0);
        const int place = axis == X ? x : axis == 1 ? row.y : row.z;
        const int length = grid.size[axis];
        const Index stride = axis == X ? 1 : Index(grid.size[X]) * (axis == 1 ? 1 : grid.size[1]);
        V sum{};
        if (present == LANES<T> && place >= radius && place + radius + (axis == X ? LANES<T> : 1) <= length) {
            for (int i = radius; i > 0; --i)
                sum += taps[i] * (gd::load(centre - i * stride) + gd::load(centre + i * stride));
            return sum + taps[0] * gd::load(centre);
        }
        for (int i = -radius; i <= radius; ++i) {
            V values{};
            if (axis != X) values = here.load(centre + (mirror(place + i, length) - place) * stride, V{});
            else if (x + i >= 0 && x + i + LANES<T> <= length) values = gd::load(centre + i);
            else
                for (int lane = 0; lane < present; ++lane) values[lane] = centre[mirror(x + lane + i, length) - x];
            sum += tap(taps, i) * values;
        }
        return sum;
    }
    GD_INLINE V inside(int axis, int side) const {
        const V one = splat<V>(T(1));
        if (axis != X) return splat<V>(T(row.step[axis][side + 1] != 0));
        if constexpr (fast) return one;
        if (side < 0) return lane_numbers<T>() >= T(leading) ? one : V{};
        return lane_numbers<T>() < T(followed) ? one : V{};
    }
    GD_INLINE V position(int axis) const {
        if (axis == X) return lane_numbers<T>() + T(x + grid.origin[X]);
        return splat<V>(T(grid.origin[axis] + (axis == 0 ? row.z : row.y)));
    }
    GD_INLINE void add(Totals<V>& totals, Totals<V> part) const {
        if constexpr (!fast) {
            const V counts = lane_numbers<T>() < T(present) ? value(*this, grid.counted) : V{};
            part = {counts > V{} ? part.sum : V{}, counts > V{} ? part.peak : V{}};
        }
        totals = joined(totals, part);
    }
};

template <int Dimensions, bool OnLines = false, class T, class Visit>
GD_INLINE void walk_between_holes(const Grid<T>& grid, const RowPlace<T>& row, int begin, int end, Visit visit) {
    for (int x = begin; x < end; x += LANES<T>) visit(Site<T, Dimensions, Path::HOLES, OnLines>{grid, row, x});
}

// Walks a whole row for a visitor that reads no neighbour along it, and so is fast up to both ends.
template <int Channels = 1, class T, class Visit>
GD_INLINE void walk_points(const Grid<T>& grid, const RowPlace<T>& row, Visit visit) {
    int x = 0;
    if constexpr (!GD_SPARE) {
        if (!grid.counted.data && (!Channels || grid.channels == Channels))
            for (; x + LANES<T> <= grid.size[X]; x += LANES<T>)
                visit(Site<T, 3, Path::FAST, false, Channels>{grid, row, x});
    }
    for (; x < grid.size[X]; x += LANES<T>) visit(Site<T, 3, Path::EDGE>{grid, row, x});
}

// Calls visit(site) for the vectors of a row from `begin` to `end`.
// `Walls` is false for visitors that look at no neighbour, to which holes are ordinary pixels.
// `OnLines` is for the line solvers, which take one channel at a time and may prefetch.
// `Channels` is the number that the fast paths are built for, or 0 for any.
template <int Dimensions, bool Walls, bool OnLines = false, int Channels = 1, class T, class Visit>
GD_INLINE void walk(const Grid<T>& grid, const RowPlace<T>& row, int begin, int end, Visit visit) {
    if constexpr (Walls) {
        if (grid.valid.data) return walk_between_holes<Dimensions, OnLines>(grid, row, begin, end, visit);
    }
    if constexpr (GD_SPARE) {
        for (int x = begin; x < end; x += LANES<T>) visit(Site<T, Dimensions, Path::EDGE, OnLines>{grid, row, x});
        return;
    }
    const bool spaced = Dimensions == 2 && (grid.inverse_spacing[1] != 1 || grid.inverse_spacing[X] != 1);
    const bool plain = !grid.counted.data && !spaced && (OnLines || !Channels || grid.channels == Channels);
    const int fast_end = plain ? std::min(end, grid.size[X] - LANES<T>) : 0;
    for (int x = begin; x < end;) {
        if (x == 0 || x >= fast_end) {
            visit(Site<T, Dimensions, Path::EDGE, OnLines>{grid, row, x});
            x += LANES<T>;
        }
        for (; x < fast_end; x += LANES<T>) visit(Site<T, Dimensions, Path::FAST, OnLines, Channels>{grid, row, x});
    }
}

}  // namespace gd
