// Walks rows in SIMD vectors, and sums reductions in an order that no thread count changes.
#pragma once
#include <algorithm>
#include <vector>

#include "pool.h"
#include "../site.h"

namespace gd {

template <class T> struct RowPlace {
    int image, z, y;
    Index offset, plane;
    Index ahead = 0;   // how far on to prefetch, for walks that the hardware cannot predict
    Vector<T>* faces = nullptr;  // for Site::share: an (x, y) pair for each vector of the row
    bool lacks_faces = false;    // the row above has not filled them
    Index step[2][3];  // [z or y][side + 1]; 0 where that would leave the image

    GD_INLINE RowPlace(const Grid<T>& grid, int image, int z, int y)
        : image(image), z(z), y(y), offset((Index(z) * grid.size[1] + y) * grid.size[X]), plane(grid.plane()) {
        const Index row = grid.size[X], slice = row * grid.size[1];
        step[0][0] = z > 0 ? -slice : 0;
        step[0][2] = z + 1 < grid.size[0] ? slice : 0;
        step[1][0] = y > 0 ? -row : 0;
        step[1][2] = y + 1 < grid.size[1] ? row : 0;
        step[0][1] = step[1][1] = 0;
    }

    // Rows are numbered through all slices.
    GD_INLINE static RowPlace numbered(const Grid<T>& grid, int image, Index row) {
        if (grid.size[0] == 1) return {grid, image, 0, int(row)};
        return {grid, image, int(row / grid.size[1]), int(row % grid.size[1])};
    }
};

// FAST: away from both ends of the row, with one channel to average over and, in 2-D, unit spacing.
// EDGE: anywhere, but no holes. Each is compiled apart, which keeps branches out of the stencils.
enum class Path { FAST, EDGE, HOLES };

template <class Real, int Dimensions, Path path, bool OnLines = false> struct Site {
    using T = Real;
    using V = Vector<T>;
    static constexpr int ndim = Dimensions;
    static constexpr bool has_holes = path == Path::HOLES, fast = path == Path::FAST;

    const Grid<T>& grid;
    const RowPlace<T>& row;
    const int x;
    const int image = row.image;
    const int present = smaller(LANES<T>, grid.size[X] - x), followed = smaller(LANES<T>, grid.size[X] - x - 1);
    const Lanes<T> before{x == 0, present}, here{0, present}, after{0, followed};

    // Inlining every stencil into the less common paths would double the build time.
    template <class F> __attribute__((noinline)) static auto out_of_line(const F& f) { return f(); }
    template <class F> GD_INLINE static auto bulky(const F& f) {
        if constexpr (fast || (!has_holes && ndim == 2 && sizeof(T) == 4)) return f();
        else return out_of_line(f);
    }
    GD_INLINE int channels() const { return fast ? 1 : grid.channels; }
    GD_INLINE T inverse_spacing(int axis) const { return fast && ndim == 2 ? T(1) : grid.inverse_spacing[axis]; }

    GD_INLINE void share(Faces<V, ndim>& faces) const {
        if constexpr (ndim == 2 && !has_holes) {
            V* const kept = row.faces + 2 * (unsigned(x) / LANES<T>);
            if constexpr (fast) {
                faces(X, -1) = follow(kept[-2], faces(X, 1), std::make_index_sequence<LANES<T>>{});
                faces(1, -1) = kept[1];
            }
            kept[0] = faces(X, 1);
            kept[1] = faces(1, 1);
        }
    }
    GD_INLINE T* address(const Field<T>& field, int channel) const {
        return field.data + (image * field.batch_stride + channel * row.plane + row.offset) + x;
    }
    GD_INLINE V load(const Field<T>& field, int channel, Shift shift) const {
        const T* from = address(field, channel) + row.step[0][shift.z + 1] + row.step[1][shift.y + 1];
        if (OnLines && row.ahead) __builtin_prefetch(from + row.ahead, 0, 2);
        if constexpr (fast) return gd::load(from + shift.x);
        const V centre = here.load(from, V{});
        return shift.x < 0 ? before.load(from - 1, centre) : shift.x > 0 ? after.load(from + 1, centre) : centre;
    }
    GD_INLINE void store(const Field<T>& field, int channel, V v) const {
        if constexpr (fast) gd::store(address(field, channel), v);
        else here.store(address(field, channel), v);
    }
    GD_INLINE V inside(int axis, int side) const {
        const V one = splat<V>(T(1));
        if (axis != X) return splat<V>(T(row.step[axis][side + 1] != 0));
        if constexpr (fast) return one;
        if (side < 0) return lane_numbers<T>() >= T(x == 0) ? one : V{};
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
        totals = {totals.sum + part.sum, larger(totals.peak, part.peak)};
    }
};

// Calls visit(site) for the vectors of a row from `begin` to `end`.
// `Walls` is false for visitors that look at no neighbour, to which holes are ordinary pixels.
// `OnLines` is for the line solvers, which take one channel at a time and may prefetch.
template <int Dimensions, bool Walls, bool OnLines = false, class T, class Visit>
GD_INLINE void walk(const Grid<T>& grid, const RowPlace<T>& row, int begin, int end, Visit visit) {
    if constexpr (Walls) {
        if (grid.valid.data) {
            for (int x = begin; x < end; x += LANES<T>) visit(Site<T, Dimensions, Path::HOLES, OnLines>{grid, row, x});
            return;
        }
    }
    const bool spaced = Dimensions == 2 && (grid.inverse_spacing[1] != 1 || grid.inverse_spacing[X] != 1);
    const bool plain = !grid.counted.data && !spaced && !row.lacks_faces && (OnLines || grid.channels == 1);
    const int fast_end = plain ? std::min(end, grid.size[X] - LANES<T>) : 0;
    for (int x = begin; x < end;) {
        if (x == 0 || x >= fast_end) {
            visit(Site<T, Dimensions, Path::EDGE, OnLines>{grid, row, x});
            x += LANES<T>;
        }
        for (; x < fast_end; x += LANES<T>) visit(Site<T, Dimensions, Path::FAST, OnLines>{grid, row, x});
    }
}

struct Launch {
    double* statistic;  // null if nobody wants the totals
    int threads;
};

// Runs body(image, item) -> Totals for `items` items of every image that has not stopped.
template <class T, class Body> void for_items(const Grid<T>& grid, Index items, Launch launch, Body body) {
    std::vector<Totals<double>> parts(launch.statistic ? grid.batch * items : 0);
    parallel_for(grid.batch * items, launch.threads, [&](Index index) {
        const int image = int(index / items);
        if (grid.skips(image)) return;
        const Totals<Vector<T>> totals = body(image, index % items);
        if (!launch.statistic) return;
        for (int lane = 0; lane < LANES<T>; ++lane) {
            parts[index].sum += totals.sum[lane];
            parts[index].peak = larger<double>(parts[index].peak, totals.peak[lane]);
        }
    });
    if (!launch.statistic) return;
    for (int image = 0; image < grid.batch; ++image) {
        Totals<double> all{};
        for (Index i = image * items; i < (image + 1) * items; ++i)
            all = {all.sum + parts[i].sum, larger(all.peak, parts[i].peak)};
        launch.statistic[image] = all.sum / grid.count[image];
        launch.statistic[grid.batch + image] = all.peak;
    }
}

inline Index pieces(Index count, Index size) { return (count + size - 1) / size; }

// Runs body(row, totals) for every row, in bands of about 16,000 pixels.
template <bool SharesFaces = false, class T, class Body> void for_rows(const Grid<T>& grid, Launch launch, Body body) {
    const Index rows = Index(grid.size[0]) * grid.size[1];
    const Index band = std::max<Index>(pieces(16384, grid.size[X]), SharesFaces ? 32 : 1);  // the first row is slower
    for_items(grid, pieces(rows, band), launch, [&](int image, Index item) {
        const Body own = body;  // a local copy, which no store can alias
        T* const faces = SharesFaces ? scratch<T>(2 * (Index(grid.size[X]) + LANES<T>)) : nullptr;
        Totals<Vector<T>> totals{};
        for (Index row = item * band; row < std::min(rows, (item + 1) * band); ++row) {
            RowPlace<T> place = RowPlace<T>::numbered(grid, image, row);
            place.faces = reinterpret_cast<Vector<T>*>(faces);
            place.lacks_faces = SharesFaces && row == item * band;
            own(place, totals);
        }
        return totals;
    });
}

// A kernel may offer usual(): a copy of itself with its switches fixed as the default method has them.
// If that changes nothing, the copy runs, in a loop that is free of their branches.
template <class Kernel, class = void> constexpr bool HAS_USUAL = false;
template <class Kernel> constexpr bool HAS_USUAL<Kernel, std::void_t<decltype(&Kernel::usual)>> = true;

template <int Dimensions, bool Walls, bool Usual = false, class T, class Kernel>
void run_pixels(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    if constexpr (!Usual && HAS_USUAL<Kernel> && Dimensions == 2 && sizeof(T) == 4) {
        const Kernel usual = kernel.usual();
        if (!grid.valid.data && !std::memcmp(&usual, &kernel, sizeof kernel)) return run_pixels<2, false, true>(grid, kernel, launch);
    }
    for_rows<Dimensions == 2 && SHARES_FACES<Kernel>>(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
        walk<Dimensions, Walls>(grid, row, 0, grid.size[X], [&](const auto& s) GD_LAMBDA {
            if constexpr (Usual) s.add(totals, kernel.usual()(s));
            else s.add(totals, kernel(s));
        });
    });
}

