// Shares rows among threads, and sums reductions in an order that no thread count changes.
#pragma once
#include <vector>

#include "pool.h"
#include "site.h"

namespace gd {

// Runs body(image, item) -> Totals for `items` items of every image that has not stopped.
template <class T, class Body> void for_items(const Grid<T>& grid, Index items, Launch launch, Body body) {
    std::vector<Totals<double>> parts(launch.statistic ? grid.batch * items : 0);
    parallel_for(grid.batch * items, launch, [&](Index index) {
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

// How many pieces of this size cover `count` things.
inline Index pieces(Index count, Index size) { return (count + size - 1) / size; }

// A thread takes a band of rows at a time. The first row of a band has no faces to reuse, and is slower.
constexpr Index BAND_PIXELS = 16384;
constexpr Index FEWEST_ROWS_TO_SHARE_FACES = 32;

// Runs body(row, totals) for every row.
template <bool SharesFaces = false, class T, class Body> void for_rows(const Grid<T>& grid, Launch launch, Body body) {
    const Index rows = Index(grid.size[0]) * grid.size[1];
    const Index band = std::max<Index>(pieces(BAND_PIXELS, grid.size[X]), SharesFaces ? FEWEST_ROWS_TO_SHARE_FACES : 1);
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

// A kernel may offer usual(): a copy of itself with its switches fixed as its named method has them.
// If that changes nothing, the copy runs, in a loop that is free of their branches.
template <class Kernel, class = void> constexpr bool HAS_USUAL = false;
template <class Kernel> constexpr bool HAS_USUAL<Kernel, std::void_t<decltype(&Kernel::usual)>> = true;

// Calls run(n) with the constant n = 1 or 3 for the usual kernel on a grey or colour image, else 0.
template <bool Planar, class T, class Kernel, class Run>
void specialised(const Grid<T>& grid, const Kernel& kernel, Run run) {
    if constexpr (!GD_SPARE && Planar && HAS_USUAL<Kernel> && sizeof(T) == 4) {
        const Kernel usual = kernel.usual();
        if (grid.ndim == 2 && !grid.valid.data && !std::memcmp(&usual, &kernel, sizeof kernel)) {
            if (grid.channels == 1) return run(std::integral_constant<int, 1>{});
            if (grid.channels == 3) return run(std::integral_constant<int, 3>{});
        }
    }
    run(std::integral_constant<int, 0>{});
}

// The kernel's usual copy if `specialised` chose that, else the kernel itself.
template <int Usual, class Kernel> GD_INLINE decltype(auto) fixed(const Kernel& kernel) {
    if constexpr (Usual > 0) return kernel.usual();
    else return kernel;
}

// Calls the kernel at every site.
template <int Dimensions, bool Walls, class T, class Kernel>
void run_pixels(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    specialised<Dimensions == 2>(grid, kernel, [&](auto constant) {
        constexpr int usual = decltype(constant)::value;
        constexpr bool shares_faces = Dimensions == 2 && SHARES_FACES<Kernel>;
        [[maybe_unused]] constexpr bool walls = Walls && !usual;  // the usual copy runs only where there are no holes
        [[maybe_unused]] constexpr int channels = std::max(usual, 1);
        for_rows<shares_faces>(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
            walk<Dimensions, walls, false, channels, (usual > 0)>(
                grid, row, 0, grid.size[X], [&](const auto& s) GD_LAMBDA { s.add(totals, fixed<usual>(kernel)(s)); });
        });
    });
}

}  // namespace gd