// Hands a kernel the local mean of its source: summed across rows into a line, then along the line.
template <class T, class Kernel> void run_blurred(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    for_rows(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
        const Magnitude<T>& source = kernel.source;
        const int n = grid.size[X], radius = source.radius, depth = grid.ndim == 3 ? radius : 0;
        const int margin = 64 / sizeof(T), length = margin + n + LANES<T> + margin;
        T* const line = scratch<T>(length) + margin;
        struct { Index distance; T weight; } rows[(2 * MAX_BLUR_RADIUS + 1) * (2 * MAX_BLUR_RADIUS + 1)];
        int count = 0;
        for (int dz = -depth; dz <= depth; ++dz) {
            const Index slices = mirror(row.z + dz, grid.size[0]) - row.z;
            const T weight = grid.ndim == 3 ? tap(source.taps, dz) : T(1);
            for (int dy = -radius; dy <= radius; ++dy)
                rows[count++] = {(slices * grid.size[1] + mirror(row.y + dy, grid.size[1]) - row.y) * n, weight * tap(source.taps, dy)};
        }
        walk<3, false>(grid, row, 0, n, [&](const auto& s) GD_LAMBDA {
            Vector<T> sum{};
            for (int i = 0; i < count; ++i) {
                RowPlace<T> other = row;
                other.offset += rows[i].distance;
                sum += rows[i].weight * source(std::decay_t<decltype(s)>{grid, other, s.x});
            }
            store(line + s.x, sum);
        });
        for (int i = 1; i <= radius; ++i) {
            line[-i] = line[mirror(-i, n)];
            line[n - 1 + i] = line[mirror(n - 1 + i, n)];
        }
        walk<3, false>(grid, row, 0, n, [&](const auto& s) GD_LAMBDA {
            Vector<T> local = source.taps[0] * load(line + s.x);
            for (int i = 1; i <= radius; ++i) local += source.taps[i] * (load(line + s.x - i) + load(line + s.x + i));
            s.add(totals, kernel(s, local));
        });
    });
}

}  // namespace gd
